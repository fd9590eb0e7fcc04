//! `cluster-fast-failover`: on a crash, and on a stop.

use super::*;

fn fast(seed: u64, masters: usize, replicas_of: &[usize]) -> Network {
    let mut net = Network::formed(seed, masters, replicas_of);
    for host in 0..net.hosts.len() {
        net.configure(host, |settings| settings.fast_failover = true);
    }
    net.run(TICK);
    net
}

/// Has a replica find, ahead of its next tick, that its stream ends at `offset`.
fn end_stream(net: &mut Network, replica: usize, offset: u64) {
    net.hosts[replica].offset = offset;
    let progress = ReplicationProgress { offset, has_copy: true, silence: None };
    net.admin(replica, |node, now| node.handle_progress(now, progress));
}

#[test]
fn a_crashed_master_is_replaced_within_a_few_round_trips() {
    for_seeds(|seed| {
        let mut net = fast(seed, 3, &[0]);
        net.kill(0);
        end_stream(&mut net, 3, 0);
        assert!(net.until("a successor", |net| net[3].serves(slot(0))) <= TICK);
        net.until_agreed();
    });
}

#[test]
fn siblings_compare_their_last_offsets_and_hold_one_election() {
    for (ahead, lead) in [(3, 1), (4, 1), (5, 1), (3, 0)] {
        let mut net = fast(ahead as u64, 3, &[0, 0, 0]);
        let epoch = net[1].current_epoch;
        net.hosts[0].offset = 100;
        net.run(TICK * 2);
        net.kill(0);
        // The last write reaches one replica only, which no heartbeat has yet shown.
        (3..6).for_each(|host| end_stream(&mut net, host, 100 + lead * u64::from(host == ahead)));
        let took = net.until("a successor", |net| (3..6).any(|host| net.is_master(host)));
        net.until_agreed();
        assert!(took <= TICK && (lead == 0 || net.is_master(ahead)), "{took:?}");
        assert_eq!(net[1].current_epoch, epoch.next());
    }
}

#[test]
fn no_replica_stands_while_it_or_a_sibling_has_writes_left_to_read() {
    let mut net = fast(0, 3, &[0, 0]);
    let epoch = net[1].current_epoch;
    net.hosts[4].has_unread_stream = true;
    net.kill(0);
    net.run(TICK * 4);
    assert_eq!(net[1].current_epoch, epoch);
    net.hosts[4].has_unread_stream = false;
    end_stream(&mut net, 4, 1);
    assert!(net.until("a successor", |net| net.is_master(4)) <= TICK);
}

#[test]
fn a_stream_that_does_not_end_holds_up_an_election_for_half_the_timeout() {
    let mut net = fast(0, 3, &[0]);
    net.hosts[3].has_unread_stream = true;
    net.kill(0);
    let took = net.until("a successor", |net| net.is_master(3));
    assert!((TIMEOUT / 2 - TICK..TIMEOUT / 2 + TICK * 3).contains(&took), "{took:?}");
}

#[test]
fn three_of_seven_masters_are_replaced_within_a_second() {
    for seed in 0..12 {
        let mut net = fast(seed, 7, &[0, 1, 2]);
        (0..3).for_each(|host| net.kill(host));
        let took = net.until("three successors", |net| (7..10).all(|host| net.is_master(host)));
        assert!(took < Duration::from_secs(1), "seed {seed}: {took:?}");
    }
}

#[test]
fn a_silent_master_still_has_the_whole_timeout() {
    let mut net = fast(0, 3, &[0]);
    net.isolate(&[0]);
    let took = net.until("a successor", |net| net.is_master(3));
    assert!((TIMEOUT..=TIMEOUT * 3 / 2 + TICK * 3).contains(&took), "{took:?}");
}

#[test]
fn a_refusal_is_one_report_and_no_majority() {
    let mut net = fast(0, 3, &[0]);
    net.kill(0);
    net.kill(1);
    net.run(TIMEOUT * 3);
    assert_eq!((net[2].summary().slots_failed, net.is_master(3)), (0, false));
}

#[test]
fn a_peer_that_has_yet_to_start_is_not_suspected_early() {
    let mut net = fast(0, 3, &[]);
    (0..3).for_each(|host| net.kill(host));
    net.start(0);
    net.configure(0, |settings| settings.fast_failover = true);
    net.run(TIMEOUT / 2);
    assert_eq!(net[0].summary().slots_suspected, 0);
}

#[test]
fn a_master_without_replicas_is_taken_back_as_soon_as_it_returns() {
    let mut net = fast(0, 3, &[]);
    net.kill(0);
    net.until("the cluster is down", |net| !net[1].is_up());
    net.start(0);
    assert!(net.until("it is up", |net| net[1].is_up()) <= TICK * 2);
}

#[test]
fn a_leaving_master_waits_for_its_replica_to_have_the_last_write() {
    for masters in 1..=3 {
        let mut net = fast(0, masters, &[0]);
        net.hosts[masters].replication_blocked = true;
        net.hosts[0].offset = 77;
        net.admin(0, Cluster::start_shutdown_failover);
        net.run(Duration::from_secs(1));
        assert!(net.hosts[0].paused && net[0].is_in_shutdown_failover() && !net.is_master(masters));

        net.hosts[masters].replication_blocked = false;
        net.until("it may stop", |net| !net[0].is_in_shutdown_failover());
        assert!(net.follows(0, masters) && net.hosts[masters].offset == 77);
    }
}

#[test]
fn a_master_stops_at_once_unless_it_is_set_to_hand_over_and_has_a_replica_in_sync() {
    let hindrances: [fn(&mut Network); 4] = [
        |net| net.configure(0, |settings| settings.fast_failover = false),
        |net| net.configure(3, |settings| settings.no_failover = true),
        |net| net.hosts[3].replication_blocked = true,
        |net| net.kill(3),
    ];
    for hinder in hindrances {
        let mut net = fast(0, 3, &[0]);
        hinder(&mut net);
        net.run(TICK * 2);
        net.admin(0, Cluster::start_shutdown_failover);
        assert!(!net[0].is_in_shutdown_failover() && !net.hosts[0].paused);
    }
}

#[test]
fn a_master_that_cannot_hand_over_gives_up_and_takes_no_more_writes() {
    for (dying, limit) in [(&[3][..], TICK * 2), (&[1, 2], TICK * 2), (&[], TICK * 52)] {
        let mut net = fast(0, 3, &[0]);
        net.hosts[3].replication_blocked = true;
        net.hosts[0].offset = 77;
        net.admin(0, Cluster::start_shutdown_failover);
        dying.iter().for_each(|&host| net.kill(host));
        assert!(net.until("it may stop", |net| !net[0].is_in_shutdown_failover()) <= limit);
        assert!(net.is_master(0) && net.hosts[0].paused);
    }
}

#[test]
fn all_masters_can_hand_over_at_once() {
    for seed in 0..12 {
        let mut net = fast(seed, 5, &[0, 1, 2, 3, 4]);
        (0..5).for_each(|host| net.admin(host, Cluster::start_shutdown_failover));
        let took =
            net.until("all may stop", |net| !net.running().any(Cluster::is_in_shutdown_failover));
        assert!(took < Duration::from_secs(2), "seed {seed}: {took:?}");
        assert!((5..10).all(|host| net.is_master(host)));
    }
}
