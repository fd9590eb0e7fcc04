//! The data thread's view of time. Reading it costs nothing; it moves only when told to.

use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

/// How often timers and housekeeping run.
pub const TICK_MS: i64 = 100;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// Stands still during a command, a transaction or a script, so that no key expires midway.
    now_ms: i64,
    monotonic_us: i64,
    /// Unix time less monotonic time.
    offset_us: i64,
    /// An [`Instant`], and the monotonic time that it stands for.
    origin: (Instant, i64),
    /// Takes the place of the system's clocks.
    source: Option<TimeSource>,
}

/// Reads monotonic time and Unix time, both in microseconds.
pub(crate) type TimeSource = fn() -> (i64, i64);

impl Clock {
    pub fn start() -> Clock {
        Clock::reading(None)
    }

    /// A clock that reads `source`, or without one the system's clocks.
    pub(crate) fn reading(source: Option<TimeSource>) -> Clock {
        let origin = (Instant::now(), 0);
        let mut clock = Clock { now_ms: 0, monotonic_us: 0, offset_us: 0, origin, source };
        clock.sync();
        Clock { origin: (origin.0, clock.monotonic_us), ..clock }
    }

    /// Monotonic time, for code that counts in [`Instant`]s.
    #[inline]
    pub(crate) fn instant(&self) -> Instant {
        self.origin.0 + Duration::from_micros((self.monotonic_us - self.origin.1) as u64)
    }

    /// Unix time, for expiries and for display.
    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.now_ms
    }

    /// Unix time as of the latest [`Clock::lap`].
    pub fn now_us(&self) -> i64 {
        self.monotonic_us + self.offset_us
    }

    /// Time that never jumps, for timeouts.
    #[inline]
    pub fn monotonic_ms(&self) -> i64 {
        self.monotonic_us / 1000
    }

    #[inline]
    pub fn monotonic_us(&self) -> i64 {
        self.monotonic_us
    }

    /// Moves monotonic time, and only that, to the present, and returns it in microseconds.
    #[inline]
    pub fn lap(&mut self) -> i64 {
        self.monotonic_us =
            self.source.map_or_else(|| read_us(ClockId::Monotonic), |read| read().0);
        self.monotonic_us
    }

    /// Lets Unix time catch up with the latest lap.
    #[inline]
    pub fn settle(&mut self) {
        self.now_ms = self.now_us() / 1000;
    }

    /// Reads both of the system's clocks.
    pub fn sync(&mut self) {
        let unix_us = self.source.map_or_else(|| read_us(ClockId::Realtime), |read| read().1);
        self.offset_us = unix_us - self.lap();
        self.settle();
    }
}

#[inline]
fn read_us(clock: ClockId) -> i64 {
    let time = clock_gettime(clock);
    time.tv_sec * 1_000_000 + time.tv_nsec / 1000
}
