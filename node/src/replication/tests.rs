use super::replica::DisconnectReason;
use super::*;
use crate::config::OutputLimit;
use crate::resp::Reply;

/// A server, its settings and its clock. Replicas are known by number.
struct Server {
    replication: Replication<u16>,
    config: Config,
    now: Instant,
}

fn address(port: u16) -> ReplicaOf {
    ReplicaOf { host: "127.0.0.1".into(), port }
}

impl Server {
    fn master() -> Self {
        Self { replication: Replication::new(None), config: Config::default(), now: Instant::now() }
    }

    fn replica_at(position: ReplicationPosition) -> Self {
        let mut server = Self::master();
        server.replication.follow(address(9));
        server.replication.handle_snapshot_arrived();
        server.replication.handle_synced(Resync::Full(position), server.now);
        server
    }

    /// A master whose replica 1 is online at offset 0.
    fn with_replica() -> Self {
        let mut server = Self::master();
        server.psync(1, None);
        let transfer = server.begin_transfer();
        server.replication.replicas.finish_transfer(transfer, Framing::Length(0));
        server.sent_to(1);
        server
    }

    fn position(&self) -> ReplicationPosition {
        self.replication.history().position()
    }

    fn psync(&mut self, port: u16, from: Option<ReplicationPosition>) -> bool {
        let options = ReplconfOptions {
            port,
            reads_marks: true,
            follows_branches: true,
            ..Default::default()
        };
        let replica = Replica::new(port, options, "127.0.0.1".into(), self.now);
        self.replication.admit(replica, SyncRequest::Psync(from), &mut SyncCounts::default())
    }

    fn begin_transfer(&mut self) -> TransferId {
        let later = self.now + self.config.repl_diskless_sync_delay;
        let kind = self.replication.replicas.due_snapshot(&self.config, later).unwrap();
        let position = self.position();
        self.replication.replicas.begin_transfer(kind, position, &self.config)
    }

    fn sent_to(&mut self, port: u16) -> String {
        let mut out = Reply::default();
        let (replicas, history) = self.replication.feed();
        replicas.get_mut(port).unwrap().fill(&mut out, history, self.now);
        String::from_utf8_lossy(out.pending()).into_owned()
    }

    fn ack(&mut self, port: u16, offset: u64) {
        self.replication.replicas.get_mut(port).unwrap().handle_ack(offset, self.now);
    }

    fn pass(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.replication.tick(&self.config, self.replication.failover.is_some(), self.now);
    }

    fn disconnected(&mut self) -> Option<(u16, DisconnectReason)> {
        self.replication.replicas.poll_disconnect().map(|(replica, why)| (replica.client, why))
    }
}

#[test]
fn writes_during_a_diskless_sync_follow_the_first_ack() {
    let mut master = Server::master();
    assert!(!master.psync(1, None));
    master.replication.append(b"before");
    let (transfer, framing) = (master.begin_transfer(), Framing::Mark([b'm'; 40]));
    master.replication.append(b"during");
    master.replication.replicas.handle_transfer_bytes(transfer, b"<snapshot>", master.now);
    master.replication.replicas.finish_transfer(transfer, framing);
    let (id, mark) = (master.position().id, "m".repeat(40));
    assert_eq!(master.sent_to(1), format!("+FULLRESYNC {id} 6\r\n<snapshot>{mark}"));
    assert_eq!(master.replication.replicas.count_at(0), 0);

    master.ack(1, 6);
    assert_eq!(master.sent_to(1), "during");
    assert_eq!([6, 7].map(|offset| master.replication.replicas.count_at(offset)), [1, 0]);
}

#[test]
fn a_diskless_sync_waits_for_more_replicas_and_keeps_the_first_alive() {
    let mut master = Server::master();
    master.config.repl_diskless_sync_max_replicas = 2;
    master.psync(1, None);
    master.pass(1);
    assert_eq!(master.sent_to(1), "\n");
    assert_eq!(master.replication.replicas.due_snapshot(&master.config, master.now), None);
    master.psync(2, None);
    assert!(master.replication.replicas.due_snapshot(&master.config, master.now).is_some());
}

#[test]
fn of_two_replicas_that_share_a_snapshot_only_the_stalled_one_is_disconnected() {
    let mut master = Server::master();
    master.psync(1, None);
    master.psync(2, None);
    let transfer = master.begin_transfer();
    master.replication.replicas.handle_transfer_bytes(transfer, &[0; 1 << 20], master.now);
    master.sent_to(1);
    assert_eq!(master.replication.replicas.is_ready_for(transfer), Some(false));
    master.pass(61);
    assert_eq!(
        [master.disconnected(), master.disconnected()],
        [Some((2, DisconnectReason::Stalled)), None]
    );
    assert_eq!(master.replication.replicas.is_ready_for(transfer), Some(true));
}

