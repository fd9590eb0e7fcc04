//! Turns an RDB file, as it streams by, into the commands that rebuild its keys.
//!
//! Commands and not `RESTORE` payloads, for three reasons: a value of any size passes through in
//! pieces, every encoding is checked here rather than by a node that is half filled, and the target
//! need not know the encodings of the server that wrote the file. Only a stream goes whole, since
//! no command can make an entry pending that has been deleted.
//!
//! Memory grows with the bytes that are really there, never by a length that the file declares.

mod input;
mod packed;
mod stream;
#[cfg(test)]
mod tests;
mod value;

use input::Input;

use super::{Error, Result};
use crate::client::error::printable;
use crate::client::resp::{Words, number};

/// The default of `proto-max-bulk-len`, past which a target takes no argument.
const MAX_ELEMENT_BYTES: usize = 512 << 20;
const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

mod opcode {
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const MODULE_DATA: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DB_SIZES: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// A file, in pieces of any size.
pub type Chunks<'a> = &'a mut dyn Iterator<Item = Result<Vec<u8>>>;

pub trait Sink {
    /// A key begins. The commands up to the next one rebuild it, whatever it held before.
    fn key(&mut self, database: u64, key: &[u8]) -> Result;
    fn command(&mut self, words: Words) -> Result;
    /// The source code of a library of functions.
    fn library(&mut self, code: &[u8]) -> Result;
    /// A module's data has been skipped: the value of `key`, or else the module's auxiliary data.
    fn module(&mut self, name: &str, key: Option<&[u8]>) -> Result;
}

/// Reads a whole file, and checks its checksum at the end. Returns the database in which a
/// replication stream that follows the file goes on.
pub fn read(chunks: Chunks, sink: &mut dyn Sink) -> Result<u64> {
    let input = &mut Input::new(chunks);
    let signature: [u8; 9] = input.array()?;
    let version = signature.strip_prefix(b"REDIS").or(signature.strip_prefix(b"VALKEY"));
    let version: u16 = version.and_then(number).ok_or_else(|| damaged("it is not an RDB file"))?;
    let (mut database, mut stream_database, mut expiry) = (0, 0, None);
    loop {
        match input.byte()? {
            opcode::END => break,
            opcode::SELECT => database = input.length()?,
            opcode::EXPIRY_MS => expiry = Some(i64::from_le_bytes(input.array()?)),
            opcode::EXPIRY_SECONDS => {
                expiry = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000);
            }
            opcode::IDLE => input.skip_lengths(1)?,
            opcode::FREQUENCY => _ = input.byte()?,
            opcode::DB_SIZES => input.skip_lengths(2)?,
            opcode::SLOT_SIZES => input.skip_lengths(3)?,
            opcode::AUX => {
                if let (b"repl-stream-db", value) = (&input.string()?[..], input.string()?) {
                    stream_database = number(&value).unwrap_or(0);
                }
            }
            opcode::FUNCTION => sink.library(&input.string()?)?,
            opcode::MODULE_DATA => sink.module(&value::skip_module(input)?, None)?,
            // A tag from here up is an opcode and not a type of value, so no key follows.
            tag @ 240.. => return Err(unknown(tag, version, "it")),
            tag => {
                let key = input.string()?;
                sink.key(database, &key)?;
                let expiry = expiry.take();
                value::read(input, &value::Entry { tag, version, key: &key, expiry }, sink)?;
            }
        }
    }
    if version >= FIRST_VERSION_WITH_CHECKSUM {
        // Zero is what a server with `rdbchecksum no` writes.
        let (computed, stated) = (input.checksum(), u64::from_le_bytes(input.array()?));
        require(stated == 0 || stated == computed, "its checksum is wrong")?;
    }
    require(input.is_at_end()?, "it goes on after its end")?;
    Ok(stream_database)
}

/// Reads the payload of a `RESTORE` that a server has accepted, as the value of `key`.
pub fn read_payload(
    payload: &[u8],
    key: &[u8],
    expiry: Option<i64>,
    sink: &mut dyn Sink,
) -> Result {
    let Some(([tag, body @ ..], &[low, high, ..])) = payload.split_last_chunk::<10>() else {
        return Err(damaged("a RESTORE has no payload"));
    };
    let mut chunks = body.chunks(value::COMMAND_BYTES).map(|chunk| Ok(chunk.to_vec()));
    let entry = value::Entry { tag: *tag, version: u16::from_le_bytes([low, high]), key, expiry };
    value::read(&mut Input::new(&mut chunks), &entry, sink)
}

fn damaged(why: &str) -> Error {
    Error::Damaged(why.to_owned())
}

fn require(holds: bool, otherwise: &str) -> Result {
    if holds { Ok(()) } else { Err(damaged(otherwise)) }
}

/// A record whose layout is unknown cannot be skipped.
fn unknown(tag: u8, version: u16, holder: &str) -> Error {
    Error::Unsupported(match (tag, version) {
        (22..=25, 12..80) | (22, 80..) => {
            format!("{holder} holds a hash with expiring fields, which cannot be carried over")
        }
        (6 | 246, _) | (_, 12..) => format!(
            "{holder} holds a record of type {tag} (RDB version {version}), which cannot be carried over"
        ),
        _ => return Error::Damaged(format!("{holder} holds a record of the unknown type {tag}")),
    })
}

fn name_of(key: &[u8]) -> String {
    format!("the key \"{}\"", printable(key))
}
