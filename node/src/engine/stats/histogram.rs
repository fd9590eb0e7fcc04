//! The spread of one command's durations, in buckets that are each within an eighth of their values.

/// Buckets to each doubling, as a power of two.
const PRECISION: u32 = 3;
const BUCKETS: usize = 256;

/// In microseconds. It takes no memory until the first is recorded.
#[derive(Clone, Debug, Default)]
pub struct Histogram(Option<Box<[u64; BUCKETS]>>);

impl Histogram {
    #[inline]
    pub fn record(&mut self, duration_us: u64) {
        let duration_us = duration_us.min(u32::MAX.into());
        let shift = (duration_us | 1 << PRECISION).ilog2() - PRECISION;
        let bucket = u64::from(shift << PRECISION) + (duration_us >> shift);
        self.0.get_or_insert_with(|| Box::new([0; _]))[bucket as usize % BUCKETS] += 1;
    }

    pub fn count(&self) -> u64 {
        self.cumulative().last().map_or(0, |(_, count)| count)
    }

    /// The duration that this percentage of all are within.
    pub fn percentile(&self, percent: f64) -> u64 {
        let rank = (self.count() as f64 * percent / 100.0).ceil() as u64;
        self.cumulative().find(|&(_, count)| count >= rank).map_or(0, |(bound, _)| bound)
    }

    /// Powers of two, each with how many durations are below it, where that has grown.
    pub fn by_doubling(&self) -> Vec<(u64, u64)> {
        let mut steps: Vec<(u64, u64)> = Vec::new();
        for (bound, count) in self.cumulative() {
            let power = (bound + 1).next_power_of_two();
            steps.pop_if(|(last, _)| *last == power);
            steps.push((power, count));
        }
        steps
    }

    /// For each bucket in use, its greatest duration and how many are within that.
    fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        let buckets = (0u64..).zip(self.0.iter().flat_map(|counts| counts.iter()));
        buckets.filter(|(_, count)| **count > 0).scan(0, |total, (bucket, count)| {
            let shift = (bucket >> PRECISION).saturating_sub(1);
            *total += count;
            Some((((bucket - (shift << PRECISION) + 1) << shift) - 1, *total))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_reads_back_within_an_eighth() {
        for duration in (0..5000).chain([1_000_000, u32::MAX.into()]) {
            let mut histogram = Histogram::default();
            histogram.record(duration);
            assert!((duration..=duration + duration / 8).contains(&histogram.percentile(50.0)));
        }
    }

    #[test]
    fn percentiles_and_doublings_count_from_the_quickest() {
        let mut histogram = Histogram::default();
        [0, 5, 6, 15].into_iter().for_each(|duration| histogram.record(duration));
        assert_eq!([0.0, 50.0, 100.0].map(|percent| histogram.percentile(percent)), [0, 5, 15]);
        assert_eq!(histogram.by_doubling(), [(1, 1), (8, 3), (16, 4)]);
    }
}
