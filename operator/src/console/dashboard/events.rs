//! The events between two surveys of a cluster, whether or not an operator runs it.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::console::inspect::ClusterSummary;
use crate::model::status::{MemberState, MemberStatus, Phase, Role, count};
use crate::model::topology::SlotSet;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DashboardEvent {
    at_ms: i64,
    is_warning: bool,
    text: String,
}

pub fn between(before: &ClusterSummary, after: &ClusterSummary, at_ms: i64) -> Vec<DashboardEvent> {
    let mut found = Vec::new();
    let [was, is] = [before, after]
        .map(|it| BTreeMap::from_iter(it.members().map(|it| (&it.status.name, &it.status))));
    for (name, member) in &is {
        let news =
            was.get(name).map_or(Some((false, "is added")), |earlier| about(earlier, member));
        found.extend(news.map(|(is_warning, what)| (is_warning, format!("{name} {what}"))));
    }
    found.extend(
        was.keys()
            .filter(|name| !is.contains_key(*name))
            .map(|name| (false, format!("{name} is removed"))),
    );

    // Without an operator a shard's number may change, so it is known by its members.
    let slots = |text: &str| text.parse::<SlotSet>().unwrap_or_default();
    for shard in &after.shards {
        let has = |name: &String| shard.members.iter().any(|it| it.status.name == *name);
        let others =
            before.shards.iter().filter(|it| !it.members.iter().any(|it| has(&it.status.name)));
        let now = slots(&shard.slots);
        let gained: usize = others.map(|other| (&slots(&other.slots) & &now).len()).sum();
        found.extend(
            (gained > 0).then(|| {
                (false, format!("{} moved to shard {}", count(gained, "slot"), shard.index))
            }),
        );
    }
    if let Some((phase, message)) =
        after.phase.zip(after.message.as_ref()).filter(|_| before.phase != after.phase)
    {
        found.push((
            matches!(phase, Phase::Healing | Phase::Degraded),
            format!("{phase:?}: {message}"),
        ));
    }
    found.into_iter().map(|(is_warning, text)| DashboardEvent { at_ms, is_warning, text }).collect()
}

fn about(before: &MemberStatus, after: &MemberStatus) -> Option<(bool, &'static str)> {
    use MemberState::{Down, Failed, Leaving, Ready};
    match (before.state, after.state, before.role, after.role) {
        (_, Ready, Some(Role::Replica), Some(Role::Master)) => Some((false, "took over as master")),
        (Leaving, ..) | (Failed, Failed, ..) => None,
        (_, Failed, ..) => Some((true, "is flagged FAIL")),
        (Ready, Down, ..) => Some((true, "does not answer")),
        (state, Ready, role, Some(Role::Replica)) if state != Ready || role != after.role => {
            Some((false, "is a synced replica"))
        }
        (Down | Failed, Ready, ..) => Some((false, "is up")),
        _ => None,
    }
}
