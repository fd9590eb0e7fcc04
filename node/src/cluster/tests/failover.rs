use super::*;
use crate::cluster::codec::decode;
use crate::cluster::packet::{Body, GossipEntry, NodeFlags};

fn fail_over(net: &mut Network, replica: usize, mode: FailoverMode) {
    net.admin(replica, |node, now| node.fail_over(now, mode)).unwrap();
}

#[test]
fn a_dead_master_is_replaced_and_returns_as_a_replica() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 3, &[0, 1, 2]);
        let shard = net[0].myself().shard;
        net.kill(0);
        let took = net.until("a successor", |net| net.is_master(3));
        assert!((TIMEOUT..TIMEOUT + Duration::from_millis(1400)).contains(&took), "{took:?}");
        net.until_agreed();
        assert_eq!(
            (net.hosts[3].replication_role, net[3].myself().shard),
            (ReplicationRole::Lead, shard)
        );

        net.start(0);
        net.until("it steps down", |net| {
            assert!(!net[0].serves(slot(0)));
            net.follows(0, 3)
        });
        net.until_agreed();
    });
}

#[test]
fn the_replica_with_the_most_data_wins_and_its_sibling_follows() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 3, &[0, 0]);
        net.hosts[3].replication_blocked = true;
        net.hosts[0].offset = 100;
        net.run(TICK * 2);
        net.kill(0);
        net.until("a successor", |net| net.is_master(3) || net.is_master(4));
        net.until_agreed();
        assert!(net.is_master(4) && net.follows(3, 4));
    });
}

#[test]
fn a_replica_that_never_synced_with_its_master_does_not_stand() {
    let mut net = Network::formed(0, 3, &[1]);
    net.hosts[1].offset = 900;
    net.run(TICK * 2);
    net.hosts[3].replication_blocked = true;
    net.configure(3, |settings| settings.validity_factor = 0);
    let master = net.id(0);
    net.admin(3, |node, _| node.replicate(master.as_bytes(), true)).unwrap();
    net.kill(0);
    net.run(TIMEOUT * 5);
    assert!(!net.is_master(3) && !net[1].is_up());
    assert_eq!(net[1].member(net.id(3)).unwrap().offset, 0);
}

#[test]
fn a_replica_in_the_middle_of_a_full_sync_does_not_stand() {
    let mut net = Network::formed(0, 3, &[0]);
    net.hosts[3].loading = true;
    net.kill(0);
    net.run(TIMEOUT * 4);
    assert!(!net.is_master(3));
}

#[test]
fn a_replica_can_replace_a_successor_that_dies_before_they_sync() {
    let mut net = Network::formed(0, 3, &[0, 0]);
    net.hosts[4].replication_blocked = true;
    fail_over(&mut net, 3, FailoverMode::Plain);
    net.until("the sibling follows", |net| net.follows(4, 3));
    net.until_agreed();
    net.kill(0);
    net.kill(3);
    net.until("a second successor", |net| net.is_master(4));
}

#[test]
fn a_replica_with_old_data_or_no_wish_to_does_not_stand() {
    let mut net = Network::formed(0, 3, &[0, 0]);
    net.configure(3, |settings| settings.no_failover = true);
    net.configure(4, |settings| settings.validity_factor = 1);
    net.hosts[4].replication_blocked = true;
    net.run(TIMEOUT * 2);
    net.kill(0);
    net.run(TIMEOUT * 4);
    assert!(!net.is_master(3) && !net.is_master(4));

    net.configure(4, |settings| settings.validity_factor = 0);
    net.until("the limit is lifted", |net| net.is_master(4));
}

#[test]
fn a_link_that_is_up_but_has_long_been_silent_does_not_make_the_data_fresh() {
    let mut net = Network::formed(0, 3, &[0]);
    net.kill(0);
    let progress = ReplicationProgress { offset: 0, has_copy: true, silence: Some(TIMEOUT * 12) };
    net.admin(3, |node, now| node.handle_progress(now, progress));
    net.run(TIMEOUT * 4);
    assert!(!net.is_master(3));
}

#[test]
fn a_master_cut_off_with_a_minority_stops_and_then_follows_its_successor() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 3, &[0]);
        net.isolate(&[0]);
        let took = net.until("it stops", |net| !net[0].is_up());
        assert!(took <= TIMEOUT * 3 / 2 + TICK * 3, "{took:?}");
        net.until("a successor", |net| net.is_master(3));
        net.heal();
        net.until("it steps down", |net| {
            assert!(!net[0].serves(slot(0)));
            net.follows(0, 3)
        });
        net.until_agreed();
    });
}

