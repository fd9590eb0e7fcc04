//! The seeds, runs that show that the checks can fail, and scenarios that are told step by step.

use std::panic::catch_unwind;

use super::client::{Answer, encoded};
use super::world::Crash;
use super::*;
use crate::engine::Signal;
use crate::seeds;

const SETTINGS: Settings = Settings {
    replicas: 1,
    node_timeout: SECOND,
    fast_failover: false,
    diskless_sync: true,
    persistence: Persistence::Aof("everysec"),
};

#[test]
#[ignore = "needs an optimised build: make simulate"]
fn many_seeds() {
    let tallies = seeds::run_wanted("nodes", |seed| Simulation::run(seed, None));
    let sum = |of: fn(&Tally) -> usize| tallies.iter().map(of).sum::<usize>();
    let (writes, promised) = (sum(|it| it.writes), sum(|it| it.promised_writes));
    let seconds = sum(|it| it.simulated_seconds as usize);
    println!("{seconds} simulated seconds, {writes} writes, {promised} of them checked for");
    assert!(promised > 0 && promised < writes, "the runs are too tame");
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(Simulation::run(1, None), Simulation::run(1, None));
}

/// The message with which a scenario fails.
fn failure(scenario: fn()) -> String {
    *catch_unwind(scenario).expect_err("the bug has gone unnoticed").downcast().unwrap()
}

fn cluster(settings: Settings, bug: Option<Bug>) -> Simulation {
    Simulation::new(settings, Rng::with_seed(0), bug)
}

#[test]
fn a_garbled_stream_is_noticed() {
    let message = failure(|| {
        cluster(SETTINGS, Some(Bug::StreamIsGarbled)).episode(|it| it.world.run(SECOND))
    });
    assert!(message.contains("differs from its master"), "{message}");
}

#[test]
fn a_move_that_drops_writes_is_noticed() {
    let message = failure(|| {
        cluster(SETTINGS, Some(Bug::ExportDropsWrites)).episode(|it| {
            for _ in 0..30 {
                it.begin_any_move();
                it.await_rest();
            }
        });
    });
    assert!(message.contains("is lost, though it was acknowledged"), "{message}");
}

#[test]
fn a_disk_that_does_not_sync_is_noticed() {
    let message = failure(|| cut_all_power(Some(Bug::DiskLies)));
    assert!(
        message.contains("is lost") || message.contains("whatever a crash has left"),
        "{message}"
    );
}

#[test]
fn under_appendfsync_always_a_power_cut_loses_no_acknowledged_write() {
    cut_all_power(None);
}

fn cut_all_power(bug: Option<Bug>) {
    cluster(Settings { persistence: Persistence::Aof("always"), ..SETTINGS }, bug).episode(|it| {
        it.world.run(SECOND);
        it.members().into_iter().for_each(|host| it.world.crash(host, Crash::Power));
        it.start_in_any_order(it.members());
    });
}

/// Sets `count` keys of the tag `a` on one connection, and returns the replies.
fn set_keys(it: &mut Simulation, host: HostId, count: usize, then: &[&str]) -> Vec<Answer> {
    let sets = (0..count).map(|number| format!("SET {{a}}{number} {number}"));
    let commands: Vec<_> = sets.chain(then.iter().map(|&it| it.into())).collect();
    let bytes: Vec<_> = commands.iter().flat_map(|command| encoded(command)).collect();
    it.world.exchange(host, &bytes, commands.len(), 20 * SECOND)
}

/// The master of the tag `a`, and its replica.
fn shard_of_a(it: &Simulation) -> (HostId, HostId) {
    let master = it.owner_of(Slot::of(b"a")).unwrap();
    (master, it.shard_of(master).into_iter().find(|&host| host != master).unwrap())
}

fn keys_at_owner_of_a(it: &mut Simulation) -> Answer {
    it.await_rest();
    it.world.call(shard_of_a(it).0, "DBSIZE")
}

#[test]
fn a_write_that_wait_has_confirmed_is_served_by_the_promoted_replica() {
    let mut it = cluster(Settings { persistence: Persistence::None, ..SETTINGS }, None);
    let (master, replica) = shard_of_a(&it);
    assert_eq!(
        set_keys(&mut it, master, 1, &["WAIT 1 0"]),
        [Answer::Text("OK".into()), Answer::Number(1)]
    );
    it.world.crash(master, Crash::Power);
    assert!(
        it.world
            .run_until(10 * SECOND, |world| world.view(replica).unwrap().serves(Slot::of(b"a")))
    );
    assert_eq!(it.world.call(replica, "GET {a}0"), Answer::Text("0".into()));
}

