//! Connections between machines, as TCP gives them: in order and whole, or not at all.

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use fastrand::Rng;

use super::time::{MS, Micros};

pub type HostId = usize;
pub type SocketId = usize;

/// The machine of the clients and the administrator, which nothing cuts off.
pub const OUTSIDE: HostId = 0;

pub const CLIENT_PORT: u16 = 7000;
pub const BUS_PORT: u16 = 17000;

/// How long a lost packet takes to be sent again.
const RETRANSMISSION: Micros = 200 * MS;

pub fn ip_of(host: HostId) -> IpAddr {
    Ipv4Addr::new(127, 1, 0, host as u8 + 1).into()
}

pub fn host_at(ip: &str) -> Option<HostId> {
    ip.parse::<Ipv4Addr>().ok()?.octets()[3].checked_sub(1).map(usize::from)
}

#[derive(Clone, Debug)]
pub enum Segment {
    /// The connection is established.
    Open,
    Data(Arc<Vec<u8>>),
    Closed,
    Refused,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Power {
    /// A process listens, though it may be frozen.
    Listening,
    #[default]
    On,
    Off,
}

#[derive(Clone, Copy, Debug)]
pub struct Weather {
    pub max_latency: Micros,
    pub loss_percent: u8,
    pub resets_per_mille: u16,
}

impl Weather {
    pub const CALM: Weather = Weather { max_latency: 2 * MS, loss_percent: 0, resets_per_mille: 0 };
}

pub struct Socket {
    pub host: HostId,
    pub remote: HostId,
    /// The port that it was accepted on, unless it has been dialled.
    pub accepted_on: Option<u16>,
    peer: Option<SocketId>,
    is_closed: bool,
    arriving: VecDeque<(Micros, Segment)>,
}

#[derive(Default)]
struct Machine {
    power: Power,
    sockets: BTreeSet<SocketId>,
    /// No segment is due before this.
    next_arrival: Micros,
    /// The sockets that have sent to it while it was off, and try again until it is on.
    retrying: Vec<SocketId>,
}

pub struct Network {
    pub now: Micros,
    pub weather: Weather,
    /// A digest of all that has been sent, and when.
    pub trace: u64,
    rng: Rng,
    sockets: Vec<Socket>,
    machines: Vec<Machine>,
    /// From the first to the second, segments wait.
    cuts: BTreeSet<(HostId, HostId)>,
}

impl Network {
    pub fn new(rng: Rng) -> Network {
        let (sockets, machines, cuts) = Default::default();
        Network { now: 0, weather: Weather::CALM, trace: 0, rng, sockets, machines, cuts }
    }

    pub fn add_machine(&mut self) -> HostId {
        self.machines.push(Machine::default());
        self.machines.len() - 1
    }

    pub fn socket(&self, id: SocketId) -> &Socket {
        &self.sockets[id]
    }

    /// The socket gets [`Segment::Open`] or [`Segment::Refused`], or nothing from a dead machine.
    pub fn connect(&mut self, host: HostId, remote: HostId, port: u16) -> SocketId {
        let own = self.add_socket(host, remote, None);
        let (there, back) = (self.delay(), self.delay());
        match self.machines[remote].power {
            Power::Listening => {
                let theirs = self.add_socket(remote, host, Some(port));
                (self.sockets[own].peer, self.sockets[theirs].peer) = (Some(theirs), Some(own));
                self.push(theirs, there, Segment::Open);
                self.push(own, there + back, Segment::Open);
            }
            Power::On => self.push(own, there + back, Segment::Refused),
            Power::Off => self.machines[remote].retrying.push(own),
        }
        own
    }

    /// Sends bytes of a stream, which may arrive in two pieces.
    pub fn write(&mut self, id: SocketId, bytes: &[u8]) {
        let cut = if self.rng.u8(..8) == 0 { self.rng.usize(..=bytes.len()) } else { 0 };
        for piece in [&bytes[..cut], &bytes[cut..]].into_iter().filter(|it| !it.is_empty()) {
            self.send(id, Arc::new(piece.to_vec()));
        }
    }