#[test]
fn a_minority_fails_nobody_and_its_reports_expire() {
    let mut net = Network::formed(0, 3, &[0]);
    let ids = [0, 1].map(|host| net.id(host));
    net.kill(0);
    net.kill(1);
    net.run(TIMEOUT * 4);
    let reports = |net: &Network| net[3].failure_reports(net[3].member(ids[0]).unwrap());
    assert_eq!((net[3].summary().slots_failed, reports(&net)), (0, 1));
    assert!(!net.is_master(3) && !net[2].is_up());

    net.kill(2);
    net.run(TIMEOUT * 2 + TICK);
    assert_eq!(reports(&net), 0);
}

#[test]
fn three_of_seven_masters_are_replaced_without_a_ballot_timing_out() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 7, &[0, 1, 2]);
        (0..3).for_each(|host| net.kill(host));
        let took = net.until("three successors", |net| (7..10).all(|host| net.is_master(host)));
        assert!(took < TIMEOUT * 3, "{took:?}");
        net.until_agreed();
    });
}

#[test]
fn a_failed_master_without_a_successor_is_taken_back() {
    let mut net = Network::formed(0, 3, &[]);
    net.kill(0);
    net.until("the cluster is down", |net| !net[1].is_up());
    net.start(0);
    net.until_agreed();
}

#[test]
fn good_news_from_others_does_not_put_off_the_ping_that_clears_a_failure() {
    let mut net = Network::formed(0, 3, &[0]);
    let (reporter, subject) = (net.id(1), net.id(3));
    net.until("no ping is out", |net| net[0].peers[&subject].ping_sent.is_none());
    net.admin(0, |node, now| {
        node.accept_failure(reporter, subject);
        let news = GossipEntry {
            id: subject,
            address: node.peers[&subject].address,
            flags: NodeFlags::REPLICA,
            ping_sent: None,
            pong_received: Some(now + TICK),
        };
        node.receive_gossip_entry(reporter, &news);
        assert!(node.peers[&subject].pong_received <= Some(now));
    });
}

#[test]
fn a_manual_failover_waits_for_the_last_write() {
    let mut net = Network::formed(0, 3, &[0]);
    net.hosts[3].replication_blocked = true;
    net.hosts[0].offset = 77;
    fail_over(&mut net, 3, FailoverMode::Plain);
    net.run(Duration::from_secs(2));
    assert!(net.hosts[0].paused && !net.is_master(3));

    net.hosts[3].replication_blocked = false;
    net.until("the swap", |net| {
        assert!(net.running().all(Cluster::is_up));
        net.follows(0, 3)
    });
    assert_eq!((net.hosts[3].offset, net.hosts[0].paused), (77, false));
}

#[test]
fn manual_failovers_can_follow_each_other_at_once() {
    let mut net = Network::formed(0, 3, &[0]);
    for (replica, master) in [(3, 0), (0, 3), (3, 0)] {
        fail_over(&mut net, replica, FailoverMode::Plain);
        let took = net.until("the swap", |net| net.follows(master, replica));
        assert!(took < Duration::from_secs(1), "{took:?}");
    }
}

#[test]
fn a_manual_failover_that_cannot_finish_lets_writes_resume() {
    let mut net = Network::formed(0, 3, &[0]);
    net.hosts[3].replication_blocked = true;
    net.hosts[0].offset = 77;
    fail_over(&mut net, 3, FailoverMode::Plain);
    net.until("the pause", |net| net.hosts[0].paused);
    net.until("its end", |net| !net.hosts[0].paused);
    net.hosts[3].replication_blocked = false;
    net.run(TIMEOUT);
    assert!(net.follows(3, 0));
}

#[test]
fn votes_that_a_stalled_replica_reads_after_writes_have_resumed_do_not_count() {
    let patient = Settings { node_timeout: Duration::from_secs(60), ..settings() };
    for (masters, replica) in [(1, 1), (3, 3)] {
        let mut net = Network::established(0, patient.clone(), masters, &[0]);
        let epoch = net[replica].current_epoch;
        fail_over(&mut net, replica, FailoverMode::Plain);
        while net[replica].current_epoch == epoch {
            assert!(net[replica].manual_failover.is_some(), "it never stood");
            net.run(Duration::from_millis(1));
        }
        net.freeze(replica);
        net.until("writes resume", |net| !net.hosts[0].paused);
        assert!(net[0].last_vote > epoch);
        net.thaw(replica);
        net.run(TICK * 5);
        assert!(net.follows(replica, 0));
    }
}

