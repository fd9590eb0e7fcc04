use std::collections::HashSet;

use super::*;
use crate::store::Entry;

impl Item for u64 {
    fn hash(&self) -> u64 {
        fastrand::Rng::with_seed(*self).u64(..)
    }
}

fn find(table: &Table<u64>, item: u64) -> Option<Position> {
    table.find(item.hash(), |&found| found == item)
}

fn set_present(table: &mut Table<u64>, item: u64, present: bool) {
    match (find(table, item), present) {
        (None, true) => {
            let at = table.insert(item.hash(), item);
            assert_eq!(*table.get(at), item);
        }
        (Some(at), false) => assert_eq!(table.remove(at), item),
        _ => {}
    }
}

#[test]
fn a_bucket_of_entries_is_one_cache_line() {
    assert_eq!(size_of::<Bucket<Entry>>(), 64);
}

#[test]
fn entries_stay_whole_as_their_buckets_split_and_merge() {
    let mut table = Table::default();
    let entries = Vec::from_iter((0..100).map(|n| Entry::string(&[n], &vec![n; n.into()], None)));
    for entry in &entries {
        table.insert(entry.hash(), entry.clone());
    }
    for entry in &entries {
        table.prefetch_bucket(entry.hash());
        table.prefetch_item(entry.hash(), 2);
        let at = table.find(entry.hash(), |found| found.key() == entry.key()).unwrap();
        assert_eq!(table.remove(at).value().as_string(), entry.value().as_string());
    }
    assert_eq!(table.len(), 0);
}

#[test]
fn it_holds_what_a_hash_set_holds_as_it_grows_and_shrinks() {
    for (seed, range) in [(1, 20), (2, 500), (3, 14_000)] {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut table, mut model) = (Table::default(), HashSet::new());
        for insert_percent in [90, 5, 60, 0] {
            for _ in 0..range * 3 {
                let (item, present) = (rng.u64(..range), rng.u8(..100) < insert_percent);
                let was_present = if present { !model.insert(item) } else { model.remove(&item) };
                assert_eq!(find(&table, item).is_some(), was_present, "seed {seed}");
                set_present(&mut table, item, present);
            }
            assert_eq!(table.iter().copied().collect::<HashSet<_>>(), model, "seed {seed}");
            assert_eq!(table.len(), model.len());
            assert!(table.buckets() <= table.len(), "seed {seed}");
            for chain in (0..table.buckets()).map(|index| table.bucket(index)) {
                let needed = chain.items().count().div_ceil(CELLS).max(1);
                assert_eq!(chain.chain().count(), needed, "seed {seed}");
            }
        }
    }
}

#[test]
fn a_scan_sees_all_that_stays_however_the_table_is_resized() {
    const STAYING: u64 = 100;
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut table = Table::default();
        let (mut seen, mut cursor, mut end) = (HashSet::new(), 0, 0);
        loop {
            let new_end = STAYING + rng.u64(..400);
            for item in end.min(new_end)..end.max(new_end) {
                set_present(&mut table, item, new_end > end);
            }
            end = new_end;
            cursor = table.scan(cursor, |&item| _ = seen.insert(item));
            if cursor == 0 {
                break;
            }
        }
        assert!((0..STAYING).all(|item| seen.contains(&item)), "seed {seed}");
    }
}

#[test]
fn random_items_are_spread_evenly() {
    let (mut table, mut rng, mut draws) = (Table::default(), fastrand::Rng::with_seed(1), [0; 50]);
    assert_eq!(table.random(&mut rng), None);
    (0..50).for_each(|item| set_present(&mut table, item, true));
    for _ in 0..20_000 {
        draws[*table.random(&mut rng).unwrap() as usize] += 1;
    }
    assert!(draws.iter().all(|count| (300..500).contains(count)), "{draws:?}");
}
