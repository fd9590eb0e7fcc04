//! Has a Slotwise node move slots whole. It needs no more of the operator than the order.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{POLL_INTERVAL, cluster};
use crate::control::observe::{ExportState, NodeError, Session};
use crate::model::topology::{NodeId, SlotSet};

/// Long enough to hear of a refusal, or to see a small move through. Later passes follow the rest.
const WATCH_TIME: Duration = Duration::from_millis(500);

pub async fn run(slots: &SlotSet, source: &Session, target: NodeId) -> Result<(), NodeError> {
    let ranges: Vec<_> = slots.ranges().map(|(a, b)| (a.number(), b.number())).collect();
    let mut order = cluster("MIGRATESLOTS");
    order.arg("SLOTSRANGE").arg(ranges).arg("NODE").arg(target.as_str());
    source.query::<()>(&order).await?;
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