#[test]
fn a_win_that_is_saved_too_late_is_never_claimed_and_leaves_the_replica_fit() {
    let mut net = Network::formed(0, 3, &[0]);
    let epoch = net[3].current_epoch;
    fail_over(&mut net, 3, FailoverMode::Plain);
    while net[3].current_epoch == epoch {
        assert!(net[3].manual_failover.is_some(), "it never stood");
        net.run(Duration::from_millis(1));
    }
    (net.hosts[3].next_save_ms, net.hosts[3].replication_blocked) = (6000, true);
    net.until("writes resume", |net| {
        assert!(net.running().all(|node| node.is_voter(net.id(0))));
        !net.hosts[0].paused
    });
    assert_eq!(net.referee.elections, 1);
    net.until_agreed();
    assert!(net.follows(3, 0) && net.hosts[3].disk.contains("myself,slave"));

    net.configure(3, |settings| settings.validity_factor = 0);
    net.kill(0);
    net.until("a successor", |net| net.is_master(3));
}

#[test]
fn a_replica_that_was_asked_to_take_over_stands_as_soon_as_its_master_has_failed() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 3, &[0]);
        let master = net.id(0);
        net.freeze(0);
        fail_over(&mut net, 3, FailoverMode::Plain);
        net.until("the failure", |net| net[3].peers[&master].has_failed());
        assert!(net.until("a successor", |net| net.is_master(3)) <= TICK);
    });
}

#[test]
fn force_needs_a_majority_and_takeover_does_not() {
    let mut net = Network::formed(0, 3, &[0, 1]);
    net.kill(0);
    net.run(TICK);
    let plain = net.admin(3, |node, now| node.fail_over(now, FailoverMode::Plain));
    assert_eq!(plain, Err(AdminError::MasterDown));
    fail_over(&mut net, 3, FailoverMode::Force);
    assert!(net.until("the forced election", |net| net.is_master(3)) < TIMEOUT / 2);

    net.kill(1);
    net.kill(2);
    fail_over(&mut net, 4, FailoverMode::Force);
    net.run(TIMEOUT * 3);
    assert!(!net.is_master(4));
    fail_over(&mut net, 4, FailoverMode::Takeover);
    net.start(1);
    net.start(2);
    net.until_agreed();
    assert!(net.follows(1, 4));
}

#[test]
fn siblings_that_stand_at_once_leave_one_master() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 3, &[0, 0]);
        fail_over(&mut net, 3, FailoverMode::Force);
        fail_over(&mut net, 4, FailoverMode::Force);
        net.run(TICK);
        net.until_agreed();
        assert_eq!([0, 3, 4].into_iter().filter(|&host| net.is_master(host)).count(), 1);
    });
}

#[test]
fn the_vote_of_a_master_that_has_since_been_replaced_does_not_count() {
    let mut net = Network::formed(0, 3, &[0, 1]);
    net.kill(0);
    net.kill(2);
    fail_over(&mut net, 3, FailoverMode::Force);
    net.run(TICK);
    fail_over(&mut net, 4, FailoverMode::Takeover);
    net.until("the voter is replaced", |net| net[3].is_voter(net.id(4)));

    let mut vote = net.admin(4, |node, _| {
        node.broadcast(&Body::Vote, |_| true);
        let Some(Output::Send(_, frame)) = node.outputs.drain(..).next() else { panic!("no link") };
        decode(&frame).unwrap().header
    });
    vote.current_epoch = net[1].last_vote;
    net.admin(3, |node, _| node.count_vote(&vote));
    assert!(!net.is_master(3));
}

#[test]
fn a_node_that_was_itself_stalled_suspects_nobody() {
    let mut net = Network::formed(0, 3, &[]);
    let peer = net.id(1);
    net.admin(0, |node, now| {
        node.ping(peer);
        node.handle_tick(now + TIMEOUT * 2);
    });
    assert_eq!(net[0].summary().slots_suspected, 0);
}
