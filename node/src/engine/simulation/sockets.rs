//! A node's connections on the simulated network: what the server is to a real node.

use std::collections::BTreeMap;
use std::io;
use std::mem::take;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use super::client::Answer;
use super::network::{BUS_PORT, CLIENT_PORT, HostId, Segment, SocketId, host_at, ip_of};
use super::time::{MS, Micros, SECOND};
use super::world::{Bug, World};
use crate::cluster::{Cluster, Durability, EncodedPacket, LinkId, Time};
use crate::config::Config;
use crate::engine::clients::{Client, ClientFlags, ClientId, ClientKind, Clients};
use crate::engine::cluster::{Bus, MigrateOutcome, MigrateRequest, MigrateStage};
use crate::engine::migration::{ExportDial, ExportEvent, ExportPayload};
use crate::engine::persistence::LoadError;
use crate::engine::replication::{DialRequest, ReplicationIo, SyncAttempt, SyncProgress};
use crate::engine::{Batch, Inbox, Io, Node, Release, ServerHooks};
use crate::migration::rebuild::Sink;
use crate::task::Waker;

const CONNECT_TIMEOUT: Micros = 5 * SECOND;

#[derive(Default)]
pub struct Sockets {
    clients: BTreeMap<ClientId, ClientSocket>,
    /// Connections to the client port that the node has yet to accept.
    unaccepted: Vec<ClientSocket>,
    links: BTreeMap<LinkId, SocketId>,
    /// What has arrived on the bus and has yet to be read.
    packets: Vec<(SocketId, Segment)>,
    dial: Option<MasterSocket>,
    exports: Vec<ExportSocket>,
    batch: Batch,
    /// Another turn is needed, though nothing more arrives.
    pub has_work: bool,
}

struct ClientSocket {
    socket: SocketId,
    inbox: Inbox,
    has_spoken: bool,
    has_ended: bool,
}

struct MasterSocket {
    socket: SocketId,
    attempt: SyncAttempt,
    /// What has come after the attempt's end, and whether the connection has closed since.
    stream: Option<(Vec<u8>, bool)>,
    progress: Option<SyncProgress>,
    timeout: Micros,
    deadline: Micros,
}

struct ExportSocket {
    socket: SocketId,
    dial: ExportDial,
    unread: Vec<u8>,
    /// Until it is connected.
    deadline: Option<Micros>,
}

/// A node's sockets, with the world that they lead to.
pub struct HostIo<'a> {
    pub world: &'a mut World,
    pub host: HostId,
    pub sockets: &'a mut Sockets,
}

impl Sockets {
    /// The connection to the master, at whatever stage it is.
    pub fn to_master(&self, node: &Node) -> Option<SocketId> {
        let adopted = node.links.master().and_then(|id| self.clients.get(&id));
        adopted.map(|it| it.socket).or(self.dial.as_ref().map(|dial| dial.socket))
    }
}

impl HostIo<'_> {
    /// Hands what has arrived to whoever has each socket.
    pub fn poll(&mut self) {
        let Sockets { clients, unaccepted, packets, dial, exports, .. } = &mut *self.sockets;
        let network = &mut self.world.network;
        for (socket, segment) in network.receive(self.host) {
            let mut all = clients.values_mut().chain(unaccepted.iter_mut());
            if let Some(client) = all.find(|it| it.socket == socket) {
                client.handle(segment);
            } else if let Some(dial) = dial.as_mut().filter(|it| it.socket == socket) {
                dial.deadline = network.now + dial.timeout;
                dial.handle(segment);
                network.write(socket, &dial.attempt.take_unsent());
            } else if let Some(export) = exports.iter_mut().find(|it| it.socket == socket) {
                export.handle(segment);
            } else if network.socket(socket).accepted_on == Some(CLIENT_PORT) {
                unaccepted.push(ClientSocket::new(socket));
            } else {
                packets.push((socket, segment));
            }
        }
        self.sockets.has_work = false;
    }

    fn write(&mut self, socket: SocketId, bytes: &[u8]) {
        if self.world.survives_output(self.host) {
            self.world.network.write(socket, bytes);
        }
    }

    fn client_on(&self, socket: SocketId) -> Client {
        let mut client = Client::default();
        let remote = self.world.network.socket(socket).remote;
        client.peer_address = SocketAddr::new(ip_of(remote), socket as u16).to_string();
        client
    }

    /// Does what the export threads of the server do.
    fn run_exports(&mut self) {
        for mut export in take(&mut self.sockets.exports) {
            if export.deadline.take_if(|at| *at < self.world.network.now).is_some() {
                export.report(ExportEvent::Lost("the target cannot be reached".into()));
            }
            let mut encoded = Encoded::default();
            for queued in export.dial.parcels.try_iter() {
                let is_snapshot = matches!(queued.load, ExportPayload::Entries(_));
                self.sockets.has_work |= is_snapshot;
                if is_snapshot || self.world.bug != Some(Bug::ExportDropsWrites) {
                    queued.load.encode(&mut encoded).unwrap();
                } else {
                    encoded.keep_only_import_commands(&queued.load);
                }
            }
            export.dial.gauge.copied.fetch_add(encoded.copied, Relaxed);
            if export.dial.gauge.is_closed.load(Relaxed) {
                self.world.network.close(export.socket);
                continue;
            }
            if !encoded.bytes.is_empty() {
                self.write(export.socket, &encoded.bytes);
            }
            self.sockets.exports.push(export);
        }
    }
}

