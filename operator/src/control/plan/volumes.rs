//! Grows volumes in place.

use super::Action;
use super::cluster::Cluster;
use crate::control::platform::Change;
use crate::model::status::{Condition, ConditionKind, count};
use crate::model::topology::MemberId;

pub fn grow(cluster: &Cluster) -> Vec<Action> {
    let unasked = undersized(cluster).filter(|&(_, is_asked)| !is_asked);
    unasked.map(|(member, _)| Action::Platform(Change::GrowVolume(member))).collect()
}

/// `None` if there are no volumes.
pub fn condition(cluster: &Cluster) -> Option<Condition> {
    let size = &cluster.spec.storage.as_ref()?.size;
    cluster.observation.members.values().find_map(|member| member.instance.volume)?;
    Some(match undersized(cluster).count() {
        0 => Condition::new(ConditionKind::VolumesSized, true, "Sized", ""),
        volumes => {
            let message = format!("waiting for {} to grow to {size}", count(volumes, "volume"));
            Condition::new(ConditionKind::VolumesSized, false, "GrowthPending", &message)
        }
    })
}

/// The members whose volumes are too small, and whether more has been asked for.
fn undersized(cluster: &Cluster) -> impl Iterator<Item = (MemberId, bool)> {
    let size = cluster.spec.volume_size().unwrap_or(0);
    cluster.observation.members.iter().filter_map(move |(&id, member)| {
        let volume = member.instance.volume?;
        (volume.capacity? < size).then_some((id, volume.requested >= size))
    })
}
