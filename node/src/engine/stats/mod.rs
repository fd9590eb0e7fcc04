//! What the node measures of itself: counters, rates, slow commands, and the traffic of each slot.

pub(super) mod commands;
mod counters;
mod fields;
mod histogram;
mod latency;
mod redaction;
mod samples;
pub(super) mod slots;
mod slowlog;
mod spikes;

pub use self::counters::Stats;
pub(super) use self::fields::{Fields, percent};
pub(crate) use self::latency::Latency;
pub(super) use self::redaction::redacted;
pub(super) use self::samples::Samples;
pub use self::slots::SlotStats;
pub(super) use self::slowlog::SlowCommand;
use super::table::Command;
use crate::command::{Args, Origin};
use crate::store::Address;

/// A command that has run.
pub(crate) struct CommandRun<'a> {
    pub command: &'static Command,
    pub args: &'a Args<'a>,
    pub origin: Origin,
    /// If its address has been worked out already.
    pub first_key: Option<(&'a [u8], Address)>,
}