impl ClientSocket {
    fn new(socket: SocketId) -> ClientSocket {
        ClientSocket { socket, inbox: Inbox::default(), has_spoken: false, has_ended: false }
    }

    fn handle(&mut self, segment: Segment) {
        match segment {
            Segment::Data(bytes) => {
                self.inbox.input.room().extend_from_slice(&bytes);
                (self.inbox.has_requests, self.has_spoken) = (true, true);
            }
            Segment::Open => {}
            Segment::Closed | Segment::Refused => self.has_ended = true,
        }
    }
}

impl MasterSocket {
    fn handle(&mut self, segment: Segment) {
        match (segment, &mut self.stream) {
            (Segment::Open, _) => {}
            (Segment::Data(bytes), Some((stream, _))) => stream.extend_from_slice(&bytes),
            (_, Some((_, has_ended))) => *has_ended = true,
            (Segment::Data(bytes), None) => {
                let progress = self.attempt.handle_bytes(&bytes);
                self.stream = matches!(progress, SyncProgress::Ended(_)).then(Default::default);
                self.progress = Some(progress);
            }
            (Segment::Closed | Segment::Refused, None) => self.fail(io::ErrorKind::ConnectionReset),
        }
    }

    fn fail(&mut self, cause: io::ErrorKind) {
        self.progress = Some(SyncProgress::Ended(Err(io::Error::from(cause).into())));
        self.stream = Some((Vec::new(), true));
    }
}

impl ExportSocket {
    fn handle(&mut self, segment: Segment) {
        self.deadline = None;
        match segment {
            Segment::Open => {}
            Segment::Data(bytes) => self.unread.extend_from_slice(&bytes),
            Segment::Closed | Segment::Refused => {
                self.report(ExportEvent::Lost("the link has closed".into()));
            }
        }
        while let Some(end) = memchr::memchr(b'\n', &self.unread) {
            let line: Vec<_> = self.unread.drain(..=end).collect();
            ExportDial::interpret(&line).into_iter().for_each(|event| self.report(event));
        }
    }

    fn report(&self, event: ExportEvent) {
        // The export may have ended.
        let _ = self.dial.reports.send(event);
    }
}

#[derive(Default)]
struct Encoded {
    bytes: Vec<u8>,
    copied: u64,
}

impl Encoded {
    fn keep_only_import_commands(&mut self, payload: &ExportPayload) {
        if matches!(payload, ExportPayload::Commands(it) if it.to_ascii_uppercase().windows(11).any(|word| word == b"IMPORTSLOTS"))
        {
            payload.encode(self).unwrap();
        }
    }
}

impl Sink for Encoded {
    fn command(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    fn account(&mut self, bytes: usize) {
        self.copied += bytes as u64;
    }
}

impl Io for HostIo<'_> {
    type Error = LoadError;
    type Bus = Self;

    fn bus(&mut self) -> Option<&mut Self> {
        Some(self)
    }

