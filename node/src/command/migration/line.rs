//! The line from an export to the threads that encode and send for it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};

use crate::config::Config;
use crate::memory::Exemption;
use crate::migration::{ImportCommand, ImportReply};
use crate::resp::encode_command;
use crate::store::Entry;

/// A big value is shared with the keyspace, and takes no room of its own until it is written to.
const MAX_ENTRY_WEIGHT: usize = 16 * 1024;

pub enum Load {
    /// To be rebuilt on the target.
    Entries(Vec<Entry>),
    Commands(Vec<u8>),
}

/// A load, which counts as waiting until it is dropped.
pub struct Parcel {
    pub load: Load,
    weight: usize,
    gauge: Arc<Gauge>,
    _exemption: Exemption,
}

pub enum Report {
    Heard(ImportReply),
    /// The line is of no more use, and why.
    Lost(String),
}

/// What the two ends of a line share.
#[derive(Default)]
pub struct Gauge {
    pub is_closed: AtomicBool,
    /// Zero is no limit.
    pub bytes_per_second: AtomicUsize,
    /// How much of the keys' memory has been sent.
    pub copied: AtomicU64,
    waiting: AtomicUsize,
}

/// The server's end of a line.
pub struct Dial {
    pub address: SocketAddr,
    pub parcels: Receiver<Parcel>,
    pub reports: Sender<Report>,
    pub gauge: Arc<Gauge>,
}

/// The export's end. Dropping it closes the connection.
pub(super) struct Line {
    parcels: Sender<Parcel>,
    pub reports: Receiver<Report>,
    pub gauge: Arc<Gauge>,
}

impl Line {
    /// A line that logs in as a replica would, and gives `order`.
    pub fn open(address: SocketAddr, config: &Config, order: &ImportCommand) -> (Line, Dial) {
        let ((parcels, their_parcels), (their_reports, reports)) =
            (mpsc::channel(), mpsc::channel());
        let line = Line { parcels, reports, gauge: Arc::default() };
        let mut greeting = Vec::new();
        if let Some(password) = &config.masterauth {
            let user = config.masteruser.as_deref().unwrap_or(b"default");
            encode_command(&mut greeting, &[b"AUTH", user, password]);
        }
        greeting.extend(order.encode());
        line.send(Load::Commands(greeting));
        let gauge = Arc::clone(&line.gauge);
        (line, Dial { address, parcels: their_parcels, reports: their_reports, gauge })
    }

    pub fn send(&self, load: Load) {
        let weigh = |entry: &Entry| entry.memory_usage().min(MAX_ENTRY_WEIGHT);
        let weight = match &load {
            Load::Entries(entries) => entries.iter().map(weigh).sum(),
            Load::Commands(bytes) => bytes.len(),
        };
        let mut exemption = Exemption::default();
        exemption.extend(weight);
        self.gauge.waiting.fetch_add(weight, Relaxed);
        let parcel = Parcel { load, weight, gauge: Arc::clone(&self.gauge), _exemption: exemption };
        // If the other end has gone, a report says why.
        let _ = self.parcels.send(parcel);
    }

    /// Bytes that have been handed over and not yet sent.
    pub fn waiting(&self) -> usize {
        self.gauge.waiting.load(Relaxed)
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.gauge.is_closed.store(true, Relaxed);
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        self.gauge.waiting.fetch_sub(self.weight, Relaxed);
    }
}