#[test]
fn a_master_whose_log_is_cut_back_gives_way_to_its_replica() {
    let mut it = cluster(Settings { persistence: Persistence::Aof("no"), ..SETTINGS }, None);
    let (master, replica) = shard_of_a(&it);
    it.must(master, "SET {a}first 1");
    let before = it.world.hosts[master].disk.after_crash();
    assert_eq!(set_keys(&mut it, master, 1000, &["WAIT 1 0"]).pop(), Some(Answer::Number(1)));
    it.world.crash(master, Crash::Process);
    it.world.hosts[master].disk.restore(before);
    it.world.start(master);
    assert_eq!(keys_at_owner_of_a(&mut it), Answer::Number(1001));
    assert_eq!(shard_of_a(&it), (replica, master));
}

#[test]
fn a_move_waits_for_the_targets_own_replica_and_not_for_a_stranger() {
    let mut it = cluster(SETTINGS, None);
    let (source, _) = shard_of_a(&it);
    let target = it.pick(|it, host| it.is_master(host) && host != source).unwrap();
    let replica = it.pick(|it, host| it.master_of(host) == Some(target)).unwrap();
    it.add_stranger(target);
    set_keys(&mut it, source, 1000, &[]);
    it.await_rest();
    it.world.set_off_the_stream(replica, true);
    it.world.run(100 * MS);
    it.begin_move(&[Slot::of(b"a")].into_iter().collect(), target).unwrap();
    it.world.run(2 * SECOND);
    assert_eq!(it.owner_of(Slot::of(b"a")), Some(source));

    it.world.set_off_the_stream(replica, false);
    it.await_rest();
    assert_eq!(it.owner_of(Slot::of(b"a")), Some(target));
    it.world.crash(target, Crash::Power);
    assert!(
        it.world
            .run_until(10 * SECOND, |world| world.view(replica).unwrap().serves(Slot::of(b"a")))
    );
    assert_eq!(it.world.call(replica, "DBSIZE"), Answer::Number(1000));
}

#[test]
fn a_master_that_was_replaced_while_frozen_acknowledges_nothing() {
    let mut it = cluster(SETTINGS, None);
    let (master, _) = shard_of_a(&it);
    it.episode(|it| {
        it.world.workload.promise = Promise::Confirmed;
        it.world.run(SECOND);
        it.world.hosts[master].is_frozen = true;
        it.world.run(6 * SECOND);
        assert_ne!(it.masters().len(), 3, "the master has not been replaced");
        it.world.workload.promise = Promise::ConfirmedOrFrom(master);
        it.world.hosts[master].is_frozen = false;
    });
}

#[test]
fn a_cluster_that_is_stopped_cleanly_comes_back_with_the_same_masters() {
    for persistence in [Persistence::Snapshots, Persistence::Aof("everysec")] {
        let mut it = cluster(Settings { persistence, ..SETTINGS }, None);
        let masters = it.masters();
        it.episode(|it| {
            it.world.run(SECOND);
            it.stop(&it.members(), Signal::Interrupt);
            it.members().into_iter().rev().for_each(|host| it.world.start(host));
        });
        assert_eq!(it.masters(), masters, "{persistence:?}");
    }
}

#[test]
fn a_master_knows_its_replica_after_a_power_cut_that_comes_right_after_they_have_met() {
    for seed in 0..8 {
        let settings = Settings { persistence: Persistence::None, ..SETTINGS };
        let mut it = Simulation::new(settings, Rng::with_seed(seed), None);
        let (master, _) = shard_of_a(&it);
        assert_eq!(set_keys(&mut it, master, 1, &["WAIT 1 0"]).pop(), Some(Answer::Number(1)));
        it.world.crash(master, Crash::Power);
        it.world.start(master);
        assert_eq!(keys_at_owner_of_a(&mut it), Answer::Number(1), "seed {seed}");
    }
}

#[test]
fn a_pause_of_no_time_does_not_last_until_the_next_tick() {
    let mut it = cluster(SETTINGS, None);
    let (host, _) = shard_of_a(&it);
    let pauses = encoded("CLIENT PAUSE 0").repeat(10);
    assert_eq!(it.world.exchange(host, &pauses, 10, 50 * MS).len(), 10);
}
