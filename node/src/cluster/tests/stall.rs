//! A master that stops running for a while, and then goes on.

use super::*;

/// Lets the first master run again, and look at the clock as it does before any request.
/// Returns whether it withdraws its unsent replies.
fn wake(net: &mut Network) -> bool {
    net.thaw(0);
    net.admin(0, Cluster::poll_stall)
}

fn stall(net: &mut Network, duration: Duration) -> bool {
    net.freeze(0);
    net.run(duration);
    wake(net)
}

fn takes_writes(net: &Network) -> bool {
    net[0].serves(slot(0)) && !net[0].holds_requests() && !net.hosts[0].paused
}

fn until_replaced_without_a_write(net: &mut Network, successor: usize) {
    net.until("it follows its successor", |net| {
        assert!(!takes_writes(net));
        net.follows(0, successor)
    });
    assert!(!net[0].holds_requests());
}

/// Returns whether the first master resumes. One that does must not be replaced afterwards.
fn resumes_for_good_or_is_replaced(net: &mut Network) -> bool {
    net.until("an outcome", |net| takes_writes(net) || net.follows(0, 3));
    let has_resumed = takes_writes(net);
    net.run(TIMEOUT * 3);
    assert_eq!(net.is_master(0), has_resumed);
    has_resumed
}

#[test]
fn a_master_that_was_replaced_while_frozen_takes_no_write() {
    let mut net = Network::formed(0, 3, &[0]);
    net.freeze(0);
    net.until("a successor", |net| net.is_master(3));
    assert!(wake(&mut net));
    until_replaced_without_a_write(&mut net, 3);
}

#[test]
fn after_a_pause_of_any_length_a_master_that_takes_writes_is_not_replaced() {
    let mut outcomes = [0; 2];
    for (seed, fast_failover) in (0..40).flat_map(|seed| [(seed, false), (seed, true)]) {
        let mut net = Network::established(seed, Settings { fast_failover, ..settings() }, 3, &[0]);
        stall(&mut net, TIMEOUT / 2 + TICK * seed as u32);
        println!("seed {seed}, fast failover {fast_failover}");
        outcomes[usize::from(resumes_for_good_or_is_replaced(&mut net))] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 10), "{outcomes:?}");
}

#[test]
fn a_short_pause_holds_nothing() {
    let mut net = Network::formed(0, 3, &[0]);
    assert!(!stall(&mut net, TIMEOUT / 2));
    assert!(takes_writes(&net));
}

#[test]
fn pongs_that_waited_in_the_sockets_are_no_proof() {
    let mut net = Network::formed(0, 3, &[]);
    let peers = [1, 2].map(|host| net.id(host));
    net.admin(0, |node, _| peers.into_iter().for_each(|id| node.ping(id)));
    net.freeze(0);
    net.run(TIMEOUT * 7 / 8);
    (1..3).for_each(|host| net.cut(0, host));
    wake(&mut net);
    net.until("it sees that it is cut off", |net| {
        assert!(!takes_writes(net));
        !net[0].is_up()
    });
    assert!(!net[0].holds_requests(), "clients get CLUSTERDOWN and wait no longer");
    net.heal();
    net.until("it serves", takes_writes);
}

#[test]
fn a_master_without_replicas_waits_only_for_the_majority() {
    for masters in [1, 3] {
        let mut net = Network::formed(0, masters, &[]);
        assert!(!stall(&mut net, TIMEOUT * 7 / 8));
        assert!(net.until("it serves", takes_writes) <= TICK);
    }
}

#[test]
fn a_lone_master_hears_of_a_takeover_and_does_without_a_dead_replica() {
    for takes_over in [true, false] {
        let mut net = Network::formed(0, 1, &[0]);
        net.freeze(0);
        net.run(TIMEOUT * 2);
        if takes_over {
            net.admin(1, |node, now| node.fail_over(now, FailoverMode::Takeover)).unwrap();
            wake(&mut net);
            until_replaced_without_a_write(&mut net, 1);
        } else {
            net.kill(1);
            wake(&mut net);
            assert!(net.until("it serves", takes_writes) <= health::RESTART_DELAY + TICK * 2);
        }
    }
}

#[test]
fn a_master_waits_for_an_election_that_is_slow() {
    let mut net = Network::formed(0, 3, &[0]);
    let master = net.id(0);
    net.freeze(0);
    net.until("the failure", |net| net[3].peers[&master].has_failed());
    (1..3).for_each(|voter| net.cut(3, voter));
    wake(&mut net);
    net.run(health::RESTART_DELAY + TICK * 3);
    assert!(!takes_writes(&net));
    net.heal();
    resumes_for_good_or_is_replaced(&mut net);
}

#[test]
fn a_manual_failover_that_timed_out_unheard_lets_no_write_through() {
    let patient = Settings { node_timeout: Duration::from_secs(60), ..settings() };
    let mut net = Network::established(0, patient, 3, &[0]);
    let epoch = net[3].current_epoch;
    net.admin(3, |node, now| node.fail_over(now, FailoverMode::Plain)).unwrap();
    while net[3].current_epoch == epoch {
        assert!(net[3].manual_failover.is_some(), "it never stood");
        net.run(Duration::from_millis(1));
    }
    net.isolate(&[0]);
    stall(&mut net, Duration::from_secs(11));
    net.until("the pause ends", |net| !net.hosts[0].paused);
    net.run(Duration::from_secs(5));
    assert!(net.is_master(3) && !takes_writes(&net));
    net.heal();
    until_replaced_without_a_write(&mut net, 3);
}

#[test]
fn a_long_script_costs_one_round_of_pings_unless_it_was_frozen_too() {
    for is_frozen in [false, true] {
        let patient = Settings { node_timeout: TIMEOUT * 4, ..settings() };
        let mut net = Network::established(0, patient, 3, &[0]);
        net.freeze(0);
        for step in 1..=7 {
            net.run(TIMEOUT / 2);
            if !is_frozen || step == 7 {
                net.admin(0, Cluster::handle_busy);
            }
        }
        assert_eq!(wake(&mut net), is_frozen);
        assert!(!takes_writes(&net));
        assert_eq!(net.until("it serves", takes_writes) > TICK, is_frozen);
    }
}

#[test]
fn a_replica_that_hangs_in_a_manual_failover_does_not_hold_its_master_up() {
    let patient = Settings { node_timeout: Duration::from_secs(600), ..settings() };
    let mut net = Network::established(0, patient, 3, &[0]);
    (1..3).for_each(|voter| net.cut(3, voter));
    net.admin(3, |node, now| node.fail_over(now, FailoverMode::Plain)).unwrap();
    net.run(TICK * 5);
    net.freeze(3);
    assert!(net.until("it serves", takes_writes) < Duration::from_secs(13));
}
