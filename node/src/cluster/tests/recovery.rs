//! A master that is back before it is missed.

use super::*;
use crate::cluster::shard_status::Freshness;

const EMPTY: DataPosition =
    DataPosition { stream: None, offset: 0, has_data: false, is_logged: false };

fn data(stream: u8, offset: u64) -> DataPosition {
    DataPosition { stream: Some([b'0' + stream; _]), offset, has_data: true, is_logged: false }
}

fn hold(net: &mut Network, host: usize, data: DataPosition) {
    net.hosts[host].offset = data.offset;
    net.admin(host, |node, _| node.handle_data_position(Some(data)));
}

fn restart(net: &mut Network, host: usize, data: DataPosition) {
    net.kill(host);
    net.start(host);
    hold(net, host, data);
}

/// Has a master write to a stream, which it then lists in nodes.conf.
fn lead(net: &mut Network, host: usize, stream: u8) {
    net.admin(host, |node, _| node.handle_replication_id([b'0' + stream; _]));
}

/// Every replica follows the first master, and has its stream up to offset 100.
fn filled(seed: u64, masters: usize, replicas: usize) -> Network {
    let mut net = Network::formed(seed, masters, &vec![0; replicas]);
    for host in (masters..masters + replicas).chain([0]) {
        hold(&mut net, host, data(1, 100));
    }
    net.run(TICK * 2);
    net
}

fn until_replaced_by(net: &mut Network, successor: usize) -> Duration {
    net.until("the master steps aside", |net| {
        assert!(!net[0].serves(slot(0)));
        net.follows(0, successor)
    })
}

fn until_resumed(net: &mut Network) -> Duration {
    net.until("the master resumes", |net| {
        assert!(net.is_master(0));
        net[0].serves(slot(0))
    })
}

#[test]
fn a_master_with_less_data_than_its_replica_gives_way_in_a_cluster_of_any_size() {
    let unplaced = DataPosition { has_data: true, ..EMPTY };
    let lost_log = DataPosition { is_logged: true, ..EMPTY };
    let cut_log = DataPosition { is_logged: true, ..data(1, 99) };
    let unplaced_log = DataPosition { is_logged: true, ..unplaced };
    for loaded in [EMPTY, data(1, 99), data(2, 40), unplaced, lost_log, cut_log, unplaced_log] {
        for masters in 1..=3 {
            let mut net = filled(masters as u64, masters, 1);
            restart(&mut net, 0, loaded);
            assert!(until_replaced_by(&mut net, masters) < TIMEOUT / 2, "{loaded:?}");
            net.until_agreed();
            assert_eq!(net.hosts[masters].offset, 100);
        }
    }
}

#[test]
fn a_master_that_lacks_nothing_resumes() {
    let logged = DataPosition { is_logged: true, ..data(1, 100) };
    for loaded in [data(1, 100), data(1, 101), data(2, 101), logged] {
        let mut net = filled(0, 3, 1);
        restart(&mut net, 0, loaded);
        assert!(until_resumed(&mut net) <= health::RESTART_DELAY + TICK * 2, "{loaded:?}");
    }
}

#[test]
fn a_replica_that_has_had_a_snapshot_and_no_write_since_takes_over() {
    let mut net = Network::formed(0, 3, &[0]);
    hold(&mut net, 3, data(1, 0));
    restart(&mut net, 0, EMPTY);
    until_replaced_by(&mut net, 3);
}

#[test]
fn the_replica_that_is_furthest_ahead_takes_over() {
    for_seeds(|seed| {
        let mut net = filled(seed, 3, 3);
        restart(&mut net, 0, EMPTY);
        hold(&mut net, 4, data(1, 150));
        until_replaced_by(&mut net, 4);
        net.until_agreed();
    });
}

#[test]
fn a_replica_that_may_not_fail_over_does_so_only_if_no_other_has_the_data() {
    for (replicas, offset, successor) in [(2, 100, 4), (2, 150, 3), (1, 100, 3)] {
        let mut net = filled(0, 3, replicas);
        net.configure(3, |settings| settings.no_failover = true);
        restart(&mut net, 0, EMPTY);
        hold(&mut net, 3, data(1, offset));
        until_replaced_by(&mut net, successor);
    }
}

#[test]
fn a_master_does_without_a_replica_that_stays_dead() {
    let mut net = filled(0, 3, 1);
    net.kill(3);
    restart(&mut net, 0, EMPTY);
    assert!((TIMEOUT - TICK..TIMEOUT + TICK * 4).contains(&until_resumed(&mut net)));
}

