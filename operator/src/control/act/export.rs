//! Starts a whole-slot migration on a Slotwise node, which then runs it without the operator.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{POLL_INTERVAL, cluster, range_bounds};
use crate::control::observe::{ExportState, NodeError, Session};
use crate::model::topology::{NodeId, SlotSet};

/// Long enough to see a refusal, or the end of a small move. Later passes follow longer moves.
const WATCH_TIME: Duration = Duration::from_millis(500);

pub async fn run(slots: &SlotSet, source: &Session, target: NodeId) -> Result<(), NodeError> {
    let command = cluster("MIGRATESLOTS").arg("SLOTSRANGE").args(range_bounds(slots));
    source.query::<()>(command.args(["NODE", target.as_str()])).await?;
    let deadline = Instant::now() + WATCH_TIME;
    loop {
        sleep(POLL_INTERVAL).await;
        match source.latest_export().await?.map(|export| export.state) {
            Some(ExportState::Running) if Instant::now() < deadline => {}
            Some(ExportState::Failed(why)) => return Err(NodeError::Refused(why)),
            _ => return Ok(()),
        }
    }
}
