use super::*;
use crate::model::spec::{Balance, Basis};

const MIB: u64 = 1 << 20;

fn even(shards: usize) -> Vec<Holding> {
    let mut free = SlotSet::all();
    shares(&vec![0; shards])
        .into_iter()
        .map(|it| Holding { slots: free.take(it), stays: true })
        .collect()
}

fn by_memory(bytes: impl Fn(usize) -> u64) -> Scales {
    let balance = Balance { by: Basis::Memory, ..Balance::default() };
    Scales::new(balance, (0..Slot::COUNT).map(bytes).collect(), Vec::new())
}

/// Carries out part of the first shift and asks again, as the planner does. Returns the bytes moved.
fn settle(scales: &Scales, holdings: &mut [Holding]) -> u64 {
    let mut moved = 0;
    for _ in 0..1000 {
        let Some(Shift { from, to, mut slots }) = scales.shifts(holdings).into_iter().next() else {
            assert!(holdings.iter().all(|it| it.stays != it.slots.is_empty()));
            return moved;
        };
        let slots = slots.take(4096);
        (holdings[from].slots, holdings[to].slots) =
            (&holdings[from].slots - &slots, &holdings[to].slots | &slots);
        assert!(!(holdings[from].stays && holdings[from].slots.is_empty()));
        moved += scales.bytes(&slots);
    }
    panic!("it does not settle");
}

fn skew_of(scales: &Scales, holdings: &[Holding]) -> f64 {
    skew(&Vec::from_iter(holdings.iter().filter(|it| it.stays).map(|it| scales.weight(&it.slots))))
}

#[test]
fn by_slots_a_new_shard_gets_its_share_from_each_and_a_leaving_one_gives_all() {
    let mut holdings = even(3);
    holdings.push(Holding { slots: SlotSet::default(), stays: true });
    let sizes = |shifts: Vec<Shift>| {
        Vec::from_iter(shifts.iter().map(|it| (it.from, it.to, it.slots.len())))
    };
    assert_eq!(sizes(by_slots(&holdings)), [(0, 3, 1366), (1, 3, 1365), (2, 3, 1365)]);
    (holdings[2].stays, holdings[3].stays) = (false, false);
    assert_eq!(sizes(by_slots(&holdings)), [(2, 0, 2730), (2, 1, 2731)]);
}

#[test]
fn a_shard_with_three_times_its_share_sheds_little_more_than_it_must_and_in_whole_runs() {
    let (scales, mut holdings) =
        (by_memory(|slot| if slot < 4096 { 90_000 } else { 10_000 }), even(4));
    let share = scales.bytes(&SlotSet::all()) as f64 / 4.0;
    let moved = settle(&scales, &mut holdings) as f64;
    assert!(skew_of(&scales, &holdings) <= 0.1);
    assert!(moved / share < 2.0, "it moved {} shares, where 1.9 is the least", moved / share);
    assert!(holdings.iter().all(|it| it.slots.ranges().count() <= 3));
}

#[test]
fn big_slots_are_put_apart() {
    let (scales, mut holdings) =
        (by_memory(|slot| if slot < 3 { 100 * MIB } else { 1000 }), even(3));
    assert!(settle(&scales, &mut holdings) < 210 * MIB);
    assert!(skew_of(&scales, &holdings) <= 0.1 && scales.oversized(3).is_empty());
}

#[test]
fn a_slot_too_big_to_balance_stays_where_it_is_and_is_named() {
    let (scales, mut holdings) =
        (by_memory(|slot| if slot == 7 { 500 * MIB } else { 10_000 }), even(3));
    assert!(settle(&scales, &mut holdings) < 60 * MIB);
    assert_eq!(Vec::from_iter(scales.oversized(3).into_iter().map(Slot::number)), [7]);
    assert!(skew_of(&scales, &holdings[1..]) <= 0.1);
}

#[test]
fn by_load_the_busy_slots_with_the_fewest_bytes_go() {
    let rates = (0..Slot::COUNT).map(|slot| if slot < 200 { 100.0 } else { 0.0 }).collect();
    let bytes = (0..Slot::COUNT).map(|slot| if slot % 2 == 0 { 1000 } else { MIB }).collect();
    let scales = Scales::new(Balance { by: Basis::Load, ..Balance::default() }, bytes, rates);
    let mut holdings = even(2);
    assert!(settle(&scales, &mut holdings) < MIB);
    assert!(skew_of(&scales, &holdings) <= 0.1);
}

#[test]
fn one_hot_key_moves_no_idle_data() {
    let rates = (0..Slot::COUNT).map(|slot| if slot == 7 { 50_000.0 } else { 0.001 }).collect();
    let balance = Balance { by: Basis::Load, ..Balance::default() };
    assert_eq!(Scales::new(balance, vec![MIB; Slot::COUNT], rates).shifts(&even(3)), []);
}

#[test]
fn any_cluster_settles_and_noise_then_sends_nothing_back() {
    for seed in 0..60 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (before, after, bulk) = (rng.usize(1..9), rng.usize(1..9), 1 << rng.u32(..16));
        let heavy = ..rng.usize(..Slot::COUNT);
        let sand = |slot| rng.u64(..bulk) * if heavy.contains(&slot) { 5 } else { 1 };
        let mut bytes = Vec::from_iter((0..Slot::COUNT).map(sand));
        let lumps = rng.usize(..3) * rng.usize(..12);
        (0..lumps).for_each(|_| bytes[rng.usize(..Slot::COUNT)] = rng.u64(..200 * MIB));
        let mut holdings = even(before);
        holdings.resize(before.max(after), Holding { slots: SlotSet::default(), stays: true });
        holdings[after..].iter_mut().for_each(|it| it.stays = false);

        let scales = by_memory(|slot| bytes[slot]);
        let (moved, total) = (settle(&scales, &mut holdings), scales.bytes(&SlotSet::all()));
        assert!(moved <= total + total / 4, "seed {seed}: it moved {moved} of {total}");
        let skew = skew_of(&scales, &holdings);
        assert!(lumps > 0 || !scales.is_telling() || skew <= 0.11, "seed {seed}: {skew}");

        let mut left = vec![SlotSet::default(); holdings.len()];
        for _ in 0..6 {
            let noisy = Vec::from_iter(bytes.iter().map(|it| it * rng.u64(990..1010) / 1000));
            let before = holdings.clone();
            settle(&by_memory(|slot| noisy[slot]), &mut holdings);
            for ((left, before), now) in left.iter_mut().zip(before).zip(&holdings) {
                let returned = scales.bytes(&(&*left & &now.slots));
                assert!(returned <= total / 1000, "seed {seed}: noise sent {returned} bytes back");
                *left = &*left | &(&before.slots - &now.slots);
            }
        }
    }
}
