//! Shows the provisional slots that are this node's, and deletes the keys of those that are not.
//!
//! A slot is provisional on the target from its first key, and on the source once its commands are
//! held. When no migration has it any more it is left over, whether in this life, an earlier one or
//! on an earlier master. If this node owns it the keys stay. Otherwise they go, the marker last.

use super::Migrations;
use crate::engine::SLICE_US;
use crate::engine::cluster::Membership;
use crate::engine::writes::Core;

impl Migrations {
    /// Spends a slice of time on leftovers. Returns whether there are more.
    pub(crate) fn clear_leftovers(&self, core: &mut Core, cluster: Option<&Membership>) -> bool {
        let Some(provisional) = core.keyspace[0].provisional_slots() else { return false };
        // A node that is down may have the wrong idea of who owns them.
        let is_down = cluster.is_some_and(|it| !it.protocol.is_up());
        if is_down {
            return false;
        }
        let filling = self.imports.iter().filter(|job| job.machine.takes_writes());
        let left = filling.fold(provisional.clone(), |left, job| left.without(&job.terms.slots));
        let left = self.held.iter().fold(left, |left, held| left.without(held));
        let deadline_us = core.clock.lap() + SLICE_US;
        for slot in left.iter() {
            if cluster.is_none_or(|it| it.protocol.takes_keys(slot)) {
                core.show_slot(slot);
            }
            while core.keyspace[0].is_provisional(slot) {
                core.discard_some(slot);
                core.end_unit();
                if core.clock.lap() >= deadline_us {
                    return true;
                }
            }
        }
        false
    }
}