    fn serve(&mut self, node: &mut Node, running: Option<ClientId>) {
        for accepted in take(&mut self.sockets.unaccepted) {
            let client = self.client_on(accepted.socket);
            node.admit_connection(&client).expect("the node takes every client");
            self.sockets.clients.insert(node.connect(client), accepted);
        }
        let mut batch = take(&mut self.sockets.batch);
        for (&id, client) in self.sockets.clients.iter_mut().filter(|it| running != Some(*it.0)) {
            if client.has_ended {
                node.clients.touch(id).flags.insert(ClientFlags::HUNG_UP);
            }
            if client.inbox.has_requests && node.clients[id].is_runnable() {
                batch.gather(id, &mut client.inbox, node);
            }
        }
        batch.execute(self, node);
        self.sockets.batch = batch;
        let has_replies = |_: &mut _| {
            node.clients.iter().any(|(_, it)| it.last_write.offset > 0 && !it.out.is_empty())
        };
        if let Some(interruption) = self.world.hosts[self.host].interruption.take_if(has_replies) {
            self.world.wait_within_turn(self.host, interruption);
        }
    }

    fn inbox(&mut self, id: ClientId) -> Option<&mut Inbox> {
        self.sockets.clients.get_mut(&id).map(|client| &mut client.inbox)
    }

    fn send(&mut self, node: &mut Node, _: Release) {
        self.run_exports();
        while let Some(id) = node.clients.pop_touched() {
            let (socket, client) = (self.sockets.clients[&id].socket, &mut node.clients[id]);
            let is_killed = client.flags.contains(ClientFlags::KILLED);
            if !is_killed && !client.out.is_empty() {
                let mut bytes = client.out.pending().to_vec();
                client.out.advance(bytes.len());
                if client.kind == ClientKind::Replica
                    && self.world.bug == Some(Bug::StreamIsGarbled)
                {
                    memchr::memmem::find(&bytes, b"RPUSH")
                        .into_iter()
                        .for_each(|at| bytes[at] = b'L');
                }
                self.write(socket, &bytes);
            }
            let ClientSocket { inbox, has_ended, .. } = &self.sockets.clients[&id];
            if client.is_runnable() && inbox.has_requests {
                self.sockets.has_work = true;
            } else if is_killed || *has_ended || client.flags.contains(ClientFlags::CLOSING) {
                if self.world.survives_output(self.host) {
                    self.world.network.close(socket);
                }
                self.sockets.clients.remove(&id);
                node.disconnect(id);
            }
        }
    }

    fn open_export(&mut self, dial: ExportDial, _: &Waker) {
        let network = &mut self.world.network;
        let target = host_at(&dial.address.ip().to_string()).unwrap();
        let socket = network.connect(self.host, target, CLIENT_PORT);
        let deadline = Some(network.now + CONNECT_TIMEOUT);
        self.sockets.exports.push(ExportSocket { socket, dial, unread: Vec::new(), deadline });
    }

    fn tick(&mut self, _: &mut Node) {}
}

impl ReplicationIo for HostIo<'_> {
    fn dial_master(&mut self, request: DialRequest, _: &Waker) -> io::Result<()> {
        let is_allowed = !self.world.hosts[self.host].is_off_the_stream;
        let master = host_at(&request.master.host).filter(|_| is_allowed);
        let network = &mut self.world.network;
        let socket =
            network.connect(self.host, master.ok_or(io::ErrorKind::HostUnreachable)?, CLIENT_PORT);
        let timeout = request.timeout.as_micros() as Micros;
        let deadline = network.now + timeout.min(CONNECT_TIMEOUT);
        let attempt = SyncAttempt::new(request);
        self.sockets.dial =
            Some(MasterSocket { socket, attempt, stream: None, progress: None, timeout, deadline });
        Ok(())
    }

    fn poll_dial(&mut self) -> SyncProgress {
        let Some(dial) = &mut self.sockets.dial else { return SyncProgress::Connecting };
        if dial.stream.is_none() && dial.deadline < self.world.network.now {
            dial.fail(io::ErrorKind::TimedOut);
        }
        dial.progress.take().unwrap_or(SyncProgress::Connecting)
    }

    fn hang_up_on_master(&mut self) {
        if let Some(dial) = self.sockets.dial.take() {
            self.world.network.close(dial.socket);
        }
    }

    fn keep_master_waiting(&mut self) {
        if let Some(socket) = self.sockets.dial.as_ref().map(|dial| dial.socket) {
            self.write(socket, b"\n");
        }
    }

    fn adopt_master(&mut self, clients: &mut Clients, now_ms: i64) -> io::Result<ClientId> {
        let MasterSocket { socket, attempt, stream, .. } = self.sockets.dial.take().unwrap();
        let ((stream, has_ended), mut adopted) = (stream.unwrap(), ClientSocket::new(socket));
        adopted.handle(Segment::Data([attempt.into_unread(), stream].concat().into()));
        (adopted.has_ended, self.sockets.has_work) = (has_ended, true);
        let id = clients.connect(self.client_on(socket), now_ms);
        self.sockets.clients.insert(id, adopted);
        Ok(id)
    }

    fn dials_with_tls(&self) -> bool {
        false
    }

    fn has_spoken(&mut self, id: ClientId) -> bool {
        self.sockets.clients.get_mut(&id).is_some_and(|client| take(&mut client.has_spoken))
    }

    fn can_send(&mut self, _: ClientId) -> bool {
        true
    }

    fn delay_small_sends(&mut self, _: ClientId, _: bool) {}
}

