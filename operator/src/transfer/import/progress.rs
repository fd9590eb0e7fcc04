//! How far an import has got.

use std::fmt;

use serde::Serialize;

use crate::client::address::Address;
use crate::transfer::Result;
use crate::transfer::psync::Position;
use crate::transfer::report::Size;
use crate::transfer::skipped::{self, SkippedKind};

/// Where each of the source's masters is in its stream, or why that is not known.
pub type MasterPositions = Result<Vec<Position>>;

/// What a follower tells of itself.
#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ShardProgress {
    pub master: Address,
    pub state: State,
    pub copied_bytes: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    /// Why the link is down.
    pub problem: Option<String>,
    /// The target has answered everything up to here, and no transaction is open.
    #[serde(skip)]
    pub applied: Option<Position>,
    /// Grows with every snapshot, and with every write that cannot be the source's own doing.
    #[serde(skip)]
    pub writes: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum State {
    Connecting,
    Copying,
    Following,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    /// Known while every shard is followed.
    lag_bytes: Option<Size>,
    problem: Option<String>,
    left_behind: Vec<SkippedKind>,
    pub shards: Vec<ShardProgress>,
    /// Empty if they are not known.
    #[serde(skip)]
    pub master_positions: Vec<Position>,
}

#[derive(Serialize)]
pub struct Restart {
    pub problem: String,
}

impl ShardProgress {
    pub fn new(master: Address) -> Self {
        let (copied_bytes, full_syncs, partial_syncs, writes, problem, applied) =
            Default::default();
        let state = State::Connecting;
        Self { master, state, copied_bytes, full_syncs, partial_syncs, problem, applied, writes }
    }
}

impl Progress {
    pub fn new(
        shards: Vec<ShardProgress>,
        master_positions: MasterPositions,
        left_behind: Vec<SkippedKind>,
    ) -> Self {
        let problem = shards.iter().find_map(|shard| shard.problem.clone());
        let problem = problem.or(master_positions.as_ref().err().map(ToString::to_string));
        let master_positions = master_positions.unwrap_or_default();
        let mut progress = Self { lag_bytes: None, problem, left_behind, shards, master_positions };
        progress.lag_bytes = progress.behind(&progress.master_positions).map(Size);
        progress
    }

    /// How many bytes the target lacks of the streams up to these positions.
    pub fn behind(&self, goals: &[Position]) -> Option<u64> {
        let of_shard = |(number, shard): (usize, &ShardProgress)| {
            let applied = shard.applied.as_ref().filter(|_| shard.state == State::Following)?;
            applied.behind(goals.get(number)?)
        };
        self.shards.iter().enumerate().map(of_shard).sum()
    }

    pub fn writes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.writes).sum()
    }

    pub fn phase(&self, is_cutting_over: bool) -> &'static str {
        match self.lag_bytes {
            Some(_) if is_cutting_over => "draining",
            Some(_) => "following",
            None if self.problem.is_some() => "reconnecting",
            None => "copying",
        }
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let copied = Size(self.shards.iter().map(|shard| shard.copied_bytes).sum());
        match (self.lag_bytes, &self.problem) {
            (Some(lag), _) => write!(f, "{lag} behind")?,
            (None, Some(problem)) => f.write_str(problem)?,
            (None, None) => write!(f, "{copied} copied")?,
        }
        f.write_str(&skipped::remark(&self.left_behind))
    }
}

impl fmt::Display for Restart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.problem)
    }
}
