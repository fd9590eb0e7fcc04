//! Finds the keys that are used most, from a sample of the commands.
//!
//! The method is Metwally, Agrawal and El Abbadi's Space-Saving: a key that is not in the table takes
//! the place of the coldest and inherits its count, which is then the most by which the key can be
//! overrated. So a key with more than one part in [`CAPACITY`] of the samples is always in the
//! table. Counts fade exponentially, which makes them rates.

use crate::slot::{Slot, SlotSet};
use crate::store::Address;

const CAPACITY: usize = 64;
/// The gaps are random, so that a client that goes round a list of keys cannot fall in step.
const MEAN_GAP: u32 = 256;
/// A use counts 1/e as much after this time.
const MEMORY_MS: f64 = 10_000.0;
/// Any key may be drawn once or twice by chance.
const LEAST_SAMPLES: f64 = 2.5;
pub const MAX_NAME_BYTES: usize = 1024;

pub struct HotKeys {
    /// How many more commands until the next sample.
    gap: u32,
    rng: fastrand::Rng,
    table: Vec<Candidate>,
    aged_ms: i64,
    /// The time since the start, faded as the counts are.
    span_ms: f64,
}

struct Candidate {
    name: Vec<u8>,
    address: Address,
    samples: f64,
    inherited: f64,
}

pub struct HotKey<'a> {
    /// At most [`MAX_NAME_BYTES`] of it.
    pub name: &'a [u8],
    pub slot: Slot,
    pub per_second: u64,
}

impl HotKeys {
    pub fn new(now_ms: i64) -> HotKeys {
        let (rng, table) = (fastrand::Rng::with_seed(now_ms as u64), Vec::new());
        HotKeys { gap: MEAN_GAP, rng, table, aged_ms: now_ms, span_ms: 0.0 }
    }

    #[inline]
    pub fn count(&mut self, key: &[u8], address: Address) {
        self.gap -= 1;
        if self.gap == 0 {
            self.sample(key, address);
        }
    }

    #[cold]
    fn sample(&mut self, key: &[u8], address: Address) {
        self.gap = self.rng.u32(1..2 * MEAN_GAP);
        let name = &key[..key.len().min(MAX_NAME_BYTES)];
        if let Some(known) = self.table.iter_mut().find(|it| it.address.hash == address.hash) {
            known.samples += 1.0;
        } else if self.table.len() < CAPACITY {
            self.table.push(Candidate { name: name.into(), address, samples: 1.0, inherited: 0.0 });
        } else if let Some(it) =
            self.table.iter_mut().min_by(|a, b| a.samples.total_cmp(&b.samples))
        {
            name.clone_into(&mut it.name);
            (it.address, it.inherited, it.samples) = (address, it.samples, it.samples + 1.0);
        }
    }

    pub fn age(&mut self, now_ms: i64) {
        let elapsed_ms = (now_ms - std::mem::replace(&mut self.aged_ms, now_ms)) as f64;
        let kept = (-elapsed_ms / MEMORY_MS).exp();
        self.span_ms = (self.span_ms + elapsed_ms) * kept;
        for candidate in &mut self.table {
            candidate.samples *= kept;
            candidate.inherited *= kept;
        }
    }

    /// Forgets keys that are no longer here.
    pub fn keep(&mut self, slots: &SlotSet) {
        self.table.retain(|it| slots.contains(it.address.slot));
    }

    /// Hottest first.
    pub fn list(&self) -> Vec<HotKey<'_>> {
        let per_sample = f64::from(MEAN_GAP) * 1000.0 / self.span_ms.max(1.0);
        let hot = self.table.iter().filter_map(|it| {
            let certain = Some(it.samples - it.inherited).filter(|&it| it >= LEAST_SAMPLES)?;
            let per_second = (certain * per_sample) as u64;
            Some(HotKey { name: &it.name, slot: it.address.slot, per_second })
        });
        let mut hot = Vec::from_iter(hot);
        hot.sort_by_key(|key| std::cmp::Reverse(key.per_second));
        hot
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hot_keys_stand_out_with_their_rates_and_fade_when_they_cool() {
        let mut keys = HotKeys { rng: fastrand::Rng::with_seed(1), ..HotKeys::new(0) };
        for tick in 1..=100 {
            for n in 0..10_000 {
                let name = match n % 20 {
                    0..4 => "hot".into(),
                    4 => "warm".into(),
                    _ => format!("{tick}:{n}"),
                };
                keys.count(name.as_bytes(), Address::of(name.as_bytes()));
            }
            keys.age(tick * 100);
        }
        let list = keys.list();
        assert_eq!(Vec::from_iter(list.iter().map(|it| it.name)), [&b"hot"[..], b"warm"]);
        assert!((17_000..23_000).contains(&list[0].per_second), "{}", list[0].per_second);
        assert!((3500..6500).contains(&list[1].per_second), "{}", list[1].per_second);
        keys.age(100_000);
        assert!(keys.list().is_empty());
    }
}
