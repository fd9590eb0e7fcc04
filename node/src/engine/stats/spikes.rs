//! The times that something took longer than `latency-monitor-threshold`.

use std::collections::{BTreeMap, VecDeque};

const MAX_SAMPLES: usize = 160;

/// By the name of the event.
pub type Spikes = BTreeMap<&'static str, SpikeHistory>;

#[derive(Default)]
pub struct SpikeHistory {
    /// Unix seconds, each with the worst latency in it in milliseconds. Oldest first.
    pub samples: VecDeque<(i64, u64)>,
    /// Of all time, not only of the samples that are kept.
    pub worst_ms: u64,
}

impl SpikeHistory {
    pub fn record(&mut self, now_s: i64, latency_ms: u64) {
        self.worst_ms = self.worst_ms.max(latency_ms);
        match self.samples.back_mut() {
            Some((second, worst_ms)) if *second == now_s => *worst_ms = latency_ms.max(*worst_ms),
            _ => self.samples.push_back((now_s, latency_ms)),
        }
        if self.samples.len() > MAX_SAMPLES {
            self.samples.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_keeps_its_worst_and_the_record_outlives_its_sample() {
        let mut history = SpikeHistory::default();
        [900, 300].into_iter().for_each(|latency_ms| history.record(0, latency_ms));
        assert_eq!(history.samples, [(0, 900)]);
        (1..=MAX_SAMPLES as i64).for_each(|second| history.record(second, 5));
        assert_eq!((history.samples[0], history.worst_ms), ((1, 5), 900));
    }
}
