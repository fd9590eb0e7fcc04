//! The link from an export to the threads that encode and send for it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};

use crate::config::Config;
use crate::memory::Exemption;
use crate::migration::rebuild::{self, Sink};
use crate::migration::{ImportCommand, ImportReply};
use crate::resp::encode_command;
use crate::store::Entry;

/// A big value is shared with the keyspace, and takes no room of its own until it is written to.
const MAX_ENTRY_WEIGHT: usize = 16 * 1024;

pub enum ExportPayload {
    /// To be rebuilt on the target.
    Entries(Vec<Entry>),
    Commands(Vec<u8>),
}

/// A payload, which counts as waiting until it is dropped.
pub struct QueuedPayload {
    pub load: ExportPayload,
    weight: usize,
    meter: Arc<ExportMeter>,
    _exemption: Exemption,
}

pub enum ExportEvent {
    Heard(ImportReply),
    /// The link is of no more use, and why.
    Lost(String),
}

/// What the two ends of a link share.
#[derive(Default)]
pub struct ExportMeter {
    pub is_closed: AtomicBool,
    /// Zero is no limit.
    pub bytes_per_second: AtomicUsize,
    /// How much of the keys' memory has been sent.
    pub copied: AtomicU64,
    waiting: AtomicUsize,
}

/// The server's end of a link.
pub struct ExportDial {
    pub address: SocketAddr,
    pub parcels: Receiver<QueuedPayload>,
    pub reports: Sender<ExportEvent>,
    pub gauge: Arc<ExportMeter>,
}

impl ExportDial {
    /// What a line from the target means, with its line break. `None` is not worth reporting.
    pub(crate) fn interpret(line: &[u8]) -> Option<ExportEvent> {
        let line = String::from_utf8_lossy(line);
        let loss = match line.strip_suffix("\r\n").and_then(|line| line.split_at_checked(1)) {
            Some(("+", "OK")) => return None,
            Some(("+", status)) if let Some(answer) = ImportReply::parse(status) => {
                return Some(ExportEvent::Heard(answer));
            }
            Some(("-", error)) if error.to_lowercase().contains("unknown subcommand") => {
                "the target is not a Slotwise node: move the slots key by key".into()
            }
            Some(("-", error)) => format!("the target refuses: {error}"),
            _ => "the target does not answer as a Slotwise node does".into(),
        };
        Some(ExportEvent::Lost(loss))
    }
}

impl ExportPayload {
    /// Gives `sink` the commands that have this effect on the target.
    pub(crate) fn encode(&self, sink: &mut impl Sink) -> io::Result<()> {
        match self {
            ExportPayload::Entries(entries) => rebuild::entries(entries, sink),
            ExportPayload::Commands(bytes) => sink.command(bytes),
        }
    }
}

/// The export's end. Dropping it closes the connection.
pub(super) struct ExportLink {
    payloads: Sender<QueuedPayload>,
    pub reports: Receiver<ExportEvent>,
    pub meter: Arc<ExportMeter>,
}

impl ExportLink {
    /// A link that logs in as a replica would, and gives `order`.
    pub fn open(
        address: SocketAddr,
        config: &Config,
        order: &ImportCommand,
    ) -> (ExportLink, ExportDial) {
        let ((payloads, their_payloads), (their_reports, reports)) =
            (mpsc::channel(), mpsc::channel());
        let link = ExportLink { payloads, reports, meter: Arc::default() };
        let mut greeting = Vec::new();
        if let Some(password) = &config.masterauth {
            let user = config.masteruser.as_deref().unwrap_or(b"default");
            encode_command(&mut greeting, &[b"AUTH", user, password]);
        }
        greeting.extend(order.encode());
        link.send(ExportPayload::Commands(greeting));
        let meter = Arc::clone(&link.meter);
        (
            link,
            ExportDial { address, parcels: their_payloads, reports: their_reports, gauge: meter },
        )
    }

    pub fn send(&self, load: ExportPayload) {
        let weigh = |entry: &Entry| entry.memory_usage().min(MAX_ENTRY_WEIGHT);
        let weight = match &load {
            ExportPayload::Entries(entries) => entries.iter().map(weigh).sum(),
            ExportPayload::Commands(bytes) => bytes.len(),
        };
        let mut exemption = Exemption::default();
        exemption.extend(weight);
        self.meter.waiting.fetch_add(weight, Relaxed);
        let queued =
            QueuedPayload { load, weight, meter: Arc::clone(&self.meter), _exemption: exemption };
        // If the other end has gone, a report says why.
        let _ = self.payloads.send(queued);
    }

    /// Bytes that have been handed over and not yet sent.
    pub fn waiting(&self) -> usize {
        self.meter.waiting.load(Relaxed)
    }
}

impl Drop for ExportLink {
    fn drop(&mut self) {
        self.meter.is_closed.store(true, Relaxed);
    }
}

impl Drop for QueuedPayload {
    fn drop(&mut self) {
        self.meter.waiting.fetch_sub(self.weight, Relaxed);
    }
}
