//! Clients that write and read all the time, follow redirections, and note what they are told.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use super::client::{Answer, Connection, encoded};
use super::history::{Fate, WriteHistory, WriteId};
use super::network::{HostId, Network, Segment, SocketId, host_at};
use super::time::{MS, Micros};
use crate::slot::Slot;

/// The hash tags in use, and so the slots that have keys.
pub const TAGS: [&str; 8] = ["a", "b", "c", "d", "e", "f", "g", "h"];

const MAX_UNANSWERED: usize = 40;
const WAIT_MS: u64 = 100;

/// Which acknowledgements the manual stands by, under the faults of the moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    All,
    Confirmed,
    /// Those, and all that this host gives, as it has been replaced before it gives them.
    ConfirmedOrFrom(HostId),
    Nothing,
}

enum Request {
    Write {
        ids: Vec<WriteId>,
        commands: Vec<String>,
    },
    /// A reply that says nothing of what has been executed.
    Ignored,
    /// With how many must confirm, and the writes before it that have been acknowledged.
    Wait {
        replicas: usize,
    },
    Read {
        key: String,
        promises: usize,
    },
}

struct Session {
    connection: Connection,
    unanswered: VecDeque<Request>,
    /// Acknowledged since the last WAIT.
    acknowledged: Vec<WriteId>,
}

pub struct Workload {
    pub history: WriteHistory,
    pub promise: Promise,
    /// The hosts that clients try, and how many servers follow each while it is a master.
    pub followers: BTreeMap<HostId, usize>,
    /// By host, and by whether the session asks WAIT, which holds up all behind it.
    sessions: BTreeMap<(HostId, bool), Session>,
    routes: BTreeMap<Slot, HostId>,
    next_request: Micros,
    rng: Rng,
}

impl Workload {
    pub fn new(rng: Rng) -> Workload {
        let (history, followers, sessions, routes) = Default::default();
        let (promise, next_request) = (Promise::All, Micros::MAX);
        Workload { history, promise, followers, sessions, routes, next_request, rng }
    }

    pub fn next_request(&self) -> Micros {
        self.next_request
    }

    pub fn resume(&mut self, now: Micros) {
        self.next_request = now;
    }

    pub fn pause(&mut self) {
        self.next_request = Micros::MAX;
    }

    pub fn is_idle(&self) -> bool {
        self.sessions.values().all(|session| session.unanswered.is_empty())
    }

    /// Gives up on the replies that are due from a host, whose writes stay open.
    pub fn hang_up(&mut self, network: &mut Network, host: HostId) {
        for (_, session) in self.sessions.extract_if(.., |key, _| key.0 == host) {
            network.close(session.connection.socket);
        }
    }

    pub fn advance(&mut self, network: &mut Network) {
        if self.next_request > network.now {
            return;
        }
        // Requests come in bursts, so that some fall within any step of a protocol.
        let longest = if self.rng.u8(..8) == 0 { 200 * MS } else { 8 * MS };
        self.next_request = network.now + self.rng.u64(1..longest);
        let tag = TAGS[self.rng.usize(..TAGS.len())];
        let routed = self.routes.get(&Slot::of(tag.as_bytes())).filter(|_| self.rng.u8(..10) > 0);
        let routed = routed.filter(|host| self.followers.contains_key(host));
        let Some(&host) = routed.or_else(|| self.rng.choice(self.followers.keys())) else { return };
        let waits = self.rng.u8(..3) == 0;
        if self.session(network, host, waits).unanswered.len() >= MAX_UNANSWERED {
            return;
        }
        let (list, text) = (format!("{{{tag}}}list"), format!("{{{tag}}}text"));
        let own = format!("{{{tag}}}own{}", self.history.next_id());
        let keys = match self.rng.u8(..12) {
            0 => return self.read(network, host, list),
            1 => return self.read(network, host, text),
            2 => vec![own],
            3 | 4 => vec![list, text],
            5..9 => vec![list],
            _ => vec![text],
        };
        let ids: Vec<_> = keys.iter().map(|key| self.history.begin(key)).collect();
        let mut commands: Vec<_> =
            keys.iter().zip(&ids).map(|(key, id)| write_command(key, *id)).collect();
        if commands.len() > 1 {
            commands = [vec!["MULTI".into()], commands, vec!["EXEC".into()]].concat();
        }
        self.write(network, (host, waits), ids, commands);
    }