#[test]
fn a_master_does_not_give_up_on_its_replica_while_it_is_itself_cut_off() {
    let mut net = filled(0, 3, 1);
    net.configure(3, |settings| settings.no_failover = true);
    net.isolate(&[0]);
    restart(&mut net, 0, EMPTY);
    net.run(TIMEOUT * 4);
    net.heal();
    until_replaced_by(&mut net, 3);
}

#[test]
fn a_replica_with_another_shards_data_is_no_successor_even_after_a_restart() {
    for restarts in [false, true] {
        let mut net = filled(0, 3, 1);
        let master = net.id(1);
        net.hosts[3].replication_blocked = true;
        net.admin(3, |node, _| node.replicate(master.as_bytes(), true)).unwrap();
        net.run(TICK);
        if restarts {
            restart(&mut net, 3, data(1, 100));
        }
        restart(&mut net, 1, EMPTY);
        net.until("the master resumes", |net| net[1].serves(slot(8000)));
        assert_eq!((net.follows(3, 1), net[3].freshness()), (true, Freshness::Unrelated));
    }
}

#[test]
fn when_a_whole_shard_restarts_the_newer_file_wins_however_long_it_takes_to_load() {
    for (loaded, replaced) in
        [(EMPTY, true), (data(1, 99), true), (data(1, 100), false), (data(2, 5), false)]
    {
        let mut net = filled(0, 3, 1);
        restart(&mut net, 0, loaded);
        restart(&mut net, 3, data(1, 100));
        net.admin(3, |node, _| node.handle_data_position(None));
        net.run(TIMEOUT * 3);
        assert!(net[0].is_recovering());
        hold(&mut net, 3, data(1, 100));
        _ = if replaced { until_replaced_by(&mut net, 3) } else { until_resumed(&mut net) };
    }
}

#[test]
fn all_masters_can_give_way_at_once() {
    for_seeds(|seed| {
        let mut net = Network::formed(seed, 5, &[0, 1, 2, 3, 4]);
        (5..10).for_each(|host| hold(&mut net, host, data(1, 100)));
        (0..5).for_each(|host| restart(&mut net, host, EMPTY));
        let took = net.until("all do", |net| (0..5).all(|host| net.follows(host, host + 5)));
        assert!(took < TIMEOUT * 2, "{took:?}");
    });
}

#[test]
fn a_recovering_master_neither_answers_reads_nor_gives_its_slots_away() {
    let mut net = filled(0, 3, 1);
    restart(&mut net, 0, EMPTY);
    net.configure(0, |settings| settings.allow_reads_when_down = true);
    let read = RouteRequest {
        slot: slot(0),
        access: SlotAccess::Read,
        asking: false,
        readonly: false,
        tls: false,
    };
    assert_eq!(net[0].route(read, || KeyPresence::NotTheOne), Err(Redirect::Down));
    let other = net.id(1);
    let command = SetSlot::Node(other.as_bytes());
    let outcome = net.admin(0, |node, _| node.set_slot(slot(0), command, false));
    assert_eq!(outcome, Err(AdminError::Recovering(slot(0))));
}

#[test]
fn a_replica_that_has_restarted_with_the_most_data_is_awaited_and_leads() {
    let mut net = filled(0, 3, 2);
    lead(&mut net, 0, 1);
    net.kill(4);
    restart(&mut net, 0, data(1, 50));
    net.run(TIMEOUT / 2);
    net.start(4);
    net.admin(4, |node, _| node.handle_data_position(None));
    net.run(TIMEOUT * 2);
    hold(&mut net, 4, data(1, 150));
    until_replaced_by(&mut net, 4);
}

#[test]
fn after_both_restart_the_order_of_the_masters_streams_decides() {
    let unplaced = DataPosition { has_data: true, is_logged: true, ..EMPTY };
    let flushed = DataPosition { has_data: false, ..data(2, 120) };
    for (own, copy, is_replaced) in [
        (data(1, 100), data(2, 150), true),
        (data(1, 100), data(2, 100), false),
        (data(2, 120), data(1, 150), false),
        (data(2, 120), data(9, 150), false),
        (data(9, 100), data(2, 150), true),
        (flushed, data(1, 100), false),
        (unplaced, data(2, 0), true),
        (unplaced, data(1, 150), false),
    ] {
        for order in [[0, 3], [3, 0]] {
            println!("{own:?} against {copy:?}, started as {order:?}");
            let mut net = filled(0, 3, 1);
            lead(&mut net, 0, 2);
            net.admin(3, |node, _| node.save(Durability::PowerLoss));
            order.into_iter().for_each(|host| net.crash(host, network::Crash::Power));
            for host in order {
                net.start(host);
                hold(&mut net, host, if host == 0 { own } else { copy });
                net.run(TICK);
            }
            if is_replaced {
                until_replaced_by(&mut net, 3);
            } else {
                until_resumed(&mut net);
            }
        }
    }
}

