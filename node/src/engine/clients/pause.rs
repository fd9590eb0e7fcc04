//! Holds clients' commands back for a while: on request, for a failover, or before a shutdown.
//!
//! While writes are paused no key expires or is evicted either, so the replication offset stands
//! still and replicas can catch up with it.

use super::{ClientFlags, ClientId, Clients};
use crate::command::table::Flags;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PauseScope {
    Writes,
    All,
}

/// Each reason has a pause of its own, and lifts only that.
#[derive(Clone, Copy, Debug)]
pub enum PauseReason {
    Client,
    Failover,
    Shutdown,
}

#[derive(Default)]
pub(super) struct Pause {
    /// By reason: the scope, and the end in monotonic time.
    active: [Option<(PauseScope, i64)>; 3],
    /// The widest of them.
    scope: Option<PauseScope>,
    postponed: Vec<ClientId>,
}

impl Clients {
    /// Whether a command with these flags must wait.
    #[inline]
    pub(crate) fn pause_holds(&self, flags: Flags) -> bool {
        self.pause.scope.is_some_and(|scope| {
            scope == PauseScope::All || flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE)
        })
    }

    #[inline]
    pub(crate) fn writes_are_paused(&self) -> bool {
        self.pause.scope.is_some()
    }

    /// Starts a pause, or widens and lengthens the one for this reason. It ends by
    /// itself at `until_ms`, in monotonic time.
    pub(crate) fn pause(&mut self, reason: PauseReason, scope: PauseScope, until_ms: i64) {
        let pause = &mut self.pause.active[reason as usize];
        let (old_scope, old_until_ms) = pause.unwrap_or((scope, until_ms));
        *pause = Some((scope.max(old_scope), until_ms.max(old_until_ms)));
        self.apply_pauses();
    }

    pub(crate) fn unpause(&mut self, reason: PauseReason) {
        self.pause.active[reason as usize] = None;
        self.apply_pauses();
    }

    /// Ends the pauses whose time is up, and lets the clients that they held try again.
    pub(crate) fn review_pauses(&mut self, now_ms: i64) {
        for active in &mut self.pause.active {
            active.take_if(|(_, until_ms)| *until_ms <= now_ms);
        }
        self.apply_pauses();
    }

    fn apply_pauses(&mut self) {
        let pause = &mut self.pause;
        let scope = pause.active.iter().flatten().map(|&(scope, _)| scope).max();
        if scope < std::mem::replace(&mut pause.scope, scope) {
            self.retry_postponed();
        }
    }

    pub(crate) fn retry_postponed(&mut self) {
        for id in std::mem::take(&mut self.pause.postponed) {
            if self.get(id).is_some() {
                self.touch(id).flags.remove(ClientFlags::POSTPONED);
            }
        }
    }

    pub(crate) fn postpone(&mut self, id: ClientId) {
        self[id].flags.insert(ClientFlags::POSTPONED);
        self.pause.postponed.push(id);
    }
}