    pub fn handle(&mut self, network: &mut Network, socket: SocketId, segment: Segment) {
        let found = self.sessions.iter_mut().find(|it| it.1.connection.socket == socket);
        let Some((&key, session)) = found else { return };
        session.connection.handle(segment);
        while let Some(session) = self.sessions.get_mut(&key)
            && let Some(answer) = session.connection.next_answer()
        {
            let request = session.unanswered.pop_front().expect("a node answers only requests");
            self.handle_answer(network, key, request, &answer);
        }
        if self.sessions[&key].connection.has_ended {
            self.sessions.remove(&key);
            self.routes.retain(|_, host| *host != key.0);
            network.close(socket);
        }
    }

    fn handle_answer(
        &mut self,
        network: &mut Network,
        from: (HostId, bool),
        request: Request,
        answer: &Answer,
    ) {
        let redirect = answer.error().and_then(redirection);
        if let Some(("MOVED", slot, host)) = redirect {
            self.routes.insert(slot, host);
        }
        let session = self.sessions.get_mut(&from).unwrap();
        match request {
            Request::Write { ids, commands } => match redirect {
                Some(("ASK", _, host)) if commands.len() == 1 => {
                    let commands = [vec!["ASKING".into()], commands].concat();
                    self.write(network, (host, false), ids, commands);
                }
                _ if !answer.is_ok() => {
                    ids.iter().for_each(|&id| self.history.decide(id, Fate::Absent))
                }
                _ => {
                    session.acknowledged.extend(ids.iter().filter(|_| from.1));
                    let reason = match self.promise {
                        Promise::All => "it was acknowledged, and all work was planned",
                        Promise::ConfirmedOrFrom(host) if host == from.0 => {
                            "it was acknowledged by a master that had been replaced"
                        }
                        _ => return,
                    };
                    ids.iter().for_each(|&id| self.history.decide(id, Fate::Kept(reason)));
                }
            },
            Request::Wait { replicas } => {
                // A server may have begun to follow since it was asked.
                let needed = replicas.max(self.followers.get(&from.0).copied().unwrap_or(0));
                let is_confirmed =
                    matches!(answer, Answer::Number(count) if *count as usize >= needed.max(1));
                for id in session.acknowledged.drain(..) {
                    if is_confirmed && self.promise != Promise::Nothing {
                        self.history.decide(id, Fate::Kept("WAIT confirmed it"));
                    }
                }
            }
            Request::Read { key, promises } if answer.is_ok() => {
                _ = self.history.check(&key, answer, promises)
            }
            Request::Read { .. } | Request::Ignored => {}
        }
    }

    fn read(&mut self, network: &mut Network, host: HostId, key: String) {
        // While a member is lost, a master that has been replaced may not know it yet.
        let promises = if self.promise == Promise::All { self.history.promises() } else { 0 };
        self.send(network, (host, false), &read_command(&key), Request::Read { key, promises });
    }

    fn write(
        &mut self,
        network: &mut Network,
        to: (HostId, bool),
        ids: Vec<WriteId>,
        commands: Vec<String>,
    ) {
        let (last, before) = commands.split_last().unwrap();
        before.iter().for_each(|command| self.send(network, to, command, Request::Ignored));
        self.send(network, to, &last.clone(), Request::Write { ids, commands });
        if to.1 {
            let replicas = self.followers.get(&to.0).copied().unwrap_or(0);
            self.send(
                network,
                to,
                &format!("WAIT {replicas} {WAIT_MS}"),
                Request::Wait { replicas },
            );
        }
    }

    fn send(&mut self, network: &mut Network, to: (HostId, bool), command: &str, request: Request) {
        let session = self.session(network, to.0, to.1);
        network.write(session.connection.socket, &encoded(command));
        session.unanswered.push_back(request);
    }

    fn session(&mut self, network: &mut Network, host: HostId, waits: bool) -> &mut Session {
        self.sessions.entry((host, waits)).or_insert_with(|| Session {
            connection: Connection::open(network, host),
            unanswered: VecDeque::new(),
            acknowledged: Vec::new(),
        })
    }
}

fn write_command(key: &str, id: WriteId) -> String {
    match key {
        _ if key.ends_with("list") => format!("RPUSH {key} {id}"),
        _ if key.ends_with("text") => format!("APPEND {key} {id}_"),
        _ => format!("SET {key} {id}"),
    }
}

pub fn read_command(key: &str) -> String {
    if key.ends_with("list") { format!("LRANGE {key} 0 -1") } else { format!("GET {key}") }
}

fn redirection(error: &str) -> Option<(&str, Slot, HostId)> {
    let [kind @ ("MOVED" | "ASK"), slot, address] = Vec::from_iter(error.split(' '))[..] else {
        return None;
    };
    Some((kind, Slot::new(slot.parse::<i64>().ok()?)?, host_at(address.rsplit_once(':')?.0)?))
}
