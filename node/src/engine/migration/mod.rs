//! Joins the state machines of [`crate::migration`] to the node's keys, clients and cluster view.
//!
//! An export (`export`) hands clones of entries (`copy`) and copies of writes to a `link`, whose
//! other end the server runs on threads of its own. An import (`import`) is a client that is obeyed
//! as a master is, within its slots. What either leaves behind is deleted in `leftovers`.

pub(super) mod commands;
mod copy;
mod export;
mod import;
mod leftovers;
mod link;
mod record;

use std::collections::VecDeque;

use self::export::ExportJob;
use self::import::ImportJob;
pub use self::link::{ExportDial, ExportEvent, ExportMeter, ExportPayload};
use self::record::MigrationRecord;
use super::cluster::Membership;
use super::persistence::Persistence;
use super::writes::Core;
use crate::command::Result;
use crate::command::error::err;
use crate::migration::Timeouts;
use crate::slot::{Slot, SlotSet};

/// What a migration works on.
pub(crate) struct MigrationHost<'a, 'core> {
    pub core: &'a mut Core<'core>,
    pub cluster: &'a mut Membership,
    pub persistence: &'a mut Persistence,
}

impl MigrationHost<'_, '_> {
    fn timeouts(&self) -> Timeouts {
        Timeouts::new(self.core.config.cluster_node_timeout, self.core.config.repl_timeout)
    }

    /// Hides those of the slots that have keys, if the data may be changed just now.
    fn hide_slots(&mut self, slots: &SlotSet) {
        for slot in slots.iter() {
            if self.persistence.may_drop_keys(self.core) && self.core.keyspace[0].slot_len(slot) > 0
            {
                self.core.hide_slot(slot);
            }
        }
    }

    /// Or a restart before the next save point would undo the move of the keys.
    fn save_moved_slots(&mut self) {
        self.persistence.save_soon(self.core.config);
    }
}

#[derive(Default)]
pub struct Migrations {
    exports: Vec<ExportJob>,
    imports: Vec<ImportJob>,
    /// The slots whose commands wait for their change of owner.
    held: Option<Box<SlotSet>>,
    /// Imports wait for this node's replicas to catch up.
    is_stalled: bool,
    /// Those that have ended, oldest first.
    log: VecDeque<MigrationRecord>,
    /// Links for the server to open.
    dials: Vec<ExportDial>,
}

impl Migrations {
    pub fn poll_dial(&mut self) -> Option<ExportDial> {
        self.dials.pop()
    }

    /// Spends a slice of time on migrations. Returns whether another should follow at once.
    pub(crate) fn advance(&mut self, host: &mut MigrationHost) -> bool {
        !self.is_idle() && {
            self.advance_imports(host);
            self.advance_exports(host)
        }
    }

    /// Refuses a command that would change a slot under a migration.
    pub(crate) fn check_not_migrating(&self, slot: Slot) -> Result {
        if self.involves(slot) {
            return Err(err!("Slot {slot} is being migrated: see CLUSTER GETSLOTMIGRATIONS"));
        }
        Ok(())
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.exports.is_empty() && self.imports.is_empty()
    }

    fn is_exporting(&self) -> bool {
        !self.exports.is_empty()
    }

    fn involves(&self, slot: Slot) -> bool {
        let exports = self.exports.iter().map(|job| &job.terms);
        let mut all = exports.chain(self.imports.iter().map(|job| &job.terms));
        all.any(|terms| terms.slots.contains(slot))
    }
}
