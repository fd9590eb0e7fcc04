//! A replica's opening dialogue with its master, one request and one line of reply at a time.

use std::collections::VecDeque;

use super::{ReplicationId, ReplicationPosition};
use crate::resp::encode_command;

/// What a replica sends in its handshake.
#[derive(Clone, Default)]
pub struct HandshakeOptions {
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub listening_port: u16,
    pub announced_ip: Option<Vec<u8>>,
    /// Where it would like to continue from.
    pub position: Option<ReplicationPosition>,
    /// Asks a replica to become the master first.
    pub failover: bool,
    /// Its ID in the cluster, by which the master tells it from other servers that follow.
    pub node_id: Option<[u8; 40]>,
}

/// How the master will bring the replica up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resync {
    /// The stream goes on from where the replica is, under this ID.
    Partial(ReplicationId),
    /// A snapshot taken at this position comes first.
    Full(ReplicationPosition),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the master answered {request} with \"{reply}\"")]
pub struct HandshakeError {
    request: &'static str,
    reply: String,
}

impl HandshakeError {
    const MAX_QUOTED: usize = 200;

    pub(super) fn new(request: &'static str, reply: &[u8]) -> Self {
        let reply = reply[..reply.len().min(Self::MAX_QUOTED)].escape_ascii().to_string();
        Self { request, reply: reply.replace("\\'", "'") }
    }
}

pub struct PsyncHandshake {
    /// The name and the bytes of each request that has not been answered.
    requests: VecDeque<(&'static str, Vec<u8>)>,
    position: Option<ReplicationPosition>,
}

impl PsyncHandshake {
    pub fn new(options: &HandshakeOptions) -> Self {
        let mut handshake = Self { requests: VecDeque::new(), position: options.position };
        handshake.queue("PING", &[]);
        match (&options.user, &options.password) {
            (Some(user), Some(password)) => handshake.queue("AUTH", &[user, password]),
            (None, Some(password)) => handshake.queue("AUTH", &[password]),
            (_, None) => {}
        }
        let port = options.listening_port.to_string();
        handshake.queue("REPLCONF", &[b"listening-port", port.as_bytes()]);
        if let Some(ip) = &options.announced_ip {
            handshake.queue("REPLCONF", &[b"ip-address", ip]);
        }
        if let Some(id) = &options.node_id {
            handshake.queue("REPLCONF", &[b"set-cluster-node-id", id]);
        }
        handshake.queue("REPLCONF", &[b"capa", b"eof", b"capa", b"psync2"]);
        let (id, next_byte) = match options.position {
            Some(ReplicationPosition { id, offset }) => (id.to_string(), (offset + 1).to_string()),
            None => ("?".into(), "-1".into()),
        };
        let args = [id.as_bytes(), next_byte.as_bytes(), b"FAILOVER"];
        handshake.queue("PSYNC", if options.failover { &args } else { &args[..2] });
        handshake
    }

    /// What to send before waiting for the next reply.
    pub fn request(&self) -> &[u8] {
        self.requests.front().map_or(&[], |(_, bytes)| bytes)
    }

    /// Takes the reply to the last request, without its line break. `None` means go on.
    pub fn handle_reply(&mut self, reply: &[u8]) -> Result<Option<Resync>, HandshakeError> {
        let (request, _) =
            self.requests.pop_front().expect("the handshake ends with PSYNC's reply");
        let accepted = match request {
            // A master that wants a password is alive, which is all that PING asks.
            "PING" => ["+", "-NOAUTH", "-NOPERM"].iter().any(|s| reply.starts_with(s.as_bytes())),
            "AUTH" => reply.starts_with(b"+"),
            // An older master may not know an option, and replicates without it.
            "REPLCONF" => true,
            _ => {
                return self
                    .resync(reply)
                    .map(Some)
                    .ok_or_else(|| HandshakeError::new(request, reply));
            }
        };
        if accepted { Ok(None) } else { Err(HandshakeError::new(request, reply)) }
    }

    fn resync(&self, reply: &[u8]) -> Option<Resync> {
        match reply.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] {
            [b"+FULLRESYNC", id, offset] => {
                ReplicationPosition::parse(id, offset).map(Resync::Full)
            }
            [b"+CONTINUE"] => Some(Resync::Partial(self.position?.id)),
            [b"+CONTINUE", id] => self.position.and(ReplicationId::parse(id)).map(Resync::Partial),
            _ => None,
        }
    }

    fn queue(&mut self, name: &'static str, args: &[&[u8]]) {
        let mut bytes = Vec::new();
        encode_command(&mut bytes, &[&[name.as_bytes()], args].concat());
        self.requests.push_back((name, bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests that were made, as words, and the outcome of the last reply.
    fn play(
        options: &HandshakeOptions,
        replies: &[&str],
    ) -> (Vec<String>, Result<Option<Resync>, String>) {
        let mut handshake = PsyncHandshake::new(options);
        let (mut requests, mut outcome) = (Vec::new(), Ok(None));
        for reply in replies {
            assert_eq!(outcome, Ok(None));
            let request = String::from_utf8_lossy(handshake.request()).into_owned();
            requests.push(request.lines().skip(2).step_by(2).collect::<Vec<_>>().join(" "));
            outcome = handshake.handle_reply(reply.as_bytes()).map_err(|error| error.to_string());
        }
        (requests, outcome)
    }

    #[test]
    fn a_replica_with_history_logs_in_and_asks_for_the_next_byte() {
        let (old, new) = (ReplicationId::random(), ReplicationId::random());
        let options = HandshakeOptions {
            user: Some(b"sync".into()),
            password: Some(b"secret".into()),
            listening_port: 7001,
            position: Some(ReplicationPosition { id: old, offset: 41 }),
            ..HandshakeOptions::default()
        };
        let replies = ["-NOAUTH no", "+OK", "+OK", "-ERR unknown", &format!("+CONTINUE {new}")];
        let (requests, outcome) = play(&options, &replies);
        assert_eq!(requests[1..3], ["AUTH sync secret", "REPLCONF listening-port 7001"]);
        assert_eq!(requests[4], format!("PSYNC {old} 42"));
        assert_eq!(outcome, Ok(Some(Resync::Partial(new))));
    }

    #[test]
    fn a_replica_with_no_history_accepts_only_a_full_resync() {
        let id = ReplicationId::random();
        let answer =
            |reply: &str| play(&HandshakeOptions::default(), &["+PONG", "+OK", "+OK", reply]).1;
        let full = Resync::Full(ReplicationPosition { id, offset: 7 });
        assert_eq!(answer(&format!("+FULLRESYNC {id} 7")), Ok(Some(full)));
        for reply in ["+CONTINUE", &format!("+CONTINUE {id}"), &format!("+FULLRESYNC {id} -7")] {
            assert!(answer(reply).is_err(), "{reply}");
        }
    }

    #[test]
    fn a_refusal_quotes_the_master_and_not_the_password() {
        let options =
            HandshakeOptions { password: Some(b"secret".into()), ..HandshakeOptions::default() };
        let refusal = play(&options, &["+PONG", "-WRONGPASS no\x1b"]).1.unwrap_err();
        assert_eq!(refusal, r#"the master answered AUTH with "-WRONGPASS no\x1b""#);
    }
}
