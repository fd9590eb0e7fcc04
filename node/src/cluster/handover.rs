//! `CLUSTER FAILOVER`: a replica replaces its master on an administrator's order.
//!
//! In the plain form no write is lost. The master stops taking writes and reports its final
//! offset; the replica reaches it and only then stands. The master stays paused until it hears of
//! its successor, or for twice as long as the replica keeps trying. A replica that has won, but is
//! out of time once that is on disk, tells nobody and steps down again: the master may be taking
//! writes, which the claim would undo.

use std::time::Duration;

use tracing::{info, warn};

use super::briefing::{Freshness, Invitation};
use super::packet::{Body, Header};
use super::{Cluster, Member, NodeId, OrderError, Output, Time};

pub(super) const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// Catch up with the paused master, then stand for election.
    Plain,
    /// Stand without the master's help.
    Force,
    /// Take the slots without an election.
    Takeover,
}

pub(super) struct Handover {
    stage: Stage,
    deadline: Time,
}

/// An ordered election that has been won but not yet saved, with what the replica was before.
pub(super) struct UnsavedWin {
    deadline: Time,
    master: NodeId,
    last_in_sync: Option<Time>,
    has_copy: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The master has asked for writes to stop.
    Pausing { replica: NodeId },
    /// The master's offset is final.
    Paused { replica: NodeId },
    /// The replica waits to learn the final offset, and to reach it.
    CatchingUp { target: Option<u64> },
    /// The replica may stand.
    Cleared,
}

impl Cluster {
    pub fn fail_over(&mut self, now: Time, mode: FailoverMode) -> Result<(), OrderError> {
        self.now = now;
        if self.me.is_master() {
            return Err(OrderError::FailoverOnMaster);
        }
        let master = self.master_of(&self.me).ok_or(OrderError::MasterUnknown)?;
        let link = self.links.established_to(master).filter(|_| !master.has_failed());
        match mode {
            FailoverMode::Plain => {
                self.send(link.ok_or(OrderError::MasterDown)?, &Body::HandoverRequest);
                self.enter(Stage::CatchingUp { target: None }, PATIENCE);
            }
            FailoverMode::Force => self.enter(Stage::Cleared, PATIENCE),
            FailoverMode::Takeover => {
                let epoch = self.advance_epoch();
                self.succeed_master(epoch);
            }
        }
        self.settle();
        Ok(())
    }

    /// Reports that writes have stopped, and where the replication stream ends.
    pub fn handle_writes_paused(&mut self, offset: u64) {
        if let Some(Handover { stage, .. }) = &mut self.handover
            && let Stage::Pausing { replica } = *stage
        {
            *stage = Stage::Paused { replica };
            self.me.offset = offset;
            self.ping(replica);
        }
    }

    pub(super) fn begin_yielding(&mut self, request: &Header) {
        if self.me.is_master() && request.master == Some(self.me.id) && !self.has_open_offer {
            info!("Pausing writes for replica {} to take over", request.sender);
            self.pause_for(request.sender);
        }
    }

    pub(super) fn pause_for(&mut self, replica: NodeId) {
        self.enter(Stage::Pausing { replica }, 2 * PATIENCE);
        self.outputs.push_back(Output::PauseWrites);
    }

    /// Takes the master's word as an administrator's order.
    pub(super) fn accept_invitation(&mut self, invitation: Invitation) {
        let stage = match invitation {
            Invitation::CatchUp if self.handover.is_none() => Stage::CatchingUp { target: None },
            // A link that is up leads to the master's previous life, and has writes left to read.
            Invitation::AtOnce if !self.is_cleared_to_stand() && !self.is_linked => Stage::Cleared,
            _ => return,
        };
        if self.freshness() >= Freshness::Old {
            info!("The master asks this replica to take over");
            self.enter(stage, PATIENCE);
        }
    }

    pub(super) fn note_paused_master(&mut self, header: &Header) {
        if let Some(Handover { stage: Stage::CatchingUp { target }, .. }) = &mut self.handover
            && header.paused
            && Some(header.sender) == self.me.master_id()
        {
            *target = Some(header.offset);
            self.check_caught_up();
        }
    }

    pub(super) fn check_caught_up(&mut self) {
        if let Some(Handover { stage, .. }) = &mut self.handover
            && let Stage::CatchingUp { target: Some(target) } = *stage
            && self.last_in_sync.is_some()
            && self.me.offset >= target
        {
            info!("Caught up with the paused master at offset {target}");
            *stage = Stage::Cleared;
            self.candidacy = None;
            self.pending.review = true;
        }
    }

    pub(super) fn note_win(&mut self) {
        let master = self.master_of(&self.me).filter(|master| !master.has_failed());
        self.unsaved_win = master.zip(self.handover.as_ref()).map(|(master, order)| UnsavedWin {
            deadline: order.deadline,
            master: master.id,
            last_in_sync: self.last_in_sync,
            has_copy: self.has_copy,
        });
    }

    /// Reports that an [`Output::Save`] has been carried out, and what time it is after that.
    pub fn handle_saved(&mut self, now: Time) {
        let Some(win) = self.unsaved_win.take().filter(|win| now > win.deadline) else { return };
        if !self.me.is_master() || !self.member(win.master).is_some_and(Member::is_master) {
            return;
        }
        warn!("Manual failover timed out while its result was saved: staying a replica");
        self.now = now;
        // Their headers bear the claim.
        self.outputs.retain(|output| !matches!(output, Output::Send(..) | Output::Relay(..)));
        let slots = self.slots.of(self.me.id).clone();
        (self.last_in_sync, self.has_copy) = (win.last_in_sync, win.has_copy);
        self.follow_successor(win.master);
        self.assign_slots(&slots, win.master);
        self.settle();
    }

    pub(super) fn advance_handover(&mut self) {
        match self.handover {
            Some(Handover { deadline, .. }) if self.now > deadline => {
                warn!("Manual failover timed out");
                self.end_handover();
            }
            // Repeated, in case the link broke under the first.
            Some(Handover { stage: Stage::Paused { replica }, .. }) => self.ping(replica),
            _ => {}
        }
    }

    pub(super) fn end_handover(&mut self) {
        if let Some(Stage::Pausing { .. } | Stage::Paused { .. }) = self.stage() {
            self.outputs.push_back(Output::ResumeWrites);
        }
        self.handover = None;
    }

    pub(super) fn has_paused_writes(&self) -> bool {
        matches!(self.stage(), Some(Stage::Paused { .. }))
    }

    pub(super) fn is_cleared_to_stand(&self) -> bool {
        // After a stall, votes are read before a tick has ended the hand-over.
        self.handover
            .as_ref()
            .is_some_and(|it| it.stage == Stage::Cleared && self.now <= it.deadline)
    }

    fn stage(&self) -> Option<Stage> {
        self.handover.as_ref().map(|handover| handover.stage)
    }

    fn enter(&mut self, stage: Stage, patience: Duration) {
        self.handover = Some(Handover { stage, deadline: self.now + patience });
        self.candidacy = None;
        self.pending.review = true;
    }
}
