//! The target's side of a migration.

use std::collections::VecDeque;

use super::{HEARTBEAT_MS, ImportReply, MigrationOutcome, Timeouts, lease};
use crate::cluster::Epoch;

/// What the target knows at one moment.
#[derive(Clone, Copy, Debug)]
pub struct ImportView {
    pub now_ms: i64,
    pub timeouts: Timeouts,
    /// This node is a master that serves, and the source is a live one that owns the slots.
    pub has_grounds: bool,
    /// Nothing is left here of an earlier copy of the slots.
    pub is_clear: bool,
    /// Where the replication stream ends, and how far every replica has confirmed it.
    pub offset: u64,
    pub confirmed: u64,
    pub latest_epoch: Epoch,
    /// The greatest epoch that a master has.
    pub greatest_claim: Epoch,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ImportAction {
    Say(ImportReply),
    Claim(Epoch),
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum ImportStage {
    Clearing,
    Receiving,
    Confirming { offset: u64, since_ms: i64 },
    Ended(MigrationOutcome),
}

pub struct Import {
    stage: ImportStage,
    heard_ms: i64,
    spoke_ms: i64,
    /// When the last checkpoint was answered, if nothing has been written since.
    reached_ms: Option<i64>,
    actions: VecDeque<ImportAction>,
}

impl Import {
    pub fn new(now_ms: i64) -> Import {
        let (heard_ms, spoke_ms, actions) = (now_ms, now_ms, VecDeque::new());
        Import { stage: ImportStage::Clearing, heard_ms, spoke_ms, reached_ms: None, actions }
    }

    /// The name of its stage.
    pub fn state(&self) -> &'static str {
        match self.stage {
            ImportStage::Clearing => "clearing",
            ImportStage::Receiving => "receiving",
            ImportStage::Confirming { .. } => "waiting-for-replicas",
            ImportStage::Ended(_) => "ending",
        }
    }

    pub fn takes_writes(&self) -> bool {
        matches!(self.stage, ImportStage::Receiving | ImportStage::Confirming { .. })
    }

    pub fn awaits_replicas(&self) -> bool {
        matches!(self.stage, ImportStage::Confirming { .. })
    }

    pub fn outcome(&self) -> Option<&MigrationOutcome> {
        if let ImportStage::Ended(outcome) = &self.stage { Some(outcome) } else { None }
    }

    pub fn poll_action(&mut self) -> Option<ImportAction> {
        self.actions.pop_front()
    }

    pub fn handle_heartbeat(&mut self, now_ms: i64) {
        self.heard_ms = now_ms;
    }

    pub fn handle_write(&mut self, now_ms: i64) {
        (self.heard_ms, self.reached_ms) = (now_ms, None);
    }

    pub fn handle_checkpoint(&mut self, view: &ImportView) {
        if self.stage != ImportStage::Receiving {
            return self.fail("the source has asked out of turn");
        }
        self.heard_ms = view.now_ms;
        self.stage = ImportStage::Confirming { offset: view.offset, since_ms: view.now_ms };
    }

    /// A claim that comes of it must be made before anything else happens.
    pub fn handle_offer(&mut self, epoch: Epoch, view: &ImportView) {
        self.check_preconditions(view);
        match self.reached_ms.filter(|_| self.stage == ImportStage::Receiving) {
            None => self.fail("the source has made its offer out of turn"),
            Some(at_ms) if view.now_ms - at_ms > lease(view.timeouts) => {
                self.fail("the source's offer came too late");
            }
            Some(_) if epoch <= view.greatest_claim => self.reach(view),
            Some(_) => {
                self.stage = ImportStage::Ended(MigrationOutcome::Success);
                self.actions.push_back(ImportAction::Claim(epoch));
                self.say(ImportReply::Claimed);
            }
        }
    }

    pub fn fail(&mut self, reason: &str) {
        if self.outcome().is_none() {
            self.stage = ImportStage::Ended(MigrationOutcome::Failed(reason.into()));
            self.say(ImportReply::Failed(reason.into()));
        }
    }

    /// To be called in every turn.
    pub fn handle_view(&mut self, view: &ImportView) {
        self.check_preconditions(view);
        let is_overdue = |since_ms| view.now_ms - since_ms > view.timeouts.silence_ms;
        match self.stage {
            ImportStage::Ended(_) => {}
            ImportStage::Clearing if view.is_clear => {
                (self.stage, self.heard_ms) = (ImportStage::Receiving, view.now_ms);
                self.say(ImportReply::Accepted);
            }
            ImportStage::Confirming { offset, .. } if view.confirmed >= offset => self.reach(view),
            ImportStage::Confirming { since_ms, .. } if is_overdue(since_ms) => {
                self.fail("the target's replicas have not confirmed the data within repl-timeout");
            }
            _ if is_overdue(self.heard_ms) => {
                self.fail("the target has taken in nothing for longer than repl-timeout");
            }
            _ if view.now_ms - self.spoke_ms >= HEARTBEAT_MS => {
                self.spoke_ms = view.now_ms;
                self.say(ImportReply::Alive);
            }
            _ => {}
        }
    }

    fn check_preconditions(&mut self, view: &ImportView) {
        if !view.has_grounds {
            self.fail("the target is no working master, or sees no live source with the slots");
        }
    }

    fn reach(&mut self, view: &ImportView) {
        (self.stage, self.reached_ms) = (ImportStage::Receiving, Some(view.now_ms));
        self.say(ImportReply::Reached(view.latest_epoch));
    }

    fn say(&mut self, answer: ImportReply) {
        self.actions.push_back(ImportAction::Say(answer));
    }
}
