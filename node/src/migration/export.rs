//! The source's side of a migration.

use std::collections::VecDeque;

use super::{HEARTBEAT_MS, ImportReply, MigrationOutcome, Timeouts, lease};
use crate::cluster::Epoch;

/// Writes during one checkpoint that are few enough to drain while clients wait.
const CAUGHT_UP_BYTES: u64 = 64 * 1024;
/// After this many checkpoints the writes are not going to get fewer.
const MAX_ROUNDS: u32 = 16;
/// The longest that clients wait for a target that has not been offered the slots yet.
const MAX_DRAIN_MS: i64 = 2000;
const INQUIRY_INTERVAL_MS: i64 = 200;
/// A longer gap between two looks is a stall of this node, in which it could have heard nothing.
const MAX_CREDITED_GAP_MS: i64 = 200;

/// Who has the slots, as the source sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Source,
    /// The source has some of them.
    Split,
    Target,
    Other,
}

/// What the source knows at one moment.
#[derive(Clone, Copy, Debug)]
pub struct ExportView {
    pub now_ms: i64,
    pub timeouts: Timeouts,
    pub owner: Owner,
    /// The target is a master, and has not failed.
    pub target_is_fit: bool,
    /// The source is in touch with a majority.
    pub is_up: bool,
    /// Writes are paused, as they are before a replica takes over.
    pub is_paused: bool,
    pub latest_epoch: Epoch,
    /// The source after a restart, or a replica that replaced it, would outbid this epoch.
    pub secured_epoch: Epoch,
    /// Bytes written to the slots since their copy began.
    pub written: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExportAction {
    /// Open a link, and ask the target to begin.
    Begin,
    Heartbeat,
    /// Ask for a checkpoint behind all the writes so far.
    Checkpoint,
    /// Secure the epoch of the offer that is to come.
    Reserve(Epoch),
    Offer(Epoch),
    /// Open a new link, and ask what came of the offer.
    Inquire,
    /// Outbid the offer.
    Revoke,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum ExportStage {
    Measuring,
    Connecting,
    Copying,
    CatchingUp { round: u32, written: u64 },
    Draining { since_ms: i64 },
    Reserving { since_ms: i64, epoch: Epoch },
    InDoubt { unanswered_ms: i64, inquire_at_ms: Option<i64> },
    Ended(MigrationOutcome),
}

pub struct Export {
    stage: ExportStage,
    heard_ms: i64,
    spoke_ms: i64,
    looked_ms: i64,
    actions: VecDeque<ExportAction>,
}

impl Export {
    pub fn new(now_ms: i64) -> Export {
        let (heard_ms, spoke_ms, looked_ms) = (now_ms, now_ms, now_ms);
        Export {
            stage: ExportStage::Measuring,
            heard_ms,
            spoke_ms,
            looked_ms,
            actions: VecDeque::new(),
        }
    }

    /// The name of its stage.
    pub fn state(&self) -> &'static str {
        match self.stage {
            ExportStage::Measuring => "measuring",
            ExportStage::Connecting => "connecting",
            ExportStage::Copying => "copying",
            ExportStage::CatchingUp { .. } => "catching-up",
            ExportStage::Draining { .. } | ExportStage::Reserving { .. } => "draining",
            ExportStage::InDoubt { .. } => "handing-over",
            ExportStage::Ended(_) => "ending",
        }
    }

    pub fn is_measuring(&self) -> bool {
        self.stage == ExportStage::Measuring
    }

    pub fn is_copying(&self) -> bool {
        self.stage == ExportStage::Copying
    }

    /// Whether commands on the slots must wait.
    pub fn holds_commands(&self) -> bool {
        matches!(self.stage, ExportStage::Draining { .. }) || self.has_offer()
    }

    /// Whether an offer has been made, or is about to be.
    pub fn has_offer(&self) -> bool {
        matches!(self.stage, ExportStage::Reserving { .. } | ExportStage::InDoubt { .. })
    }

    pub fn is_in_doubt(&self) -> bool {
        matches!(self.stage, ExportStage::InDoubt { .. })
    }

    pub fn outcome(&self) -> Option<&MigrationOutcome> {
        if let ExportStage::Ended(outcome) = &self.stage { Some(outcome) } else { None }
    }

    pub fn poll_action(&mut self) -> Option<ExportAction> {
        self.actions.pop_front()
    }

    pub fn handle_measured(&mut self, view: &ExportView) {
        if self.is_measuring() {
            self.heard_ms = view.now_ms;
            self.enter(ExportStage::Connecting, ExportAction::Begin);
        }
    }

    /// The last slot's snapshot is on its way.
    pub fn handle_copied(&mut self, view: &ExportView) {
        if self.is_copying() {
            let stage = ExportStage::CatchingUp { round: 1, written: view.written };
            self.enter(stage, ExportAction::Checkpoint);
        }
    }

    pub fn handle_answer(&mut self, answer: ImportReply, view: &ExportView) {
        self.heard_ms = view.now_ms;
        self.check_preconditions(view);
        match (answer, &mut self.stage) {
            (ImportReply::Alive, _) | (_, ExportStage::Ended(_)) => {}
            (ImportReply::Failed(reason), _) => self.end(MigrationOutcome::Failed(reason)),
            (ImportReply::Accepted, ExportStage::Connecting) => self.stage = ExportStage::Copying,
            (ImportReply::Reached(_), &mut ExportStage::CatchingUp { round, written }) => {
                let stage = if view.written - written <= CAUGHT_UP_BYTES || round >= MAX_ROUNDS {
                    ExportStage::Draining { since_ms: view.now_ms }
                } else {
                    ExportStage::CatchingUp { round: round + 1, written: view.written }
                };
                self.enter(stage, ExportAction::Checkpoint);
            }
            // In doubt, it says that the epoch offered has been overtaken, which ends the doubt.
            (
                ImportReply::Reached(epoch),
                ExportStage::Draining { .. } | ExportStage::InDoubt { .. },
            ) => {
                let epoch = Epoch(epoch.max(view.latest_epoch).0.saturating_add(1));
                let stage = ExportStage::Reserving { since_ms: view.now_ms, epoch };
                self.enter(stage, ExportAction::Reserve(epoch));
            }
            (ImportReply::Claimed, ExportStage::InDoubt { unanswered_ms, .. }) => {
                *unanswered_ms = 0
            }
            _ => self.fail("the target has answered out of turn"),
        }
    }

    pub fn handle_link_lost(&mut self, reason: &str, now_ms: i64) {
        match &mut self.stage {
            ExportStage::InDoubt { inquire_at_ms, .. } => {
                *inquire_at_ms = Some(now_ms + INQUIRY_INTERVAL_MS);
            }
            _ => self.fail(reason),
        }
    }

    /// Has no effect once the slots are on offer.
    pub fn cancel(&mut self) {
        if !self.is_in_doubt() {
            self.end(MigrationOutcome::Cancelled);
        }
    }

    /// Has no effect once the slots are on offer.
    pub fn fail(&mut self, reason: &str) {
        if !self.is_in_doubt() {
            self.end(MigrationOutcome::Failed(reason.into()));
        }
    }

    /// To be called in every turn.
    pub fn handle_view(&mut self, view: &ExportView) {
        let (now_ms, timeouts) = (view.now_ms, view.timeouts);
        let gap_ms = now_ms - std::mem::replace(&mut self.looked_ms, now_ms);
        self.check_preconditions(view);
        match &mut self.stage {
            ExportStage::Measuring | ExportStage::Ended(_) => {}
            ExportStage::InDoubt { unanswered_ms, inquire_at_ms } => {
                let credit_ms = gap_ms.min(MAX_CREDITED_GAP_MS);
                *unanswered_ms = if view.is_up { *unanswered_ms + credit_ms } else { 0 };
                if *unanswered_ms > lease(timeouts) + 2 * timeouts.node_ms {
                    self.end(MigrationOutcome::Failed(
                        "the target has not answered the offer".into(),
                    ));
                    self.actions.push_back(ExportAction::Revoke);
                } else if inquire_at_ms.take_if(|at_ms| *at_ms <= now_ms).is_some() {
                    self.actions.push_back(ExportAction::Inquire);
                }
            }
            ExportStage::Draining { since_ms } if now_ms - *since_ms > MAX_DRAIN_MS => {
                self.fail("the target took too long over the last writes");
            }
            ExportStage::Reserving { .. } if view.is_paused || !view.is_up => {
                self.fail("the source is paused, or the cluster is down");
            }
            &mut ExportStage::Reserving { epoch, .. } if view.secured_epoch >= epoch => {
                let stage = ExportStage::InDoubt { unanswered_ms: 0, inquire_at_ms: None };
                self.enter(stage, ExportAction::Offer(epoch));
            }
            ExportStage::Reserving { since_ms, .. } if now_ms - *since_ms > lease(timeouts) => {
                self.fail("a replica of the source does not answer");
            }
            _ if now_ms - self.heard_ms > timeouts.silence_ms => {
                self.fail("the target has been silent for longer than repl-timeout");
            }
            ExportStage::Copying | ExportStage::CatchingUp { .. }
                if now_ms - self.spoke_ms >= HEARTBEAT_MS =>
            {
                self.spoke_ms = now_ms;
                self.actions.push_back(ExportAction::Heartbeat);
            }
            _ => {}
        }
    }

    fn check_preconditions(&mut self, view: &ExportView) {
        match view.owner {
            Owner::Target if self.is_in_doubt() => self.end(MigrationOutcome::Success),
            Owner::Source if view.target_is_fit => {}
            Owner::Source => self.fail("the target has failed, or is no longer a master"),
            Owner::Split => self.fail("the source has lost some of the slots"),
            _ => self.end(MigrationOutcome::Failed("the source no longer owns the slots".into())),
        }
    }

    fn enter(&mut self, stage: ExportStage, action: ExportAction) {
        self.stage = stage;
        self.actions.push_back(action);
    }

    fn end(&mut self, outcome: MigrationOutcome) {
        if self.outcome().is_none() {
            self.stage = ExportStage::Ended(outcome);
            self.actions.clear();
        }
    }
}