#[test]
fn the_backlog_stretches_for_a_slow_replica_up_to_its_limit() {
    let mut master = Server::with_replica();
    master.config.repl_backlog_size = 1 << 16;
    master.config.client_output_buffer_limit.replica =
        OutputLimit { hard: 0, soft: 1 << 18, soft_for: Duration::from_secs(5) };
    let start = master.position();
    master.replication.append(&vec![0; 1 << 19]);
    master.pass(0);
    master.pass(5);
    assert_eq!(master.disconnected(), None);
    assert!(master.replication.history().can_continue_from(start));

    master.pass(1);
    assert_eq!(master.disconnected(), Some((1, DisconnectReason::TooFarBehind)));
    master.pass(0);
    assert_eq!(master.replication.history().backlog().unwrap().held(), 1 << 16);
}

#[test]
fn a_silent_replica_is_pinged_then_stops_counting_then_is_disconnected() {
    let mut master = Server::with_replica();
    let good = |master: &Server| {
        master.replication.replicas.count_within(Duration::from_secs(10), master.now)
    };
    master.pass(0);
    master.pass(10);
    assert_eq!((master.sent_to(1).as_bytes(), good(&master)), (PING, 1));
    master.pass(1);
    assert_eq!(good(&master), 0);
    master.pass(50);
    assert_eq!(master.disconnected(), Some((1, DisconnectReason::Silent)));
}

#[test]
fn a_freed_backlog_takes_its_id_with_it() {
    let mut master = Server::with_replica();
    let left_at = master.position();
    master.replication.replicas.remove(1);
    master.pass(0);
    master.pass(3601);
    assert!(!master.replication.records_writes());
    master.psync(2, None);
    assert!(!master.psync(1, Some(left_at)));
}

#[test]
fn a_promoted_replica_lets_its_siblings_continue_under_a_new_id() {
    let shared = ReplicationPosition { id: ReplicationId::random(), offset: 100 };
    let mut server = Server::replica_at(shared);
    assert!(server.psync(1, Some(shared)));
    server.replication.append(b"old");
    server.replication.promote();
    server.replication.append(b"new");
    assert_eq!(server.disconnected(), Some((1, DisconnectReason::HistoryChanged)));

    assert!(server.psync(2, Some(shared)));
    assert_eq!(server.sent_to(2), format!("+CONTINUE {}\r\noldnew", server.position().id));
    assert!(!server.psync(3, Some(ReplicationPosition { offset: 104, ..shared })));
}

#[test]
fn a_replica_is_unsynced_only_once_its_data_is_discarded() {
    let position = ReplicationPosition { id: ReplicationId::random(), offset: 100 };
    let Server { mut replication, now, .. } = Server::replica_at(position);
    replication.handle_link_down(now);
    assert!(!replication.upstream_mut().unwrap().poll_connect(now));
    replication.follow(address(10));
    assert!(replication.upstream_mut().unwrap().poll_connect(now));
    replication.upstream_mut().unwrap().handle_download(5, None);
    assert!(replication.has_synced());
    assert_eq!(replication.history().recorded_position(), Some(position));

    replication.handle_snapshot_arrived();
    assert!(!replication.has_synced());
    assert_eq!(replication.history().recorded_position(), None);
}

#[test]
fn a_failover_waits_for_the_last_write_and_is_undone_if_the_replica_refuses() {
    let mut master = Server::with_replica();
    master.replication.append(b"write");
    master.replication.failover =
        Some(Failover::WaitingForSync { target: None, deadline: None, force: false });
    master.ack(1, 4);
    master.pass(20);
    assert!(!master.replication.is_replica());
    master.ack(1, 5);
    master.pass(0);
    assert_eq!(master.replication.upstream().map(Upstream::master), Some(&address(1)));

    master.replication.handle_link_down(master.now);
    assert!(!master.replication.is_replica() && master.replication.failover.is_none());
}

#[test]
fn at_its_deadline_only_a_forced_failover_goes_on() {
    for force in [false, true] {
        let mut master = Server::with_replica();
        let (target, deadline) = (Some(address(1)), Some(master.now + Duration::from_secs(1)));
        master.replication.failover = Some(Failover::WaitingForSync { target, deadline, force });
        master.pass(1);
        assert_eq!(master.replication.failover, force.then_some(Failover::HandingOver));
    }
}
