//! `CLUSTER FAILOVER`: a replica replaces its master at an administrator's request.
//!
//! In the plain form no write is lost. The master stops taking writes and reports its final
//! offset; the replica reaches it and only then stands. The master stays paused until it hears of
//! its successor, or for twice as long as the replica keeps trying. A replica that has won, but is
//! out of time once that is on disk, tells nobody and steps down again: the master may be taking
//! writes, which the claim would undo.

use std::time::Duration;

use tracing::{info, warn};

use super::packet::{Body, PacketHeader};
use super::shard_status::{FailoverRequest, Freshness};
use super::{AdminError, Cluster, Member, NodeId, Output, Time};

pub(super) const MANUAL_FAILOVER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// Catch up with the paused master, then stand for election.
    Plain,
    /// Stand without the master's help.
    Force,
    /// Take the slots without an election.
    Takeover,
}

pub(super) struct ManualFailover {
    stage: ManualFailoverStage,
    deadline: Time,
}

/// The election of a manual failover that has been won but not yet saved, with what the replica was
/// before.
pub(super) struct UnsavedWin {
    deadline: Time,
    master: NodeId,
    last_in_sync: Option<Time>,
    has_copy: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum ManualFailoverStage {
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
    pub fn fail_over(&mut self, now: Time, mode: FailoverMode) -> Result<(), AdminError> {
        self.now = now;
        if self.me.is_master() {
            return Err(AdminError::FailoverOnMaster);
        }
        let master = self.master_of(&self.me).ok_or(AdminError::MasterUnknown)?;
        let link = self.links.established_to(master).filter(|_| !master.has_failed());
        match mode {
            FailoverMode::Plain => {
                self.send(link.ok_or(AdminError::MasterDown)?, &Body::ManualFailoverStart);
                self.enter(
                    ManualFailoverStage::CatchingUp { target: None },
                    MANUAL_FAILOVER_TIMEOUT,
                );
            }
            FailoverMode::Force => {
                self.enter(ManualFailoverStage::Cleared, MANUAL_FAILOVER_TIMEOUT)
            }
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
        if let Some(ManualFailover { stage, .. }) = &mut self.manual_failover
            && let ManualFailoverStage::Pausing { replica } = *stage
        {
            *stage = ManualFailoverStage::Paused { replica };
            self.me.offset = offset;
            self.ping(replica);
        }
    }

    pub(super) fn receive_failover_start(&mut self, request: &PacketHeader) {
        if self.me.is_master() && request.master == Some(self.me.id) && !self.has_open_offer {
            info!("Pausing writes for replica {} to take over", request.sender);
            self.pause_for(request.sender);
        }
    }

    pub(super) fn pause_for(&mut self, replica: NodeId) {
        self.enter(ManualFailoverStage::Pausing { replica }, 2 * MANUAL_FAILOVER_TIMEOUT);
        self.outputs.push_back(Output::PauseWrites);
    }

    /// Treats the master's request like `CLUSTER FAILOVER`.
    pub(super) fn receive_failover_request(&mut self, failover_request: FailoverRequest) {
        let stage = match failover_request {
            FailoverRequest::CatchUp if self.manual_failover.is_none() => {
                ManualFailoverStage::CatchingUp { target: None }
            }
            // A link that is up leads to the master's previous life, and has writes left to read.
            FailoverRequest::AtOnce if !self.is_cleared_to_stand() && !self.is_linked => {
                ManualFailoverStage::Cleared
            }
            _ => return,
        };
        if self.freshness() >= Freshness::Old {
            info!("The master asks this replica to take over");
            self.enter(stage, MANUAL_FAILOVER_TIMEOUT);
        }
    }

    pub(super) fn note_paused_master(&mut self, header: &PacketHeader) {
        if let Some(ManualFailover { stage: ManualFailoverStage::CatchingUp { target }, .. }) =
            &mut self.manual_failover
            && header.paused
            && Some(header.sender) == self.me.master_id()
        {
            *target = Some(header.offset);
            self.check_caught_up();
        }
    }

    pub(super) fn check_caught_up(&mut self) {
        if let Some(ManualFailover { stage, .. }) = &mut self.manual_failover
            && let ManualFailoverStage::CatchingUp { target: Some(target) } = *stage
            && self.last_in_sync.is_some()
            && self.me.offset >= target
        {
            info!("Caught up with the paused master at offset {target}");
            *stage = ManualFailoverStage::Cleared;
            self.election = None;
            self.pending.review = true;
        }
    }

    pub(super) fn note_win(&mut self) {
        let master = self.master_of(&self.me).filter(|master| !master.has_failed());
        self.unsaved_win =
            master.zip(self.manual_failover.as_ref()).map(|(master, it)| UnsavedWin {
                deadline: it.deadline,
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
        self.last_in_sync = win.last_in_sync;
        self.follow_successor(win.master);
        self.has_copy = win.has_copy;
        self.assign_slots(&slots, win.master);
        self.settle();
    }

    pub(super) fn advance_manual_failover(&mut self) {
        match self.manual_failover {
            Some(ManualFailover { deadline, .. }) if self.now > deadline => {
                warn!("Manual failover timed out");
                if self.has_paused_writes() {
                    self.begin_master_check();
                }
                self.end_manual_failover();
            }
            // Repeated, in case the link broke under the first.
            Some(ManualFailover { stage: ManualFailoverStage::Paused { replica }, .. }) => {
                self.ping(replica)
            }
            _ => {}
        }
    }

    pub(super) fn end_manual_failover(&mut self) {
        if let Some(ManualFailoverStage::Pausing { .. } | ManualFailoverStage::Paused { .. }) =
            self.stage()
        {
            self.outputs.push_back(Output::ResumeWrites);
        }
        self.manual_failover = None;
    }

    pub(super) fn has_paused_writes(&self) -> bool {
        matches!(self.stage(), Some(ManualFailoverStage::Paused { .. }))
    }

    pub(super) fn is_cleared_to_stand(&self) -> bool {
        // After a stall, votes are read before a tick has ended the manual failover.
        self.manual_failover
            .as_ref()
            .is_some_and(|it| it.stage == ManualFailoverStage::Cleared && self.now <= it.deadline)
    }

    fn stage(&self) -> Option<ManualFailoverStage> {
        self.manual_failover.as_ref().map(|manual_failover| manual_failover.stage)
    }

    fn enter(&mut self, stage: ManualFailoverStage, limit: Duration) {
        self.manual_failover = Some(ManualFailover { stage, deadline: self.now + limit });
        self.election = None;
        self.pending.review = true;
    }
}
