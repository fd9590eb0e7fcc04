//! Moving whole slots from one master to another, as two state machines without I/O.
//!
//! **The copy.** The source ([`Export`]) connects to the target ([`Import`]) as a client and sends
//! ordinary commands: for one slot after another, those that rebuild a snapshot of it (`rebuild`)
//! and from then on every write to it. The target runs them on slots that it keeps out of sight and
//! passes them to its replicas and its log, which need to know nothing of migration.
//!
//! **The flip.** The source asks for a checkpoint, which the target answers once it and its
//! replicas have all that came before. When little was written meanwhile, the source holds the
//! slots' commands and asks once more. Then it offers the slots under an epoch of its choosing, the
//! target claims them on the bus, and the held commands get MOVED.
//!
//! **Guarantee.** Up to the offer the source owns the slots, and any failure only discards the
//! copy. After it the source is *in doubt* and serves nothing of them until one of three things
//! happens:
//!
//! - it hears the claim. The target had every write, on its replicas too, before it claimed;
//! - the target says that it has not claimed and never will, on the same link or a new one;
//! - it has been in touch with a majority for two node timeouts, and nobody has mentioned a claim.
//!   It then takes a greater epoch than it offered, so a claim that surfaces later loses.
//!
//! The doubt outlasts the source's process: the offer leaves only once its disk and its replicas
//! know of the epoch (`cluster::slot_transfer`).
//!
//! The target takes an offer only within a [`lease`] of its last checkpoint. So an offer that was
//! held up cannot be taken after the source has given up, restarted or been replaced.

mod export;
mod import;
pub(crate) mod protocol;
mod rate_limit;
pub mod rebuild;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use self::export::{Export, ExportAction, ExportView, Owner};
pub use self::import::{Import, ImportAction, ImportView};
pub(crate) use self::protocol::{ImportCommand, ImportReply, MigrationOutcome, MigrationSpec};
pub(crate) use self::rate_limit::RateLimiter;
pub use crate::compat::migration::*;

/// How often each side says something, so that silence means failure.
const HEARTBEAT_MS: i64 = 1000;

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// The cluster's node timeout.
    pub node_ms: i64,
    /// The longest that the other side may be silent, or a replica may take to confirm.
    pub silence_ms: i64,
}

impl Timeouts {
    pub fn new(node: Duration, silence: Duration) -> Timeouts {
        /// Leaves room for arithmetic.
        const MAX_MS: u128 = 1 << 40;
        let ms = |duration: Duration| duration.as_millis().min(MAX_MS) as i64;
        Timeouts { node_ms: ms(node), silence_ms: ms(silence).max(3 * HEARTBEAT_MS) }
    }
}

/// Shorter than it takes to replace a master, and than a master waits after a restart.
fn lease(timeouts: Timeouts) -> i64 {
    (timeouts.node_ms / 2).min(1000)
}
