//! What has taken long: the slow log, and latency spikes.
//!
//! A command that is quick pays one comparison of its duration.

use super::slowlog::{SlowCommand, SlowLog};
use super::spikes::Spikes;
use crate::clock::Clock;
use crate::config::Config;

#[derive(Default)]
pub(crate) struct Latency {
    pub(super) slowlog: SlowLog,
    pub(super) spikes: Spikes,
    slow_us: u64,
    /// A command that takes less is neither slow nor a spike.
    notable_us: u64,
}

impl Latency {
    pub fn new(config: &Config) -> Latency {
        let mut latency = Latency::default();
        latency.reconfigure(config);
        latency
    }

    pub fn reconfigure(&mut self, config: &Config) {
        self.slow_us = config.slowlog_log_slower_than.try_into().unwrap_or(u64::MAX);
        self.notable_us = self.slow_us.min(spike_us(config));
        self.slowlog.entries.truncate(config.slowlog_max_len);
    }

    #[inline]
    pub fn notable_us(&self) -> u64 {
        self.notable_us
    }

    pub fn is_slow(&self, elapsed_us: u64) -> bool {
        elapsed_us >= self.slow_us
    }

    pub fn log_slow(&mut self, command: SlowCommand, config: &Config) {
        self.slowlog.push(command, config.slowlog_max_len);
    }

    /// Counts some work as a spike of `event`, if it has taken long enough.
    pub fn note(&mut self, event: &'static str, elapsed_us: u64, config: &Config, clock: &Clock) {
        if elapsed_us >= spike_us(config) {
            let now_s = clock.now_us() / 1_000_000;
            self.spikes.entry(event).or_default().record(now_s, elapsed_us / 1000);
        }
    }
}

fn spike_us(config: &Config) -> u64 {
    let threshold_us = config.latency_monitor_threshold.as_micros().try_into();
    threshold_us.ok().filter(|&us| us > 0).unwrap_or(u64::MAX)
}
