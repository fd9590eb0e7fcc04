//! The LRU or LFU data of a key, in three bytes.
//!
//! Under the LFU policies they hold a logarithmic counter and the minute it last decayed;
//! otherwise the second of the latest use. Both clocks wrap around.

const SECONDS_MASK: u32 = 0xff_ffff;

/// The counter of a new key, high enough that it is not evicted before its second use.
const NEW_COUNTER: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AccessStamp(pub(super) [u8; 3]);

/// What a key's stamp records: recency for the LRU policies, or frequency for the LFU ones.
#[derive(Clone, Copy, Debug)]
pub enum Usage {
    Recency,
    Frequency { log_factor: u32, decay_minutes: u32 },
}

impl AccessStamp {
    /// The stamp of a new key.
    #[inline]
    pub fn new(usage: Usage, now_ms: i64) -> AccessStamp {
        match usage {
            Usage::Recency => AccessStamp::idle_for(0, now_ms),
            Usage::Frequency { .. } => AccessStamp::with_frequency(NEW_COUNTER, now_ms),
        }
    }

    #[inline]
    pub fn idle_for(seconds: u64, now_ms: i64) -> AccessStamp {
        let idle = seconds.min(SECONDS_MASK.into()) as u32;
        let [low, middle, high, _] = second(now_ms).wrapping_sub(idle).to_le_bytes();
        AccessStamp([low, middle, high])
    }

    pub fn with_frequency(counter: u8, now_ms: i64) -> AccessStamp {
        let [low, high] = minute(now_ms).to_le_bytes();
        AccessStamp([counter, low, high])
    }

    pub fn idle_seconds(self, now_ms: i64) -> u32 {
        let [low, middle, high] = self.0;
        second(now_ms).wrapping_sub(u32::from_le_bytes([low, middle, high, 0])) & SECONDS_MASK
    }

    /// The counter, less one for each `decay_minutes` without a use.
    pub fn frequency(self, decay_minutes: u32, now_ms: i64) -> u8 {
        let [counter, low, high] = self.0;
        let idle = u32::from(minute(now_ms).wrapping_sub(u16::from_le_bytes([low, high])));
        let decay = idle.checked_div(decay_minutes).unwrap_or(0);
        counter.saturating_sub(decay.try_into().unwrap_or(u8::MAX))
    }

    /// The stamp after one more access to the key.
    #[inline]
    pub fn touched(self, usage: Usage, now_ms: i64, rng: &mut fastrand::Rng) -> AccessStamp {
        let Usage::Frequency { log_factor, decay_minutes } = usage else {
            return AccessStamp::idle_for(0, now_ms);
        };
        let counter = self.frequency(decay_minutes, now_ms);
        let odds_against = u64::from(counter.saturating_sub(NEW_COUNTER)) * u64::from(log_factor);
        let rises = rng.u64(..=odds_against) == 0;
        AccessStamp::with_frequency(counter.saturating_add(rises.into()), now_ms)
    }
}

#[inline]
fn second(now_ms: i64) -> u32 {
    (now_ms as u64 / 1000) as u32
}

fn minute(now_ms: i64) -> u16 {
    (now_ms / 60_000) as u16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn idle_time_survives_the_clock_wrapping() {
        let just_before_ms = i64::from(SECONDS_MASK) * 1000;
        let access = AccessStamp::new(Usage::Recency, just_before_ms);
        assert_eq!(access.idle_seconds(just_before_ms + 5000), 5);
    }

    #[test]
    fn frequency_rises_slowly_and_decays_by_the_minute() {
        let usage = Usage::Frequency { log_factor: 10, decay_minutes: 2 };
        let rng = &mut fastrand::Rng::with_seed(1);
        let access = (0..1000).fold(AccessStamp::new(usage, 0), |a, _| a.touched(usage, 0, rng));
        let counter = access.frequency(2, 0);
        assert!((14..25).contains(&counter), "{counter}");
        assert_eq!(access.frequency(2, 6 * 60_000), counter - 3);
        assert_eq!(access.frequency(0, 6 * 60_000), counter);
    }
}
