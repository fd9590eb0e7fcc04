//! Gives each shard an equal share of the slots, by moving as few as that takes.

use std::cmp::Reverse;

use super::cluster::{Cluster, Live};
use super::{Action, Method, Order, configure, mesh, room};
use crate::observe::{Export, ExportState};
use crate::topology::{Slot, SlotSet};

/// Keeps a pass short, so that status shows progress and an edit takes effect soon.
const SLOTS_PER_PASS: usize = 1024;
/// Bounds what a failure undoes, and what is held twice meanwhile.
const SLOTS_PER_EXPORT: usize = 4096;

/// Assigns the slots of a new cluster.
pub fn form(cluster: &Cluster) -> Vec<Action> {
    let Some(heads) = heads(cluster).filter(|_| cluster.is_forming() && mesh::is_complete(cluster))
    else {
        return Vec::new();
    };
    let mut free = cluster.claimed.complement();
    let claims = heads.into_iter().zip(shares(cluster)).filter_map(|(head, share)| {
        let slots = free.take(share.saturating_sub(head.slots().len()));
        (!slots.is_empty()).then(|| head.tell(Order::Claim(slots)))
    });
    claims.collect()
}

/// The next move: from the first master with too many slots to the first with too few.
pub fn rebalance(cluster: &Cluster) -> Vec<Action> {
    if !is_settled(cluster) || room::shortfall(cluster).is_some() {
        return Vec::new();
    }
    let (givers, takers) = (surpluses(cluster), deficits(cluster));
    let (Some(&(source, surplus)), Some(&(target, deficit))) = (givers.first(), takers.first())
    else {
        return Vec::new();
    };
    // The same edit may have lowered `maxmemory`, or limited the rate.
    let is_configured = configure::apply(cluster).is_empty();
    if !is_configured || !may_send(cluster, source, target) || !is_backed(cluster, target) {
        return Vec::new();
    }
    let count = surplus.min(deficit);
    // The lowest of the surplus, which is the top of what it owns, so that runs stay whole.
    let kept = source.slots().len() - surplus;
    let mut slots: SlotSet = source.slots().iter().skip(kept).take(count).collect();
    let (method, most) = match source.is_slotwise() && target.is_slotwise() {
        true if !was_in_the_way(source, target, &slots) => (Method::Whole, SLOTS_PER_EXPORT),
        _ => (Method::KeyByKey, SLOTS_PER_PASS),
    };
    vec![source.send(slots.take(most), target, method)]
}

/// Whether the target has refused to take these slots whole, as it has keys in them. A move key by
/// key keeps those.
fn was_in_the_way(source: Live, target: Live, slots: &SlotSet) -> bool {
    source.export.as_ref().is_some_and(|export| {
        matches!(&export.state, ExportState::Failed(why) if why.contains("keys of its own"))
            && export.target == target.id()
            && !(&export.slots & slots).is_empty()
    })
}

/// Cancels exports that would leave their source short or their target over, as after an edit.
pub fn call_off(cluster: &Cluster) -> Vec<Action> {
    let shares = shares(cluster);
    let is_wanted = |source, export: &Export| {
        let has_room = |target: Live| {
            let share = shares.get(usize::from(target.member.shard)).copied().unwrap_or(0);
            (target.slots() | &export.slots).len() <= share
        };
        surplus(cluster, &shares, source) >= (source.slots() & &export.slots).len()
            && cluster.identify(export.target).is_none_or(has_room)
    };
    let unwanted = cluster.exports().filter(|&(source, export)| !is_wanted(source, export));
    let orders = unwanted.map(|(source, _)| source.tell(Order::CancelExport));
    if cluster.is_covered() { orders.collect() } else { Vec::new() }
}

/// How many slots are with a master that should not have them.
pub fn slots_to_move(cluster: &Cluster) -> usize {
    surpluses(cluster).iter().map(|&(_, slots)| slots).sum()
}

/// Each master with too many slots, and by how many.
pub fn surpluses<'a>(cluster: &Cluster<'a>) -> Vec<(Live<'a>, usize)> {
    let shares = shares(cluster);
    let all = cluster.owners().map(|node| (node, surplus(cluster, &shares, node)));
    all.filter(|&(_, slots)| slots > 0).collect()
}

/// Each master with too few slots, and by how many. None until every shard has a master.
pub fn deficits<'a>(cluster: &Cluster<'a>) -> Vec<(Live<'a>, usize)> {
    let all = heads(cluster).into_iter().flatten().zip(shares(cluster));
    let all = all.map(|(head, share)| (head, share.saturating_sub(head.slots().len())));
    all.filter(|&(_, slots)| slots > 0).collect()
}

/// A master whose epoch collides with another's may raise it at any moment, and so take back a
/// slot that it has just handed over.
pub fn may_send(cluster: &Cluster, source: Live, target: Live) -> bool {
    let collides = |other: Live| {
        other.is_master()
            && other.member != source.member
            && other.view.myself.epoch == source.view.myself.epoch
    };
    source.serving
        && target.serving
        && source.knows_as_master(&target)
        && target.knows_as_master(&source)
        && !cluster.nodes().any(collides)
}

fn heads<'a>(cluster: &Cluster<'a>) -> Option<Vec<Live<'a>>> {
    (0..cluster.spec.masters).map(|shard| cluster.head(shard)).collect()
}

/// How many slots each shard should have. What does not divide stays with those that have most.
fn shares(cluster: &Cluster) -> Vec<usize> {
    let masters = usize::from(cluster.spec.masters);
    let mut by_size: Vec<u16> = (0..cluster.spec.masters).collect();
    by_size.sort_by_cached_key(|&shard| {
        Reverse(cluster.head(shard).map_or(0, |head| head.slots().len()))
    });
    let mut shares = vec![Slot::COUNT / masters; masters];
    for &shard in &by_size[..Slot::COUNT % masters] {
        shares[usize::from(shard)] += 1;
    }
    shares
}

fn surplus(cluster: &Cluster, shares: &[usize], owner: Live) -> usize {
    let share = shares.get(usize::from(owner.member.shard)).filter(|_| cluster.is_head(owner));
    owner.slots().len().saturating_sub(share.copied().unwrap_or(0))
}

/// A node that has missed one move could, after the next, hold the older claim for the newer.
fn is_settled(cluster: &Cluster) -> bool {
    cluster.is_covered()
        && cluster.is_still()
        && cluster.staying.iter().all(|&it| cluster.agrees(it))
}

/// Data goes to a master once its replicas are there to copy it, unless they are stuck.
fn is_backed(cluster: &Cluster, head: Live) -> bool {
    let shard = head.member.shard;
    let mut others =
        cluster.members_of(shard).filter(|&(id, _)| id != head.member && cluster.includes(id));
    cluster.observation.shards.get(&shard) >= Some(&cluster.size_of(shard))
        && others.all(|(id, member)| match cluster.node(id) {
            Some(node) => node.is_synced_with(&head) || !cluster.is_expendable(node),
            None => member.instance.problem.is_some() || member.node.is_ok(),
        })
}
