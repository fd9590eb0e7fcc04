//! The rate limit.

use std::time::Duration;

/// What an idle link may send at once, as time at the full rate.
const BURST: Duration = Duration::from_millis(20);

/// Spaces out sends. Times are measured from any one instant.
#[derive(Default)]
pub struct RateLimiter {
    /// When all that has been sent is paid for.
    paid_at: Duration,
}

impl RateLimiter {
    /// How much to send at a time, so that a new limit or a cancellation is soon noticed.
    pub fn portion(bytes_per_second: usize) -> usize {
        if bytes_per_second == 0 { usize::MAX } else { (bytes_per_second / 50).max(1) }
    }

    /// Accounts for a send, and returns how long to wait before the next. A rate of zero is no
    /// limit.
    pub fn spend(&mut self, bytes: usize, bytes_per_second: usize, now: Duration) -> Duration {
        if bytes_per_second == 0 {
            return Duration::ZERO;
        }
        let cost = Duration::from_secs_f64(bytes as f64 / bytes_per_second as f64);
        self.paid_at = self.paid_at.max(now.saturating_sub(BURST)) + cost;
        self.paid_at.saturating_sub(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_idle_time_buys_only_a_short_burst() {
        let (mut pace, start) = (RateLimiter::default(), Duration::from_secs(100));
        let end =
            (0..500).fold(start, |now, _| now + pace.spend(RateLimiter::portion(1000), 1000, now));
        assert_eq!(end - start + BURST, Duration::from_secs(10));
    }
}
