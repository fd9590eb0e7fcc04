//! A node's whole-slot migrations, from `CLUSTER GETSLOTMIGRATIONS`.

use std::collections::BTreeMap;

use super::{NodeError, Session};
use crate::client::resp::cmd;
use crate::model::topology::{NodeId, SlotSet};

#[derive(Clone, Debug)]
pub struct Export {
    pub target: NodeId,
    pub slots: SlotSet,
    pub state: ExportState,
    /// Zero until the slots have been measured.
    pub bytes_total: u64,
    pub bytes_done: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum ExportState {
    Running,
    /// The migration has succeeded, or was cancelled.
    Over,
    Failed(String),
}

type Fields = BTreeMap<String, String>;

impl Session {
    /// A running export if there is one, and otherwise the last to end.
    pub async fn latest_export(&self) -> Result<Option<Export>, NodeError> {
        let jobs: Vec<Fields> = self.query(cmd(["CLUSTER", "GETSLOTMIGRATIONS"])).await?;
        let latest = jobs.iter().find(|job| job.get("operation").is_some_and(|it| it == "EXPORT"));
        let unreadable = || NodeError::Unexpected("a slot migration is not described".into());
        latest.map(|job| parse(job).ok_or_else(unreadable)).transpose()
    }
}

fn parse(job: &Fields) -> Option<Export> {
    Some(Export {
        target: job.get("target_node")?.parse().ok()?,
        slots: job.get("slot_ranges")?.parse().ok()?,
        state: match job.get("state")?.as_str() {
            "success" | "cancelled" => ExportState::Over,
            "failed" => ExportState::Failed(job.get("message")?.clone()),
            _ => ExportState::Running,
        },
        bytes_total: job.get("bytes_total")?.parse().ok()?,
        bytes_done: job.get("bytes_done")?.parse().ok()?,
    })
}
