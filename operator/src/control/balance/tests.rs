use super::*;
use crate::model::spec::{Balance, Basis};

const MIB: u64 = 1 << 20;

fn even(shards: usize) -> Vec<ShardSlots> {
    let mut free = SlotSet::all();
    shares(&vec![0; shards])
        .into_iter()
        .map(|it| ShardSlots { slots: free.take(it), stays: true })
        .collect()
}

fn by_memory(bytes: impl Fn(usize) -> u64) -> WeightModel {
    let balance = Balance { by: Basis::Memory, ..Balance::default() };
    WeightModel::new(balance, (0..Slot::COUNT).map(bytes).collect(), Vec::new())
}

/// Carries out part of the first move and asks again, as the planner does. Returns the bytes moved.
fn settle(weight_model: &WeightModel, shard_slots: &mut [ShardSlots]) -> u64 {
    let mut moved = 0;
    for _ in 0..1000 {
        let Some(SlotMove { from, to, mut slots }) =
            weight_model.slot_moves(shard_slots).into_iter().next()
        else {
            assert!(shard_slots.iter().all(|it| it.stays != it.slots.is_empty()));
            return moved;
        };
        let slots = slots.take(4096);
        (shard_slots[from].slots, shard_slots[to].slots) =
            (&shard_slots[from].slots - &slots, &shard_slots[to].slots | &slots);
        assert!(!(shard_slots[from].stays && shard_slots[from].slots.is_empty()));
        moved += weight_model.bytes(&slots);
    }
    panic!("it does not settle");
}

fn skew_of(weight_model: &WeightModel, shard_slots: &[ShardSlots]) -> f64 {
    skew(&Vec::from_iter(
        shard_slots.iter().filter(|it| it.stays).map(|it| weight_model.weight(&it.slots)),
    ))
}

#[test]
fn by_slots_a_new_shard_gets_its_share_from_each_and_a_leaving_one_gives_all() {
    let mut shard_slots = even(3);
    shard_slots.push(ShardSlots { slots: SlotSet::default(), stays: true });
    let sizes = |slot_moves: Vec<SlotMove>| {
        Vec::from_iter(slot_moves.iter().map(|it| (it.from, it.to, it.slots.len())))
    };
    assert_eq!(sizes(by_slots(&shard_slots)), [(0, 3, 1366), (1, 3, 1365), (2, 3, 1365)]);
    (shard_slots[2].stays, shard_slots[3].stays) = (false, false);
    assert_eq!(sizes(by_slots(&shard_slots)), [(2, 0, 2730), (2, 1, 2731)]);
}

#[test]
fn a_shard_with_three_times_its_share_sheds_little_more_than_it_must_and_in_whole_runs() {
    let (weight_model, mut shard_slots) =
        (by_memory(|slot| if slot < 4096 { 90_000 } else { 10_000 }), even(4));
    let share = weight_model.bytes(&SlotSet::all()) as f64 / 4.0;
    let moved = settle(&weight_model, &mut shard_slots) as f64;
    assert!(skew_of(&weight_model, &shard_slots) <= 0.1);
    assert!(moved / share < 2.0, "it moved {} shares, where 1.9 is the least", moved / share);
    assert!(shard_slots.iter().all(|it| it.slots.ranges().count() <= 3));
}

#[test]
fn big_slots_are_put_apart() {
    let (weight_model, mut shard_slots) =
        (by_memory(|slot| if slot < 3 { 100 * MIB } else { 1000 }), even(3));
    assert!(settle(&weight_model, &mut shard_slots) < 210 * MIB);
    assert!(skew_of(&weight_model, &shard_slots) <= 0.1 && weight_model.oversized(3).is_empty());
}

#[test]
fn a_slot_too_big_to_balance_stays_where_it_is_and_is_named() {
    let (weight_model, mut shard_slots) =
        (by_memory(|slot| if slot == 7 { 500 * MIB } else { 10_000 }), even(3));
    assert!(settle(&weight_model, &mut shard_slots) < 60 * MIB);
    assert_eq!(Vec::from_iter(weight_model.oversized(3).into_iter().map(Slot::number)), [7]);
    assert!(skew_of(&weight_model, &shard_slots[1..]) <= 0.1);
}

#[test]
fn by_load_the_busy_slots_with_the_fewest_bytes_go() {
    let rates = (0..Slot::COUNT).map(|slot| if slot < 200 { 100.0 } else { 0.0 }).collect();
    let bytes = (0..Slot::COUNT).map(|slot| if slot % 2 == 0 { 1000 } else { MIB }).collect();
    let weight_model =
        WeightModel::new(Balance { by: Basis::Load, ..Balance::default() }, bytes, rates);
    let mut shard_slots = even(2);
    assert!(settle(&weight_model, &mut shard_slots) < MIB);
    assert!(skew_of(&weight_model, &shard_slots) <= 0.1);
}

#[test]
fn one_hot_key_moves_no_idle_data() {
    let rates = (0..Slot::COUNT).map(|slot| if slot == 7 { 50_000.0 } else { 0.001 }).collect();
    let balance = Balance { by: Basis::Load, ..Balance::default() };
    assert_eq!(WeightModel::new(balance, vec![MIB; Slot::COUNT], rates).slot_moves(&even(3)), []);
}

#[test]
fn any_cluster_settles_and_noise_then_sends_nothing_back() {
    for seed in 0..60 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (before, after, bulk) = (rng.usize(1..9), rng.usize(1..9), 1 << rng.u32(..16));
        let heavy = ..rng.usize(..Slot::COUNT);
        let light = |slot| rng.u64(..bulk) * if heavy.contains(&slot) { 5 } else { 1 };
        let mut bytes = Vec::from_iter((0..Slot::COUNT).map(light));
        let heavy_count = rng.usize(..3) * rng.usize(..12);
        (0..heavy_count).for_each(|_| bytes[rng.usize(..Slot::COUNT)] = rng.u64(..200 * MIB));
        let mut shard_slots = even(before);
        shard_slots
            .resize(before.max(after), ShardSlots { slots: SlotSet::default(), stays: true });
        shard_slots[after..].iter_mut().for_each(|it| it.stays = false);

        let weight_model = by_memory(|slot| bytes[slot]);
        let (moved, total) =
            (settle(&weight_model, &mut shard_slots), weight_model.bytes(&SlotSet::all()));
        assert!(moved <= total + total / 4, "seed {seed}: it moved {moved} of {total}");
        let skew = skew_of(&weight_model, &shard_slots);
        assert!(
            heavy_count > 0 || !weight_model.is_significant() || skew <= 0.11,
            "seed {seed}: {skew}"
        );

        let mut left = vec![SlotSet::default(); shard_slots.len()];
        for _ in 0..6 {
            let noisy = Vec::from_iter(bytes.iter().map(|it| it * rng.u64(990..1010) / 1000));
            let before = shard_slots.clone();
            settle(&by_memory(|slot| noisy[slot]), &mut shard_slots);
            for ((left, before), now) in left.iter_mut().zip(before).zip(&shard_slots) {
                let returned = weight_model.bytes(&(&*left & &now.slots));
                assert!(returned <= total / 1000, "seed {seed}: noise sent {returned} bytes back");
                *left = &*left | &(&before.slots - &now.slots);
            }
        }
    }
}