    pub fn send(&mut self, id: SocketId, bytes: Arc<Vec<u8>>) {
        let Socket { remote, peer: Some(peer), is_closed: false, .. } = self.sockets[id] else {
            return;
        };
        self.trace = self.trace.wrapping_mul(31).wrapping_add(self.now ^ bytes.len() as u64);
        let delay = self.delay();
        if self.sockets[peer].is_closed {
            match self.machines[remote].power {
                Power::Off => self.machines[remote].retrying.push(id),
                _ => self.push(id, 2 * delay, Segment::Closed),
            }
        } else if self.rng.u16(..1000) < self.weather.resets_per_mille {
            self.reset(id);
        } else {
            self.push(peer, delay, Segment::Data(bytes));
        }
    }

    /// Breaks a connection under both of its ends.
    pub fn reset(&mut self, id: SocketId) {
        let delay = self.delay();
        if let Some(peer) = self.sockets[id].peer.take() {
            self.sockets[peer].peer = None;
            self.push(peer, delay, Segment::Closed);
        }
        self.push(id, delay, Segment::Closed);
    }

    pub fn close(&mut self, id: SocketId) {
        if let Socket { peer: Some(peer), is_closed: false, .. } = self.sockets[id] {
            let delay = self.delay();
            self.push(peer, delay, Segment::Closed);
        }
        self.forget(id);
    }

    /// With the power on, peers hear that a process's sockets have closed. With it off they do not.
    pub fn set_power(&mut self, host: HostId, power: Power) {
        self.machines[host].power = power;
        if power != Power::Off {
            for id in std::mem::take(&mut self.machines[host].retrying) {
                let delay = self.rng.u64(..5 * RETRANSMISSION);
                self.push(id, delay, Segment::Closed);
            }
        }
        for id in self.machines[host].sockets.clone() {
            match power {
                Power::Listening => {}
                Power::On => self.close(id),
                Power::Off => self.forget(id),
            }
        }
    }

    pub fn cut(&mut self, from: HostId, to: HostId) {
        self.cuts.insert((from, to));
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
        self.machines.iter_mut().for_each(|machine| machine.next_arrival = 0);
    }

    pub fn next_arrival(&self, host: HostId) -> Micros {
        self.machines[host].next_arrival
    }

    /// Takes all that has arrived at a machine.
    pub fn receive(&mut self, host: HostId) -> Vec<(SocketId, Segment)> {
        let (machine, mut arrived) = (&mut self.machines[host], Vec::new());
        if machine.next_arrival > self.now {
            return arrived;
        }
        machine.next_arrival = Micros::MAX;
        for &id in &machine.sockets {
            let socket = &mut self.sockets[id];
            if socket.arriving.is_empty() || self.cuts.contains(&(socket.remote, host)) {
                continue;
            }
            while let Some((_, segment)) = socket.arriving.pop_front_if(|it| it.0 <= self.now) {
                arrived.push((id, segment));
            }
            let next = socket.arriving.front().map_or(Micros::MAX, |it| it.0);
            machine.next_arrival = machine.next_arrival.min(next);
        }
        arrived
    }

    fn add_socket(&mut self, host: HostId, remote: HostId, accepted_on: Option<u16>) -> SocketId {
        let (id, arriving) = (self.sockets.len(), VecDeque::new());
        self.sockets.push(Socket {
            host,
            remote,
            accepted_on,
            peer: None,
            is_closed: false,
            arriving,
        });
        self.machines[host].sockets.insert(id);
        id
    }

    fn forget(&mut self, id: SocketId) {
        let socket = &mut self.sockets[id];
        let (machine, unread) =
            (&mut self.machines[socket.host], std::mem::take(&mut socket.arriving));
        socket.is_closed = true;
        machine.sockets.remove(&id);
        machine
            .retrying
            .extend(socket.peer.filter(|_| machine.power == Power::Off && !unread.is_empty()));
    }

    fn push(&mut self, id: SocketId, delay: Micros, segment: Segment) {
        let socket = &mut self.sockets[id];
        if !socket.is_closed {
            let due = socket.arriving.back().map_or(0, |it| it.0).max(self.now + delay);
            socket.arriving.push_back((due, segment));
            let machine = &mut self.machines[socket.host];
            machine.next_arrival = machine.next_arrival.min(due);
        }
    }

    fn delay(&mut self) -> Micros {
        let mut delay = self.rng.u64(MS / 10..=self.weather.max_latency);
        while self.rng.u8(..100) < self.weather.loss_percent {
            delay += RETRANSMISSION;
        }
        delay
    }
}
