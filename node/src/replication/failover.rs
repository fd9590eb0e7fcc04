//! FAILOVER: a standalone master trades places with one of its replicas and loses no write.
//!
//! Writes are paused until a replica has acknowledged all of them. The master then follows that
//! replica, and its PSYNC tells it to take over.

use std::time::Instant;

use super::{Replica, Replicas};
use crate::config::ReplicaOf;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failover {
    WaitingForSync {
        /// Without one, the first replica to catch up.
        target: Option<ReplicaOf>,
        deadline: Option<Instant>,
        /// At the deadline, hand over to the target however far behind it is.
        force: bool,
    },
    HandingOver,
}

pub(super) enum FailoverStep {
    Wait,
    Promote(ReplicaOf),
    GiveUp,
}

impl Failover {
    /// As INFO names it.
    pub fn state(&self) -> &'static str {
        match self {
            Self::WaitingForSync { .. } => "waiting-for-sync",
            Self::HandingOver => "failover-in-progress",
        }
    }

    pub(super) fn step<C: Copy + Eq>(
        &self,
        replicas: &Replicas<C>,
        offset: u64,
        now: Instant,
    ) -> FailoverStep {
        let Self::WaitingForSync { target, deadline, force } = self else {
            return FailoverStep::Wait;
        };
        let synced = replicas.iter().filter(|replica| replica.has_reached(offset));
        let mut eligible =
            synced.map(Replica::address).filter(|found| target.as_ref().is_none_or(|t| t == found));
        match (eligible.next(), target) {
            (Some(successor), _) => FailoverStep::Promote(successor),
            _ if deadline.is_none_or(|deadline| now < deadline) => FailoverStep::Wait,
            (None, Some(target)) if *force => FailoverStep::Promote(target.clone()),
            _ => FailoverStep::GiveUp,
        }
    }
}
