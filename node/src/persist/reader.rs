//! Reads an RDB file into databases of its own, which the server swaps in once all is well.

use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::checksum::SummingReader;
use super::format::{Dialect, FIRST_VERSION_WITH_CHECKSUM, NEWEST_KNOWN_VERSION, aux, opcode};
use super::value::{self, ValueReader};
use super::{Decoder, Fault, Origin};
use crate::number::parse_i64;
use crate::store::{AccessStamp, Address, Db, FlatLimits, Usage};

const WRONG_CHECKSUM: Fault = Fault::Malformed("the checksum does not match the contents");

#[derive(Clone, Copy)]
pub struct LoadOptions {
    pub databases: usize,
    pub limits: FlatLimits,
    pub usage: Usage,
    pub now_ms: i64,
    /// Leaves out keys that have expired. A file with an [`Origin`] keeps them all the same:
    /// replicas that continue from there have those keys, and must see them deleted.
    pub skip_expired: bool,
    pub checksum: bool,
    /// A pause after each key, so that a test can watch a node that is loading.
    pub key_delay: Duration,
}

/// All that a file holds.
#[derive(Default)]
pub struct Contents {
    pub dbs: Vec<Db>,
    pub libraries: Vec<Vec<u8>>,
    pub origin: Option<Origin>,
    pub keys_skipped: u64,
    /// The length of the RDB in bytes.
    pub len: u64,
}

#[derive(Debug, thiserror::Error)]
#[error("{fault}, at offset {offset}{}", key.as_ref().map_or(String::new(), |key| format!(" in key \"{key}\"")))]
pub struct ReadError {
    pub fault: Fault,
    /// Where the record starts that could not be read.
    pub offset: u64,
    key: Option<String>,
}

impl ReadError {
    pub(super) fn at(fault: Fault, offset: u64) -> Self {
        Self { fault, offset, key: None }
    }
}

/// Reads a whole RDB, and keeps `progress` at the offset that it has reached.
pub fn read(
    input: impl Read,
    options: LoadOptions,
    progress: &AtomicU64,
) -> Result<Contents, ReadError> {
    let mut reader = Reader {
        input: Decoder::new(SummingReader::new(input)),
        values: ValueReader::new(options.limits),
        options,
        contents: Contents::default(),
        db: 0,
        key: Vec::new(),
        attributes: Attributes::default(),
        origin: OriginFields::default(),
    };
    reader.contents.dbs.resize_with(options.databases, Db::default);
    let error = |fault, offset, key: &[u8]| {
        let shown = key[..key.len().min(100)].escape_ascii().to_string();
        ReadError { fault, offset, key: Some(shown).filter(|shown| !shown.is_empty()) }
    };
    let (version, dialect) =
        read_version(&mut reader.input).map_err(|fault| error(fault, 0, &[]))?;
    loop {
        let offset = reader.input.offset();
        progress.store(offset, Relaxed);
        reader.key.clear();
        match reader.record(version, dialect) {
            Ok(true) => {}
            Ok(false) => return Ok(Contents { len: reader.input.offset(), ..reader.contents }),
            Err(fault) => return Err(error(fault, offset, &reader.key)),
        }
    }
}

/// Checks the signature and the checksum of an RDB of `len` bytes, without decoding it.
pub fn verify(input: impl Read, len: u64) -> Result<(), Fault> {
    let mut input = SummingReader::new(input);
    let mut decoder = Decoder::new(&mut input);
    if read_version(&mut decoder)?.0 < FIRST_VERSION_WITH_CHECKSUM {
        return Ok(());
    }
    let body_len = len.checked_sub(decoder.offset() + 8).ok_or(Fault::Truncated)?;
    io::copy(&mut input.by_ref().take(body_len), &mut io::sink())?;
    sum_matches(&mut Decoder::new(input))?.then_some(()).ok_or(WRONG_CHECKSUM)
}

/// A version newer than the known ones is accepted. Reading fails only at an unknown type.
fn read_version(input: &mut Decoder<impl io::BufRead>) -> Result<(u16, Dialect), Fault> {
    let signature: [u8; 9] = input.array()?;
    let digits = signature.strip_prefix(b"REDIS").or(signature.strip_prefix(b"VALKEY"));
    let version = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
    match version {
        None | Some(0) => Err(Fault::Malformed("this is not an RDB file")),
        Some(version) if signature.starts_with(b"VALKEY") => Ok((version, Dialect::Valkey)),
        Some(version @ ..=NEWEST_KNOWN_VERSION) => Ok((version, Dialect::Common)),
        Some(version) => Ok((version, Dialect::Redis)),
    }
}

fn sum_matches(input: &mut Decoder<SummingReader<impl Read>>) -> Result<bool, Fault> {
    let computed = input.input().sum();
    let stored = u64::from_le_bytes(input.array()?);
    Ok(stored == computed || stored == 0)
}

