//! Asking a server for a snapshot, or for its writes from some point on, as a replica does.

use memchr::memmem;

use super::Result;
use super::connection::Connection;
use crate::client::info::Info;
use crate::client::resp::{Words, digits, number};

const MARK_BYTES: usize = 40;
const MAX_HEADER_BYTES: usize = 128;

/// A point in a replication stream.
#[derive(Clone, Debug, PartialEq)]
pub struct Position {
    pub id: String,
    pub offset: u64,
}

impl Position {
    /// How far the server that gave this `INFO` has got.
    pub fn of(info: &Info) -> Option<Self> {
        Some(Self { id: info.get("master_replid")?, offset: info.get("master_repl_offset")? })
    }

    /// How many bytes this is short of `goal`, if both are in the same stream.
    pub fn behind(&self, goal: &Self) -> Option<u64> {
        (self.id == goal.id).then(|| goal.offset.saturating_sub(self.offset))
    }
}

/// Whether the server has a hash with expiring fields, which needs Valkey 9's format. It then hangs
/// up on a replica that asks for a snapshot without saying that it is as new.
pub fn needs_valkey_9(info: &Info) -> bool {
    info.databases().any(|db| info.count(&format!("db{db}"), "keys_with_volatile_items") > 0)
}

pub enum Resync {
    /// The stream goes on from here, perhaps under a new ID.
    Partial(Position),
    /// A [`Snapshot`] taken here comes first.
    Full(Position),
}

pub fn request(link: &mut Connection, from: Option<&Position>) -> Result<Resync> {
    link.call(&[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"])?;
    match from {
        Some(at) => link.send(&[b"PSYNC", at.id.as_bytes(), &digits(at.offset + 1)])?,
        None => link.send(&[b"PSYNC", b"?", b"-1"])?,
    }
    skip_heartbeats(link)?;
    let answer = link.answer_to(b"PSYNC")?.text();
    let at = |id: &str, offset| Position { id: id.to_owned(), offset };
    let resync = match (&answer.split(' ').collect::<Vec<_>>()[..], from) {
        (["FULLRESYNC", id, offset], _) => {
            let offset = offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok());
            offset.map(|offset| Resync::Full(at(id, offset)))
        }
        (["CONTINUE"], Some(from)) => Some(Resync::Partial(from.clone())),
        (["CONTINUE", id], Some(from)) => Some(Resync::Partial(at(id, from.offset))),
        _ => None,
    };
    resync.ok_or_else(|| link.lost("its answer to PSYNC cannot be read"))
}

/// Whether this command of the stream is the master's request for an acknowledgement.
pub(super) fn is_getack(words: Words) -> bool {
    matches!(words, [name, option, ..]
        if name.eq_ignore_ascii_case(b"REPLCONF") && option.eq_ignore_ascii_case(b"GETACK"))
}

/// Keeps the link alive, and claims none of the stream. Every server counts a greater offset toward
/// `WAIT` and takes its sender for a candidate of `FAILOVER`, but cannot fail over to this program.
pub(super) fn acknowledge(link: &mut Connection) -> Result {
    link.send(&[b"REPLCONF", b"ACK", b"0"])
}

/// A server sends empty lines while it gets a snapshot ready.
fn skip_heartbeats(link: &mut Connection) -> Result {
    loop {
        match link.buffered().first() {
            None => link.fill()?,
            Some(b'\n') => link.consume(1),
            Some(_) => return Ok(()),
        }
    }
}

/// The bytes of an RDB file as they arrive.
pub struct Snapshot<'a> {
    link: &'a mut Connection,
    end: End,
}

enum End {
    After(u64),
    At([u8; MARK_BYTES]),
}

impl<'a> Snapshot<'a> {
    pub fn begin(link: &'a mut Connection) -> Result<Self> {
        skip_heartbeats(link)?;
        let len = loop {
            match memmem::find(link.buffered(), b"\r\n") {
                None if link.buffered().len() < MAX_HEADER_BYTES => link.fill()?,
                found => break found.unwrap_or(0),
            }
        };
        let header = &link.buffered()[..len];
        let end = match header.strip_prefix(b"$EOF:") {
            Some(mark) => mark.try_into().ok().map(End::At),
            None => header.strip_prefix(b"$").and_then(number).map(End::After),
        };
        let end = end.ok_or_else(|| link.lost("it sent no snapshot"))?;
        link.consume(len + 2);
        Ok(Self { link, end })
    }
}

impl Iterator for Snapshot<'_> {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let bytes = self.link.buffered();
            let (len, skipped) = match &mut self.end {
                End::After(0) => return None,
                End::After(left) => {
                    let len = (*left).min(bytes.len() as u64);
                    *left -= len;
                    (len as usize, 0)
                }
                End::At(mark) => match memmem::find(bytes, mark) {
                    Some(len) => {
                        self.end = End::After(0);
                        (len, MARK_BYTES)
                    }
                    // The last bytes may be the start of the mark.
                    None => (bytes.len().saturating_sub(MARK_BYTES - 1), 0),
                },
            };
            if len + skipped > 0 {
                let chunk = bytes[..len].to_vec();
                self.link.consume(len + skipped);
                return Some(Ok(chunk));
            }
            if let Err(error) = self.link.fill() {
                return Some(Err(error));
            }
        }
    }
}
