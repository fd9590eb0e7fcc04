//! Chooses keys to evict.
//!
//! An exact LRU order would cost two pointers per key. Instead each eviction samples a few keys,
//! and a small pool remembers the best candidates seen so far, which approximates that order.

use super::key_counts::RandomRank;
use super::{Db, Entry, Keyspace};
use crate::slot::Slot;

const POOL_SIZE: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct Eviction {
    /// Keys without an expiry are never chosen.
    pub only_volatile: bool,
    pub rank: Rank,
    pub samples: usize,
}

/// The criterion by which keys are ordered for eviction.
#[derive(Clone, Copy, Debug)]
pub enum Rank {
    Recency,
    Frequency { decay_minutes: u32 },
    Expiry,
    Random,
}

#[derive(Default)]
pub struct EvictionPool {
    /// The score, database and key of each candidate when it was sampled. The best candidate is
    /// last.
    candidates: Vec<(i64, usize, Box<[u8]>)>,
}

impl EvictionPool {
    /// The database and key to evict next, if the policy allows any.
    pub fn choose(
        &mut self,
        keyspace: &Keyspace,
        eviction: Eviction,
        now_ms: i64,
        rng: &mut fastrand::Rng,
    ) -> Option<(usize, Box<[u8]>)> {
        let score = |entry: &Entry| eviction.score(entry, now_ms);
        // A candidate may have been used, changed or deleted since it was sampled.
        self.candidates.retain(|(old_score, db, key)| {
            keyspace[*db].get(key).and_then(score).is_some_and(|score| score >= *old_score)
                && !(keyspace[*db].provisional_slots()).is_some_and(|it| it.contains(Slot::of(key)))
        });
        let is_random = matches!(eviction.rank, Rank::Random);
        for _ in 0..if is_random { 1 } else { eviction.samples } {
            let Some((db, entry)) = eviction.sample(keyspace, rng) else { continue };
            self.offer(score(entry).expect("only evictable keys are sampled"), db, entry.key());
        }
        self.candidates.pop().map(|(_, db, key)| (db, key))
    }

    fn offer(&mut self, score: i64, db: usize, key: &[u8]) {
        let place = self.candidates.partition_point(|&(other, ..)| other < score);
        if place > 0 || self.candidates.len() < POOL_SIZE {
            self.candidates.insert(place, (score, db, key.into()));
        }
        if self.candidates.len() > POOL_SIZE {
            self.candidates.remove(0);
        }
    }
}

impl Eviction {
    /// The entry with the highest score is evicted first. `None` if the policy protects this one.
    fn score(self, entry: &Entry, now_ms: i64) -> Option<i64> {
        if self.only_volatile {
            entry.expires_at_ms()?;
        }
        Some(match self.rank {
            Rank::Recency => entry.access().idle_seconds(now_ms).into(),
            Rank::Frequency { decay_minutes } => {
                -i64::from(entry.access().frequency(decay_minutes, now_ms))
            }
            Rank::Expiry => entry.expires_at_ms()?.saturating_neg(),
            Rank::Random => 0,
        })
    }

    fn sample<'a>(
        self,
        keyspace: &'a Keyspace,
        rng: &mut fastrand::Rng,
    ) -> Option<(usize, &'a Entry)> {
        let evictable = if self.only_volatile { Db::volatile_len } else { Db::len };
        let mut chosen = RandomRank::draw(keyspace.dbs().iter().map(evictable).sum(), rng)?;
        let db = keyspace.dbs().iter().position(|db| chosen.falls_in(evictable(db)))?;
        let entry = if self.only_volatile { Db::random_volatile } else { Db::random };
        Some((db, entry(&keyspace[db], rng)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::AccessStamp;

    const NOW_MS: i64 = 1_000_000_000;

    /// Evicts up to `count` of 1000 keys. Key `n` has been idle for `n` seconds, and has an expiry
    /// if `n` is even.
    fn evict(only_volatile: bool, rank: Rank, count: usize) -> Vec<u64> {
        let mut keyspace = Keyspace::new(2);
        for n in 0..1000u64 {
            let mut entry = Entry::string(&n.to_le_bytes(), b"", (n % 2 == 0).then_some(n as i64));
            entry.set_access(AccessStamp::idle_for(n, NOW_MS));
            keyspace[usize::from(n % 3 == 0)].insert(entry);
        }
        let (mut pool, mut rng) = (EvictionPool::default(), fastrand::Rng::with_seed(1));
        let eviction = Eviction { only_volatile, rank, samples: 5 };
        let next = || {
            let (db, key) = pool.choose(&keyspace, eviction, NOW_MS, &mut rng)?;
            assert!(keyspace[db].remove_key(&key));
            Some(u64::from_le_bytes((*key).try_into().unwrap()))
        };
        std::iter::from_fn(next).take(count).collect()
    }

    #[test]
    fn the_idlest_and_the_soonest_to_expire_go_first() {
        let share = |keys: Vec<u64>, half| keys.iter().filter(|&&n| n / 500 == half).count();
        assert!(share(evict(false, Rank::Recency, 100), 1) >= 95);
        assert!(share(evict(true, Rank::Expiry, 100), 0) >= 95);
    }

    #[test]
    fn a_volatile_policy_takes_every_key_with_an_expiry_and_no_other() {
        let evicted = evict(true, Rank::Random, 1000);
        assert!(evicted.len() == 500 && evicted.iter().all(|n| n % 2 == 0));
    }
}
