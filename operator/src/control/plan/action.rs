//! The steps that a plan is made of.

use std::net::SocketAddr;

use crate::control::platform::Change;
use crate::model::access::{Keyring, Measure};
use crate::model::topology::{MemberId, NodeId, SlotSet};

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Platform(Change),
    /// Only for a member that answered.
    Tell(MemberId, Order),
    Move(Move),
    /// [`Change::Replace`] for a member that runs, unless it has become more than it was seen to be.
    Restart(MemberId),
    /// Takes the last member off its shard, under the same condition.
    Remove(MemberId),
    Store(Keyring),
}

impl Action {
    pub fn is_configuration(&self) -> bool {
        matches!(self, Self::Tell(_, Order::Configure { .. } | Order::Secure(_)) | Self::Store(_))
    }

    /// Whether it is repeated in vain until the platform has delivered a file.
    pub fn is_patient(&self) -> bool {
        matches!(self, Self::Tell(_, Order::Secure(Measure::ReloadCertificate)))
    }

    pub fn changes_topology(&self) -> bool {
        !self.is_configuration() && !matches!(self, Self::Platform(Change::GrowVolume(_)))
    }

    /// The member that it concerns most.
    pub fn member(&self) -> Option<MemberId> {
        match self {
            Self::Platform(change) => change.member(),
            Self::Tell(member, _) | Self::Restart(member) | Self::Remove(member) => Some(*member),
            Self::Move(transfer) => Some(transfer.source),
            Self::Store(_) => None,
        }
    }

    /// Whether it makes a member, and would be in vain unless the platform has been prepared.
    pub fn needs_template(&self) -> bool {
        use Change::{Replace, Resize, Start};
        matches!(self, Self::Restart(_) | Self::Platform(Replace(_) | Resize { .. } | Start(_)))
    }

    /// Whether it could lose data if its member had been promoted, or had lost or regained its
    /// master, since the observation. That is checked once more at the last moment.
    pub fn needs_fresh_look(&self) -> bool {
        use Order::{Promote, Replicate, Reset};
        matches!(
            self,
            Self::Restart(_)
                | Self::Remove(_)
                | Self::Platform(Change::DiscardVolume(_))
                | Self::Tell(_, Promote(_) | Replicate(_) | Reset)
        )
    }

    /// Completes "could not ...".
    pub fn purpose(&self) -> &'static str {
        match self {
            Self::Platform(Change::Resize { .. }) => "resize a shard",
            Self::Remove(_) => "be removed",
            Self::Platform(Change::Start(_)) => "be started",
            Self::Platform(Change::Replace(_) | Change::Abandon(_)) | Self::Restart(_) => {
                "be replaced"
            }
            Self::Platform(Change::DiscardVolume(_)) => "get a new volume",
            Self::Platform(Change::GrowVolume(_)) => "get a larger volume",
            Self::Move(_) => "move slots",
            Self::Store(_) => "store the accounts",
            Self::Tell(_, order) => match order {
                Order::Configure { .. } => "be configured",
                Order::Secure(measure) => measure.purpose(),
                Order::Meet(_) => "meet a node",
                Order::Forget(_) => "forget a node",
                Order::Replicate(_) => "become a replica",
                Order::Reset => "become an empty master",
                Order::Promote(_) => "take over",
                Order::Claim(_) | Order::Adopt(_) | Order::StartEmpty(_) => "claim slots",
                Order::Close(_) => "close slots",
                Order::CancelExport => "stop moving slots",
            },
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Order {
    Configure {
        name: String,
        value: String,
    },
    Secure(Measure),
    Meet(SocketAddr),
    Forget(NodeId),
    /// Follow this master, at the cost of any data the node has.
    Replicate(NodeId),
    /// Turn from a replica into an empty master.
    Reset,
    Promote(Promotion),
    /// Take slots that nobody has.
    Claim(SlotSet),
    /// Take slots that are still credited to a master that is gone.
    Adopt(SlotSet),
    /// The same, for slots whose keys are gone too.
    StartEmpty(SlotSet),
    /// Drop the marks that say these slots are being sent or received.
    Close(SlotSet),
    /// Call off a whole-slot migration, unless it is too late.
    CancelExport,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Promotion {
    /// With the master's help, so that no write is lost.
    Handover,
    /// By a vote, without waiting for the master to be flagged.
    Force,
    /// Without a vote.
    Takeover,
}

/// Slots to move with their keys. It may be carried out in part.
#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    pub source: MemberId,
    pub source_id: NodeId,
    pub target: MemberId,
    pub target_id: NodeId,
    pub slots: SlotSet,
    pub method: Method,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    /// The source carries it out by itself, all or nothing, and may outlast the pass.
    Whole,
    KeyByKey,
    /// Key by key, after an earlier try was cut short.
    Resumed,
}
