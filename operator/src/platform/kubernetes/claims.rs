//! Reads a member's PersistentVolumeClaim.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, PodCondition};
use k8s_openapi::apimachinery::pkg::api::resource;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::hosts::{Hosts, elapsed};
use crate::control::platform::{HostState, Volume};
use crate::model::spec::Quantity;

/// The host for which the volume was made.
const SELECTED_NODE: &str = "volume.kubernetes.io/selected-node";

pub fn describe(claim: &PersistentVolumeClaim, pod: &Pod, hosts: &Hosts, now: Timestamp) -> Volume {
    let home = claim.annotations().get(SELECTED_NODE);
    let stranded_for = || {
        // The scheduler gives its reason only in words, which differ between versions.
        let is_for_volume = |why: &str| why.contains("olume") && why.contains("node affinity");
        let refusal =
            unschedulable(pod).filter(|it| it.message.as_deref().is_some_and(is_for_volume))?;
        let home = home?;
        match hosts.describe(home, now).state {
            HostState::UnreachableFor(time) => Some(time),
            _ if hosts.has(home) => None,
            _ => Some(elapsed(refusal.last_transition_time.as_ref()?.0, now)),
        }
    };
    let stranded_for = stranded_for().filter(|_| claim.metadata.deletion_timestamp.is_none());
    Volume {
        requested: requested(claim).and_then(bytes).unwrap_or(0),
        capacity: claim.status.as_ref().and_then(|status| bytes(storage(&status.capacity)?)),
        stranded_for,
        is_gone: stranded_for.is_some() && home.is_some_and(|home| !hosts.has(home)),
    }
}

pub fn requested(claim: &PersistentVolumeClaim) -> Option<&resource::Quantity> {
    storage(&claim.spec.as_ref()?.resources.as_ref()?.requests)
}

pub fn bytes(amount: &resource::Quantity) -> Option<u64> {
    Quantity::Text(amount.0.clone()).bytes()
}

pub fn unschedulable(pod: &Pod) -> Option<&PodCondition> {
    let mut conditions = pod.status.as_ref()?.conditions.iter().flatten();
    conditions
        .find(|it| it.type_ == "PodScheduled" && it.reason.as_deref() == Some("Unschedulable"))
}

fn storage(amounts: &Option<BTreeMap<String, resource::Quantity>>) -> Option<&resource::Quantity> {
    amounts.as_ref()?.get("storage")
}
