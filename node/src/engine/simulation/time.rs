//! The clocks of the simulated machines, and the moments at which their background work runs.
//!
//! A node reads both through plain functions, so what they return is kept per thread, and set to
//! that of a node before its turn.

use std::cell::Cell;

/// Microseconds since the run began.
pub type Micros = u64;

pub const MS: Micros = 1000;
pub const SECOND: Micros = 1000 * MS;

const UNIX_START_US: i64 = 1_700_000_000_000_000;

/// What each reading of the clock takes, so that slices of background work do run out.
const READING_US: i64 = 10;

thread_local! {
    static MONOTONIC_US: Cell<i64> = const { Cell::new(0) };
    static UNIX_OFFSET_US: Cell<i64> = const { Cell::new(0) };
    static TASK_SEED: Cell<u64> = const { Cell::new(0) };
}

/// One machine's clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct MachineClock {
    pub error_us: i64,
    pub drift_percent: i64,
    /// The latest that it has shown.
    shown_us: i64,
}

impl MachineClock {
    pub fn wrong_by(error_us: i64, drift_percent: i64) -> MachineClock {
        MachineClock { error_us, drift_percent, shown_us: 0 }
    }

    /// Makes this the clock that the thread's node reads.
    pub fn enter(&self, now: Micros, task_seed: u64) {
        MONOTONIC_US.set(self.shown_us.max(now as i64 * (100 + self.drift_percent) / 100));
        UNIX_OFFSET_US.set(UNIX_START_US + self.error_us);
        TASK_SEED.set(task_seed);
    }

    pub fn leave(&mut self) {
        self.shown_us = MONOTONIC_US.get();
    }
}

pub fn read_clock() -> (i64, i64) {
    MONOTONIC_US.set(MONOTONIC_US.get() + READING_US);
    (MONOTONIC_US.get(), MONOTONIC_US.get() + UNIX_OFFSET_US.get())
}

pub fn task_is_due() -> bool {
    let mut rng = fastrand::Rng::with_seed(TASK_SEED.get());
    let is_due = rng.u8(..3) == 0;
    TASK_SEED.set(rng.get_seed());
    is_due
}
