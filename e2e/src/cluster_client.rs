//! A client for a whole cluster, which learns who owns what from redirections alone.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use crate::wait::poll;
use crate::{Client, Command, PATIENCE, Reply};

pub const SLOTS: u16 = 16_384;

/// After this long without an answer a server counts as gone, and another is asked.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTIONS: usize = 5;

/// The slot of a key: the CRC16 of its hash tag, or of all of it.
pub fn key_slot(key: impl AsRef<[u8]>) -> u16 {
    let key = key.as_ref();
    let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
        let rest = &key[open + 1..];
        Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
    });
    let crc = tag.unwrap_or(key).iter().fold(0, |crc, &byte| {
        let shift = |crc: u16, _| (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
        (0..8).fold(crc ^ (u16::from(byte) << 8), shift)
    });
    crc % SLOTS
}

/// Reads an address as the servers write it, with no brackets around one of IPv6.
pub fn parse_address(text: &str) -> Option<SocketAddr> {
    let (ip, port) = text.rsplit_once(':')?;
    Some(SocketAddr::new(ip.parse().ok()?, port.parse().ok()?))
}

/// Follows MOVED and ASK, and waits out TRYAGAIN, CLUSTERDOWN and lost connections. A command
/// whose connection is lost is sent again, so it may run twice.
pub struct ClusterClient {
    /// The seeds, then the nodes found since.
    known: Vec<SocketAddr>,
    seeds: usize,
    owners: HashMap<u16, SocketAddr>,
    connections: HashMap<SocketAddr, Client>,
    /// The node that answered last.
    last: Option<SocketAddr>,
    timeout: Duration,
}

impl ClusterClient {
    pub fn new(seeds: impl IntoIterator<Item = SocketAddr>) -> Self {
        let known: Vec<_> = seeds.into_iter().collect();
        let (owners, connections, last) = Default::default();
        Self { seeds: known.len(), known, owners, connections, last, timeout: TIMEOUT }
    }

    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Calls a command, going first to the owner of its first argument.
    #[track_caller]
    pub fn call(&mut self, command: impl Into<Command>) -> Reply {
        let command = command.into();
        match poll(|| self.try_call(&command)) {
            Ok(reply) => reply,
            Err(error) => panic!("the cluster does not serve {command:?}: {error}"),
        }
    }

    /// Calls many commands, in pipelines to the owners that `CLUSTER SLOTS` names.
    #[track_caller]
    pub fn call_all(&mut self, commands: impl IntoIterator<Item = Command>) -> Vec<Reply> {
        let commands = Vec::from_iter(commands);
        let mut replies = Vec::from_iter(commands.iter().map(|_| None));
        for run in self.call("CLUSTER SLOTS").items() {
            let address = parse_address(&format!("{}:{}", run[2][0].text(), run[2][1].int()));
            let owner = Client::try_connect(address.expect("a node has an address"), PATIENCE);
            let slots = run[0].int()..=run[1].int();
            let own =
                (0..commands.len()).filter(|&n| slots.contains(&slot_of(&commands[n]).into()));
            let own = Vec::from_iter(own);
            let answers = owner.expect("it is there").pipeline(own.iter().map(|&n| &commands[n]));
            for (n, answer) in own.into_iter().zip(answers) {
                replies[n] = Some(answer).filter(|answer| answer.as_error().is_none());
            }
        }
        replies
            .into_iter()
            .zip(&commands)
            .map(|(it, command)| it.unwrap_or_else(|| self.call(command)))
            .collect()
    }

    /// Calls a command on the very connection that the last answer came by, as `WAIT` needs.
    pub fn follow_up(&mut self, command: impl Into<Command>) -> Option<Reply> {
        let address = self.last.filter(|address| self.connections.contains_key(address))?;
        self.call_at(address, false, &command.into()).ok()
    }

    /// Follows redirections, but waits nothing out.
    pub fn try_call(&mut self, command: impl Into<Command>) -> io::Result<Reply> {
        let command = &command.into();
        let slot = slot_of(command);
        let anyone = || self.known[fastrand::usize(..self.known.len())];
        let mut address = self.owners.remove(&slot).unwrap_or_else(anyone);
        let mut asking = false;
        for _ in 0..MAX_REDIRECTIONS {
            let reply = self.call_at(address, asking, command)?;
            let words: Vec<_> = reply.as_error().unwrap_or_default().split(' ').collect();
            match words[..] {
                [kind @ ("MOVED" | "ASK"), _, target] => {
                    address = parse_address(target).ok_or_else(|| io::Error::other(target))?;
                    asking = kind == "ASK";
                }
                ["TRYAGAIN" | "CLUSTERDOWN" | "LOADING", ..] => {
                    return Err(io::Error::other(reply.to_string()));
                }
                _ => {
                    if !asking {
                        self.owners.insert(slot, address);
                    }
                    self.last = Some(address);
                    return Ok(reply);
                }
            }
        }
        Err(io::Error::other("redirected in a circle"))
    }

    fn call_at(&mut self, to: SocketAddr, asking: bool, command: &Command) -> io::Result<Reply> {
        let client = match self.connections.entry(to) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => {
                place.insert(Client::try_connect(to, self.timeout).inspect_err(|_| {
                    // The address of a deleted pod answers nothing, so each try would cost a timeout.
                    self.known.extract_if(self.seeds.., |known| *known == to).for_each(drop);
                    self.owners.retain(|_, owner| *owner != to);
                })?)
            }
        };
        if !self.known.contains(&to) {
            self.known.push(to);
        }
        let prelude = if asking { client.try_call("ASKING").map(drop) } else { Ok(()) };
        prelude.and_then(|()| client.try_call(command)).inspect_err(|_| {
            self.connections.remove(&to);
            self.known.extract_if(self.seeds.., |known| *known == to).for_each(drop);
        })
    }
}

fn slot_of(command: &Command) -> u16 {
    command.0.get(1).map_or(0, key_slot)
}