impl Bus for HostIo<'_> {
    type Error = LoadError;

    fn has_input(&self) -> bool {
        !self.sockets.packets.is_empty()
    }

    fn receive(&mut self, now: Time, cluster: &mut Cluster, _: &Config) {
        let mut accepted = Vec::new();
        for (socket, segment) in take(&mut self.sockets.packets) {
            // As on a real socket, what a new link holds is read in the turn after its accept.
            if accepted.contains(&socket) {
                self.sockets.packets.push((socket, segment));
                self.sockets.has_work = true;
                continue;
            }
            let link = self.sockets.links.iter().find(|it| *it.1 == socket).map(|it| *it.0);
            let (ends, own_ip) = (self.world.network.socket(socket), ip_of(self.host));
            match (link, segment) {
                (None, Segment::Open) if ends.accepted_on == Some(BUS_PORT) => {
                    let link = cluster.handle_accepted(now, ip_of(ends.remote), own_ip);
                    self.sockets.links.insert(link, socket);
                    accepted.push(socket);
                }
                (None, _) => {}
                (Some(link), Segment::Open) => cluster.handle_connected(now, link, own_ip),
                (Some(link), Segment::Data(packet)) => {
                    cluster.handle_packet(now, link, &packet).unwrap()
                }
                (Some(link), Segment::Refused) => {
                    cluster.handle_refused(now, link);
                    self.close(link);
                }
                (Some(link), Segment::Closed) => {
                    cluster.handle_closed(link);
                    self.close(link);
                }
            }
        }
    }

    fn connect(&mut self, _: Time, link: LinkId, address: SocketAddr, _: &mut Cluster) {
        let peer = host_at(&address.ip().to_string()).unwrap();
        self.sockets.links.insert(link, self.world.network.connect(self.host, peer, BUS_PORT));
    }

    fn enqueue(&mut self, link: LinkId, packet: EncodedPacket, _: bool, _: usize, _: &mut Cluster) {
        if let Some(&socket) = self.sockets.links.get(&link)
            && self.world.survives_output(self.host)
        {
            self.world.network.send(socket, packet);
        }
    }

    fn send(&mut self, _: Time, _: &mut Cluster) {}

    fn close(&mut self, link: LinkId) {
        if let Some(socket) = self.sockets.links.remove(&link) {
            self.world.network.close(socket);
        }
    }

    fn save(&mut self, text: &str, durability: Durability) -> Result<(), LoadError> {
        if self.world.survives_output(self.host) {
            self.world.hosts[self.host].disk.save_nodes_conf(text, durability);
        }
        Ok(())
    }

    /// The server replaces nodes.conf in the background, which syncs it.
    fn tick(&mut self) -> Result<(), LoadError> {
        if self.world.rng.bool() && self.world.survives_output(self.host) {
            self.world.hosts[self.host].disk.sync_nodes_conf();
        }
        Ok(())
    }
}

impl ServerHooks for HostIo<'_> {
    fn serve_others(&mut self, node: &mut Node, running: ClientId) {
        node.turn_within_script(self, running);
    }

    /// The rest of the world goes on while MIGRATE holds this node's turn.
    fn ship(&mut self, _: &mut Node, request: &MigrateRequest) -> MigrateOutcome {
        let target = host_at(str::from_utf8(request.host).unwrap()).unwrap();
        let commands = [request.preparation.concat(), request.commands.concat()].concat();
        let count = request.preparation.len() + request.commands.len();
        let timeout = request.timeout.as_millis() as Micros * MS;
        let answers = self
            .world
            .wait_within_turn(self.host, |world| world.exchange(target, &commands, count, timeout));
        let refusal = answers.iter().find_map(|it| it.error().map(String::from));
        let broken = (answers.len() < count).then_some(MigrateStage::Reading);
        let accepted = answers.iter().skip(request.preparation.len()).map(Answer::is_ok).collect();
        MigrateOutcome { accepted, refusal, broken }
    }
}
