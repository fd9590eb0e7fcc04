//! Spreads masters over hosts and zones. A host or zone that has half of them takes the majority
//! with it when it fails, and then no replica can be elected.
//!
//! Each possible manual failover leads from one zone to another. The search is for the shortest
//! chain of them from a crowded zone to one with at least two masters fewer, and the chain's *last*
//! link is taken. That shortens the chain or evens the counts, so it ends. Hosts are then evened
//! out in the same way, by failovers that leave the zones as they are.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::cluster::{Cluster, LiveNode};
use super::{Action, manual_failover};
use crate::control::platform::{Host, Instance};
use crate::model::status::{Condition, ConditionKind};

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Zone,
    Host,
}

impl Level {
    fn of(self, instance: &Instance) -> Option<&str> {
        let Host { name, zone, .. } = instance.host.as_ref()?;
        if self == Self::Zone { zone.as_deref() } else { Some(name) }
    }

    fn noun(self) -> &'static str {
        if self == Self::Zone { "zone" } else { "host" }
    }
}

pub fn masters(cluster: &Cluster) -> Vec<Action> {
    let is_due = cluster.spec.placement.spread_masters
        && cluster.outdated.is_empty()
        && cluster.is_covered()
        && cluster.owners().count() == usize::from(cluster.spec.masters);
    let levels = [Level::Zone, Level::Host].into_iter().filter(|_| is_due);
    manual_failover::to(cluster, levels.filter_map(|level| next_promotion(cluster, level)).next())
}

/// `None` on a platform that has no hosts.
pub fn condition(cluster: &Cluster) -> Option<Condition> {
    cluster.observation.members.values().find_map(|member| member.instance.host.as_ref())?;
    let levels = [(Level::Host, "SharedHost"), (Level::Zone, "SharedZone")];
    let shared =
        levels.into_iter().find_map(|(level, reason)| Some((reason, sharing(cluster, level)?)));
    let crowded = || levels.into_iter().find_map(|(level, _)| majority(cluster, level));
    Some(match shared.or_else(|| Some(("MastersCrowded", crowded()?))) {
        Some((reason, message)) => Condition::new(ConditionKind::Spread, false, reason, &message),
        None => Condition::new(ConditionKind::Spread, true, "Spread", ""),
    })
}

fn sharing(cluster: &Cluster, level: Level) -> Option<String> {
    cluster.shards().find_map(|shard| {
        let mut taken = BTreeMap::new();
        cluster.members_of(shard).find_map(|(_, member)| {
            let (name, place) = (&member.instance.name, level.of(&member.instance)?);
            let other = taken.insert(place, name)?;
            Some(format!("{other} and {name} are both in {} {place}", level.noun()))
        })
    })
}

fn majority(cluster: &Cluster, level: Level) -> Option<String> {
    let all = cluster.owners().count();
    let (place, masters) = by_place(cluster, level).into_iter().max_by_key(|(_, it)| it.len())?;
    (masters.len() > (all / 2).max(1))
        .then(|| format!("{} {place} has {} of the {all} masters", level.noun(), masters.len()))
}

fn by_place<'a>(cluster: &Cluster<'a>, level: Level) -> BTreeMap<&'a str, Vec<LiveNode<'a>>> {
    let mut places = BTreeMap::<_, Vec<_>>::new();
    for master in cluster.owners() {
        if let Some(place) = level.of(master.instance) {
            places.entry(place).or_default().push(master);
        }
    }
    places
}

/// The replica to promote next, to reduce the number of masters in a crowded host or zone.
fn next_promotion<'a>(cluster: &Cluster<'a>, level: Level) -> Option<LiveNode<'a>> {
    let places = by_place(cluster, level);
    let masters_in = |place| places.get(place).map_or(&[][..], Vec::as_slice);
    let all = cluster.owners().count();
    let mut crowded = places.iter().filter(|(_, masters)| 2 * masters.len() >= all);
    crowded.find_map(|(&start, crowd)| {
        let (mut seen, mut queue) = (BTreeSet::from([start]), VecDeque::from([start]));
        while let Some(from) = queue.pop_front() {
            for master in masters_in(from) {
                for successor in manual_failover::successors(cluster, master.member.shard) {
                    let zones = [master.instance, successor.instance].map(|it| Level::Zone.of(it));
                    let is_allowed = level == Level::Zone || zones[0] == zones[1];
                    match level.of(successor.instance).filter(|_| is_allowed) {
                        Some(to) if masters_in(to).len() + 2 <= crowd.len() => {
                            return Some(successor);
                        }
                        Some(to) if seen.insert(to) => queue.push_back(to),
                        _ => {}
                    }
                }
            }
        }
        None
    })
}
