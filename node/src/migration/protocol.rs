//! What source and target say to each other, besides the data.
//!
//! The source sends `CLUSTER IMPORTSLOTS` commands. The target sends status lines, not one per
//! command.

use crate::cluster::{Epoch, NodeId};
use crate::resp::encode_command;
use crate::slot::SlotSet;

/// Identifies a migration: its two ends and its slots.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MigrationSpec {
    /// Forty random digits, which have the form of a node's ID.
    pub name: NodeId,
    pub source: NodeId,
    pub target: NodeId,
    pub slots: SlotSet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ImportCommand {
    /// Opens an import of about this many bytes of memory.
    Begin(Box<MigrationSpec>, u64),
    /// Tells how many of those bytes have been sent, and that the source is alive.
    Progress(u64),
    Checkpoint,
    Offer(Epoch),
    /// Asks, on a new link, what came of an offer. An import that is still open ends.
    Inquire(Box<MigrationSpec>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ImportReply {
    Accepted,
    Alive,
    /// A checkpoint is reached. An offer must have a greater epoch than this.
    Reached(Epoch),
    Claimed,
    /// The target has not claimed the slots, and never will.
    Failed(String),
}

/// How a migration ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MigrationOutcome {
    Success,
    Cancelled,
    Failed(String),
}

impl ImportCommand {
    pub fn encode(&self) -> Vec<u8> {
        let (verb, spec, number) = match self {
            ImportCommand::Begin(spec, bytes) => ("BEGIN", Some(spec), Some(*bytes)),
            ImportCommand::Progress(bytes) => ("PROGRESS", None, Some(*bytes)),
            ImportCommand::Checkpoint => ("CHECKPOINT", None, None),
            ImportCommand::Offer(epoch) => ("OFFER", None, Some(epoch.0)),
            ImportCommand::Inquire(spec) => ("INQUIRE", Some(spec), None),
        };
        let mut words: Vec<Vec<u8>> = vec!["CLUSTER".into(), "IMPORTSLOTS".into(), verb.into()];
        if let Some(spec) = spec {
            words.extend([spec.name, spec.source, spec.target].map(|id| id.as_bytes().into()));
            words.push(spec.slots.to_bytes().into());
        }
        words.extend(number.map(|number| number.to_string().into()));
        let mut bytes = Vec::new();
        encode_command(&mut bytes, &words);
        bytes
    }

    /// Reads the words after `CLUSTER IMPORTSLOTS`.
    pub fn parse(words: &[&[u8]]) -> Option<ImportCommand> {
        Some(match *words {
            [b"BEGIN", ref rest @ .., bytes] => ImportCommand::Begin(spec(rest)?, number(bytes)?),
            [b"PROGRESS", bytes] => ImportCommand::Progress(number(bytes)?),
            [b"CHECKPOINT"] => ImportCommand::Checkpoint,
            [b"OFFER", epoch] => ImportCommand::Offer(Epoch(number(epoch)?)),
            [b"INQUIRE", ref rest @ ..] => ImportCommand::Inquire(spec(rest)?),
            _ => return None,
        })
    }
}

fn spec(words: &[&[u8]]) -> Option<Box<MigrationSpec>> {
    let &[name, source, target, slots] = words else { return None };
    let slots = Some(SlotSet::from_bytes(slots.try_into().ok()?)).filter(|it| !it.is_empty())?;
    let [name, source, target] = [name, source, target].map(NodeId::parse);
    Some(Box::new(MigrationSpec { name: name?, source: source?, target: target?, slots }))
}

/// A number that fits a RESP integer.
fn number(word: &[u8]) -> Option<u64> {
    crate::number::parse_i64(word)?.try_into().ok()
}

impl ImportReply {
    /// The text of its status line.
    pub fn encode(&self) -> String {
        match self {
            ImportReply::Accepted => "ACCEPTED".into(),
            ImportReply::Alive => "ALIVE".into(),
            ImportReply::Reached(epoch) => format!("REACHED {epoch}"),
            ImportReply::Claimed => "CLAIMED".into(),
            ImportReply::Failed(reason) => format!("FAILED {reason}"),
        }
    }

    pub fn parse(status: &str) -> Option<ImportReply> {
        Some(match status.split_once(' ').unwrap_or((status, "")) {
            ("ACCEPTED", _) => ImportReply::Accepted,
            ("ALIVE", _) => ImportReply::Alive,
            ("REACHED", epoch) => ImportReply::Reached(Epoch(number(epoch.as_bytes())?)),
            ("CLAIMED", _) => ImportReply::Claimed,
            ("FAILED", reason) => ImportReply::Failed(reason.into()),
            _ => return None,
        })
    }
}