#[test]
fn a_replica_in_the_latest_stream_leads_before_one_further_along_an_abandoned_stream() {
    let mut net = filled(0, 3, 2);
    lead(&mut net, 0, 2);
    restart(&mut net, 0, data(1, 50));
    hold(&mut net, 3, data(1, 900));
    hold(&mut net, 4, data(2, 120));
    until_replaced_by(&mut net, 4);
}

#[test]
fn a_replica_that_returns_late_still_leads_unless_the_master_has_taken_writes() {
    for (loaded, has_written) in [(EMPTY, false), (data(1, 50), false), (data(1, 50), true)] {
        let mut net = filled(0, 3, 1);
        net.kill(3);
        restart(&mut net, 0, loaded);
        until_resumed(&mut net);
        lead(&mut net, 0, 2);
        if has_written {
            hold(&mut net, 0, data(2, 60));
        }
        net.start(3);
        hold(&mut net, 3, data(1, 100));
        net.run(TIMEOUT);
        let expected = if has_written { (false, 60) } else { (true, 100) };
        assert_eq!((net.is_master(3), net.hosts[3].offset), expected);
    }
}

#[test]
fn a_replica_that_returns_late_with_nothing_new_causes_no_outage() {
    let mut net = filled(0, 3, 1);
    net.kill(3);
    restart(&mut net, 0, data(1, 100));
    until_resumed(&mut net);
    net.start(3);
    hold(&mut net, 3, data(1, 100));
    net.until("it syncs", |net| {
        assert!(net[0].serves(slot(0)));
        net[3].freshness() == Freshness::Live
    });
}

#[test]
fn a_former_master_leads_again_if_its_successor_loses_the_data_before_they_sync() {
    let mut net = filled(0, 3, 1);
    net.hosts[0].replication_blocked = true;
    net.admin(3, |node, now| node.fail_over(now, FailoverMode::Plain)).unwrap();
    net.until("they trade places", |net| net.follows(0, 3));
    net.run(TICK);
    restart(&mut net, 3, EMPTY);
    net.until("they trade back", |net| net.follows(3, 0));
}

#[test]
fn a_replica_that_returns_late_cannot_sync_before_the_masters_link_to_it_is_up() {
    for_seeds(|seed| {
        let mut net = filled(seed, 3, 1);
        net.kill(3);
        restart(&mut net, 0, data(1, 50));
        until_resumed(&mut net);
        lead(&mut net, 0, 2);
        net.run(TIMEOUT + TICK / 10 * (seed % 10) as u32);
        net.start(3);
        hold(&mut net, 3, data(1, 100));
        for _ in 0..500 {
            net.run(TICK / 100);
            let is_asking = !net.is_master(3) && net[3].has_verified_master();
            assert!(!(is_asking && net[0].accepts_sync()));
        }
        net.until("the replica leads", |net| net.follows(0, 3));
    });
}

#[test]
fn a_replica_that_has_reported_and_then_restarts_is_awaited_under_fast_failover() {
    let mut net = filled(0, 3, 1);
    restart(&mut net, 3, data(1, 100));
    net.admin(3, |node, _| node.handle_data_position(None));
    restart(&mut net, 0, data(1, 50));
    (0..4).for_each(|host| net.configure(host, |settings| settings.fast_failover = true));
    net.run(TIMEOUT * 2);
    net.kill(3);
    net.run(TIMEOUT / 3);
    assert!(net[0].is_recovering());
    net.start(3);
    hold(&mut net, 3, data(1, 100));
    until_replaced_by(&mut net, 3);
}

#[test]
fn a_file_of_the_first_release_that_was_synced_at_every_write_lacks_nothing() {
    let mut net = filled(0, 3, 1);
    net.kill(0);
    net.start(0);
    net.admin(0, |node, _| node.set_syncs_every_write(true));
    hold(&mut net, 0, DataPosition { has_data: true, is_logged: true, ..EMPTY });
    until_resumed(&mut net);
}

#[test]
fn data_in_no_stream_gives_way_to_a_late_replica_until_it_changes() {
    for has_changed in [false, true] {
        let mut net = filled(0, 3, 1);
        lead(&mut net, 0, 1);
        net.kill(3);
        restart(&mut net, 0, DataPosition { has_data: true, ..EMPTY });
        until_resumed(&mut net);
        net.admin(0, |node, _| node.handle_changes(has_changed.into()));
        lead(&mut net, 0, 2);
        net.start(3);
        hold(&mut net, 3, data(1, 100));
        net.run(TIMEOUT);
        assert_eq!(net.is_master(3), !has_changed);
    }
}