/// What the opcodes before a key have set for it.
#[derive(Default)]
struct Attributes {
    expires_at_ms: Option<i64>,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

#[derive(Default)]
struct OriginFields {
    id: Option<String>,
    offset: Option<u64>,
    db: Option<usize>,
}

impl OriginFields {
    fn complete(&self) -> Option<Origin> {
        Some(Origin { id: self.id.clone()?, offset: self.offset?, db: self.db? })
    }
}

struct Reader<R> {
    input: Decoder<SummingReader<R>>,
    values: ValueReader,
    options: LoadOptions,
    contents: Contents,
    db: usize,
    key: Vec<u8>,
    attributes: Attributes,
    origin: OriginFields,
}

impl<R: Read> Reader<R> {
    /// Returns whether more records follow.
    fn record(&mut self, version: u16, dialect: Dialect) -> Result<bool, Fault> {
        let (input, attributes) = (&mut self.input, &mut self.attributes);
        match input.byte()? {
            opcode::END => {
                let has_checksum = version >= FIRST_VERSION_WITH_CHECKSUM;
                let is_damaged = has_checksum && !sum_matches(input)? && self.options.checksum;
                return if is_damaged { Err(WRONG_CHECKSUM) } else { Ok(false) };
            }
            opcode::SELECT => self.db = self.db_number()?,
            opcode::EXPIRY_MS => attributes.expires_at_ms = Some(input.time_ms()?),
            opcode::EXPIRY_SECONDS => {
                let seconds = i32::from_le_bytes(input.array()?);
                attributes.expires_at_ms = Some(i64::from(seconds) * 1000);
            }
            opcode::IDLE => attributes.idle_seconds = Some(input.length()?),
            opcode::FREQUENCY => attributes.frequency = Some(input.byte()?),
            // Tables grow as keys arrive, so the size hints are ignored.
            opcode::DB_SIZES => _ = (input.length()?, input.length()?),
            opcode::SLOT_SIZES => _ = (input.length()?, input.length()?, input.length()?),
            opcode::AUX => self.aux_field()?,
            opcode::FUNCTION => self.contents.libraries.push(input.string()?),
            opcode::PRERELEASE_FUNCTION => {
                return Err(Fault::Unsupported(
                    "a function of a Redis 7.0 release candidate".into(),
                ));
            }
            opcode::MODULE_DATA => return Err(value::module_fault(input)),
            tag => value::check_tag(tag, dialect).and_then(|()| self.entry(tag))?,
        }
        Ok(true)
    }

    fn db_number(&mut self) -> Result<usize, Fault> {
        let (db, databases) = (self.input.length()?, self.options.databases);
        usize::try_from(db).ok().filter(|&db| db < databases).ok_or_else(|| {
            Fault::Unsupported(format!("database {db}, on a server that has only {databases},"))
        })
    }

    fn aux_field(&mut self) -> Result<(), Fault> {
        let (name, value) = (self.input.string()?, self.input.string()?);
        let number = parse_i64(&value);
        match &name[..] {
            aux::REPLICATION_ID => self.origin.id = String::from_utf8(value).ok(),
            aux::REPLICATION_OFFSET => self.origin.offset = number.and_then(|n| n.try_into().ok()),
            aux::REPLICATION_DB => {
                let db = number.and_then(|number| number.try_into().ok());
                self.origin.db = db.filter(|&db| db < self.options.databases);
            }
            _ => {}
        }
        self.contents.origin = self.origin.complete();
        Ok(())
    }

    fn entry(&mut self, tag: u8) -> Result<(), Fault> {
        let Attributes { expires_at_ms, idle_seconds, frequency } =
            std::mem::take(&mut self.attributes);
        let LoadOptions { usage, now_ms, skip_expired, .. } = self.options;
        self.input.string_into(&mut self.key)?;
        let entry = self.values.entry(&mut self.input, tag, &self.key, expires_at_ms)?;
        let Some(mut entry) = entry else { return Ok(()) };
        if skip_expired && self.contents.origin.is_none() && entry.is_expired(now_ms) {
            self.contents.keys_skipped += 1;
            return Ok(());
        }
        entry.set_access(restored_access(usage, idle_seconds, frequency, now_ms));
        let (db, address) = (&mut self.contents.dbs[self.db], Address::of(&self.key));
        if db.find(&self.key, address).is_some() {
            return Err(Fault::Malformed("a key occurs twice"));
        }
        db.insert_new(entry, address);
        if !self.options.key_delay.is_zero() {
            std::thread::sleep(self.options.key_delay);
        }
        Ok(())
    }
}

/// A key's access stamp, from the saved idle time or LFU counter, whichever the policy uses.
pub fn restored_access(
    usage: Usage,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
    now_ms: i64,
) -> AccessStamp {
    match (usage, idle_seconds, frequency) {
        (Usage::Recency, Some(seconds), _) => AccessStamp::idle_for(seconds, now_ms),
        (Usage::Frequency { .. }, _, Some(counter)) => AccessStamp::with_frequency(counter, now_ms),
        _ => AccessStamp::new(usage, now_ms),
    }
}
