//! Whether a script may start, and whether it may run each command that it calls.
//!
//! Once a script has written, nothing but its own fault may stop it, as that would leave half of
//! its work. So the state of memory, the disk and the replicas counts only until the first write.

use crate::command::Origin;
use crate::command::table::Flags;
use crate::engine::clients::ClientKind;
use crate::engine::prelude::*;
use crate::engine::scripting::implied_flags;
use crate::script::Flags as Declared;
use crate::slot::Slot;

/// What one run of a script is allowed, and what it has done that bears on that.
pub(super) struct Permit {
    /// The script comes from our master, whose commands are never refused for this node's state.
    obeys: bool,
    read_only: bool,
    out_of_memory: bool,
    slots: Slots,
    has_written: bool,
}

/// Which of this node's slots a script may use.
#[derive(Clone, Copy)]
enum Slots {
    Any,
    /// That of the first key that it uses.
    First,
    Only(Slot),
}

impl Permit {
    pub fn new(cx: &Call, declared: Option<Declared>, keys: &Args) -> Result<Permit> {
        let has = |flag| declared.is_some_and(|declared| declared.contains(flag));
        let obeys = cx.client().kind == ClientKind::Master;
        let in_cluster = cx.node.config.cluster_enabled;
        if has(Declared::NO_CLUSTER) && in_cluster {
            return Err(err!("Can not run script on cluster, 'no-cluster' flag is set."));
        }
        let crosses_slots = declared.is_none() || has(Declared::ALLOW_CROSS_SLOT_KEYS);
        let permit = Permit {
            obeys,
            read_only: cx.command.flags.contains(Flags::READONLY) || has(Declared::NO_WRITES),
            out_of_memory: cx.node.scripts.out_of_memory && !has(Declared::ALLOW_OOM),
            slots: match keys.first() {
                _ if crosses_slots || !in_cluster => Slots::Any,
                Some(key) => Slots::Only(Slot::of(key)),
                None => Slots::First,
            },
            has_written: false,
        };
        // Admission has checked the same, unless the script was loaded by the same transaction.
        let flags = declared.map_or(Flags::empty(), |declared| implied_flags(cx.command, declared));
        if !flags.contains(Flags::STALE) && !obeys {
            cx.check_fresh()?;
        }
        permit.check_state(cx, flags)?;
        if permit.read_only && flags.contains(Flags::WRITE) {
            return Err(err!("Can not execute a script with write flag using *_ro command."));
        }
        Ok(permit)
    }

    pub fn has_written(&self) -> bool {
        self.has_written
    }

    pub fn check(&mut self, cx: &mut Call, command: &Command, args: &Args) -> Result {
        if command.check_arity(args).is_err() {
            return Err(err!("Wrong number of args calling Redis command from script"));
        }
        if command.flags.contains(Flags::NOSCRIPT) {
            return Err(err!("This Redis command is not allowed from script"));
        }
        if !command.flags.contains(Flags::STALE) && !self.obeys && cx.check_fresh().is_err() {
            return Err(err!("Can not execute the command on a stale replica"));
        }
        cx.check_access(command, args, Origin::Script)?;
        if self.read_only && command.flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(err!("Write commands are not allowed from read-only scripts."));
        }
        self.check_state(cx, command.flags)?;
        match (self.slots, cx.route_in_script(command, args)?) {
            (Slots::First, Some(slot)) => self.slots = Slots::Only(slot),
            (Slots::Only(allowed), Some(slot)) if slot != allowed => {
                return Err(err!(
                    "Script attempted to access keys that do not hash to the same slot"
                ));
            }
            _ => {}
        }
        self.has_written |= command.is_write();
        Ok(())
    }

    /// Whether the node can take a command with these flags.
    fn check_state(&self, cx: &Call, flags: Flags) -> Result {
        if self.obeys || self.has_written {
            return Ok(());
        }
        if flags.contains(Flags::WRITE) {
            cx.check_writable()?;
        }
        if self.out_of_memory && flags.contains(Flags::DENYOOM) {
            return Err(Error::OUT_OF_MEMORY);
        }
        Ok(())
    }
}
