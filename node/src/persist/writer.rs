//! Writes an RDB file from the batches of a snapshot.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use super::checksum::{BUFFER_LEN, SummingWriter};
use super::format::{VERSION, aux, opcode};
use super::{Encoder, Origin, value};
use crate::store::{Entry, Usage};

/// All that goes into a file besides the keys, as it was when the snapshot began.
#[derive(Clone, Default)]
pub struct Prelude {
    pub now_ms: i64,
    pub used_memory: usize,
    pub origin: Option<Origin>,
    /// The source of each function library.
    pub libraries: Vec<Arc<[u8]>>,
    /// For each database, how many keys it has and how many of them expire.
    pub db_sizes: Vec<(usize, usize)>,
    /// Whether to save each key's idle time or its LFU counter, if the eviction policy uses either.
    pub usage: Option<Usage>,
    pub compress: bool,
    pub checksum: bool,
    /// A pause for each key, so that a test can watch a snapshot that is under way.
    pub key_delay: Duration,
}

pub struct Writer<W: Write> {
    output: Encoder<BufWriter<SummingWriter<W>>>,
    prelude: Prelude,
    selected: Option<usize>,
}

impl<W: Write> Writer<W> {
    pub fn begin(output: W, prelude: Prelude) -> io::Result<Self> {
        let buffered = BufWriter::with_capacity(BUFFER_LEN, SummingWriter::new(output));
        let mut output = Encoder::new(buffered, prelude.compress);
        output.raw(format!("REDIS{VERSION:04}").as_bytes())?;
        let mut field = |name: &[u8], value: &dyn ToString| {
            output.byte(opcode::AUX)?;
            output.string(name)?;
            output.string(value.to_string().as_bytes())
        };
        field(b"redis-ver", &crate::config::REDIS_VERSION)?;
        field(b"redis-bits", &usize::BITS)?;
        field(b"ctime", &(prelude.now_ms / 1000))?;
        field(b"used-mem", &prelude.used_memory)?;
        if let Some(origin) = &prelude.origin {
            field(aux::REPLICATION_DB, &origin.db)?;
            field(aux::REPLICATION_ID, &origin.id)?;
            field(aux::REPLICATION_OFFSET, &origin.offset)?;
        }
        for library in &prelude.libraries {
            output.byte(opcode::FUNCTION)?;
            output.string(library)?;
        }
        Ok(Self { output, prelude, selected: None })
    }

    /// `now_ms` is when the entries were taken from the keyspace. Their idle times count up to
    /// then.
    pub fn write(&mut self, db: usize, entries: &[Entry], now_ms: i64) -> io::Result<()> {
        if !entries.is_empty() && self.selected.replace(db) != Some(db) {
            self.select(db)?;
        }
        entries.iter().try_for_each(|entry| self.entry(entry, now_ms))
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.output.byte(opcode::END)?;
        let (mut output, sum) = self.output.into_inner().into_inner()?.into_parts();
        // Readers take zero to mean that there is no checksum.
        output.write_all(&if self.prelude.checksum { sum.to_le_bytes() } else { [0; 8] })?;
        Ok(output)
    }

    fn select(&mut self, db: usize) -> io::Result<()> {
        self.output.byte(opcode::SELECT)?;
        self.output.length(db as u64)?;
        // Redis sizes its tables from this hint. A database that is selected again needs no second
        // one.
        if let Some((keys @ 1.., expiring)) = self.prelude.db_sizes.get_mut(db).map(std::mem::take)
        {
            self.output.byte(opcode::DB_SIZES)?;
            self.output.length(keys as u64)?;
            self.output.length(expiring as u64)?;
        }
        Ok(())
    }

    fn entry(&mut self, entry: &Entry, now_ms: i64) -> io::Result<()> {
        if !self.prelude.key_delay.is_zero() {
            std::thread::sleep(self.prelude.key_delay);
        }
        let output = &mut self.output;
        if let Some(at_ms) = entry.expires_at_ms() {
            output.byte(opcode::EXPIRY_MS)?;
            output.time_ms(at_ms)?;
        }
        match self.prelude.usage {
            None => {}
            Some(Usage::Recency) => {
                output.byte(opcode::IDLE)?;
                output.length(entry.access().idle_seconds(now_ms).into())?;
            }
            Some(Usage::Frequency { decay_minutes, .. }) => {
                output
                    .raw(&[opcode::FREQUENCY, entry.access().frequency(decay_minutes, now_ms)])?;
            }
        }
        output.byte(value::tag_of(entry.value()))?;
        output.string(entry.key())?;
        value::write(output, entry.value())
    }
}
