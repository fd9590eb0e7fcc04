//! The memory and load of each slot of a master, and its biggest and hottest keys.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;

use super::{NodeError, Observation, Session, Sessions};
use crate::client::error::printable;
use crate::client::resp::cmd;
use crate::control::balance::WeightModel;
use crate::model::spec::{Balance, Basis};
use crate::model::topology::{Slot, hash_tag};

const RECORD_BYTES: usize = 34;
/// How many of a slot's keys are sampled to find a common hash tag.
const KEYS_SAMPLED: usize = 100;

#[derive(Clone, Debug, Default)]
pub struct Weights {
    /// The slots that have keys or have had commands.
    pub slots: Vec<SlotWeight>,
    /// The time over which the rates were measured. It restarts when the node's slots change.
    /// `None` if commands are not counted.
    pub window: Option<Duration>,
    /// How long the window must be for the rates to be trusted.
    pub full_window: Duration,
    /// Commands a second, in all slots, just now.
    pub present_rate: f64,
    /// For each slot that is too heavy to balance, the key or hash tag that makes it so.
    pub culprits: BTreeMap<Slot, String>,
}

#[derive(Clone, Copy, Debug)]
pub struct SlotWeight {
    pub slot: Slot,
    pub keys: u64,
    pub bytes: u64,
    /// The number of commands since the node started.
    pub commands: u64,
    /// Commands a second.
    pub rate: f64,
}

pub struct TopKey {
    pub name: Vec<u8>,
    pub slot: u16,
    pub kind: String,
    /// Bytes, or commands a second.
    pub figure: u64,
}

impl Weights {
    pub fn weight_model<'a>(balance: Balance, all: impl Iterator<Item = &'a Self>) -> WeightModel {
        let (mut bytes, mut rates) = (vec![0; Slot::COUNT], vec![0.0; Slot::COUNT]);
        for it in all.flat_map(|weights| &weights.slots) {
            (bytes[it.slot.index()], rates[it.slot.index()]) = (it.bytes, it.rate);
        }
        WeightModel::new(balance, bytes, rates)
    }

    /// Whether the rates are comparable. A load that rises or falls alike everywhere looks uneven
    /// if the windows differ.
    pub fn can_start_moves(all: &[&Self]) -> bool {
        let windows = || all.iter().filter_map(|it| it.window);
        let shortest = windows().min().unwrap_or_default();
        windows().all(|window| window - shortest <= shortest / 10)
            && all.iter().all(|it| it.window.is_none_or(|window| window >= it.full_window))
            && Self::is_load_lasting(all)
    }

    /// Whether the measured load is still going on. After it ends, some windows include more of it
    /// than others.
    pub fn is_load_lasting(all: &[&Self]) -> bool {
        let measured: f64 = all.iter().flat_map(|it| &it.slots).map(|it| it.rate).sum();
        all.iter().map(|it| it.present_rate).sum::<f64>() >= measured / 2.0
    }
}

/// Adds the masters' weights to an observation.
pub async fn weigh(
    observation: &mut Observation,
    balance: Balance,
    shards: u16,
    sessions: &Sessions,
) {
    let nodes = observation
        .members
        .iter_mut()
        .filter_map(|(id, it)| Some((it.node.as_mut().ok()?, sessions.get(id)?)));
    let mut masters =
        Vec::from_iter(nodes.filter(|(node, _)| node.is_slotwise() && !node.slots().is_empty()));
    join_all(
        masters.iter_mut().map(async |(node, session)| node.weights = session.weights().await.ok()),
    )
    .await;
    let weight_model = Weights::weight_model(
        balance,
        masters.iter().filter_map(|(node, _)| node.weights.as_ref()),
    );
    for slot in weight_model.oversized(shards.into()) {
        if let Some((node, session)) =
            masters.iter_mut().find(|(node, _)| node.slots().contains(slot))
            && let Some(weights) = &mut node.weights
            && let Ok(culprit) = session.culprit(slot, balance.by, weight_model.of(slot)).await
        {
            weights.culprits.insert(slot, culprit);
        }
    }
}

impl Session {
    /// Only a Slotwise node reports weights.
    pub async fn weights(&self) -> Result<Weights, NodeError> {
        let (window_ms, full_ms, records): (u64, u64, Vec<u8>) =
            self.query(cmd(["CLUSTER", "SLOT-WEIGHTS"])).await?;
        let stats = self.info("stats").await?;
        let parse = |record: &[u8; RECORD_BYTES]| {
            let (slot, figures) = record.split_first_chunk()?;
            let [keys, bytes, commands, recent] =
                <[[u8; 8]; 4]>::try_from(figures.as_chunks().0).ok()?.map(u64::from_le_bytes);
            let rate = recent as f64 * 1000.0 / window_ms.max(1) as f64;
            Some(SlotWeight {
                slot: u16::from_le_bytes(*slot).try_into().ok()?,
                keys,
                bytes,
                commands,
                rate,
            })
        };
        Ok(Weights {
            slots: records.as_chunks().0.iter().filter_map(parse).collect(),
            window: (window_ms > 0).then(|| Duration::from_millis(window_ms)),
            full_window: Duration::from_millis(full_ms),
            present_rate: stats.get("instantaneous_ops_per_sec").unwrap_or(0.0),
            culprits: BTreeMap::new(),
        })
    }

    /// Returns the hottest keys if `by` is load, and otherwise the biggest.
    pub async fn top_keys(
        &self,
        by: Basis,
        limit: usize,
        slot: Option<Slot>,
    ) -> Result<Vec<TopKey>, NodeError> {
        let ranking = if by == Basis::Load { "HOT" } else { "BIG" };
        let mut command = cmd(["CLUSTER", "TOPKEYS", ranking, "LIMIT"]).number(limit);
        if let Some(slot) = slot {
            command = command.arg("SLOT").number(slot.number());
        }
        let rows: Vec<(_, _, _, _)> = self.query(command).await?;
        Ok(rows
            .into_iter()
            .map(|(name, slot, kind, figure)| TopKey { name, slot, kind, figure })
            .collect())
    }

    /// The key that is most of a slot's weight, or else the commonest hash tag.
    pub async fn culprit(&self, slot: Slot, by: Basis, weight: f64) -> Result<String, NodeError> {
        let top = self.top_keys(by, 1, Some(slot)).await?.pop();
        let listing = cmd(["CLUSTER", "GETKEYSINSLOT"]).number(slot.number()).number(KEYS_SAMPLED);
        let keys: Vec<Vec<u8>> = self.query(listing).await?;
        let mut tags = BTreeMap::<_, usize>::new();
        keys.iter()
            .filter_map(|key| hash_tag(key))
            .for_each(|tag| *tags.entry(tag).or_default() += 1);
        Ok(match (top, tags.into_iter().max_by_key(|&(_, count)| count)) {
            (Some(key), tag) if tag.is_none() || key.figure as f64 > weight / 2.0 => {
                format!("the key \"{}\"", printable(&key.name))
            }
            (_, Some((tag, _))) => format!("the hash tag {{{}}}", printable(tag)),
            _ => "many keys".into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_over_short_or_different_times_or_of_a_load_that_has_ended_start_nothing() {
        let master = |seconds, present_rate| Weights {
            slots: vec![SlotWeight {
                slot: Slot::of(b""),
                keys: 1,
                bytes: 1,
                commands: 1,
                rate: 1000.0,
            }],
            window: Some(Duration::from_secs(seconds)),
            full_window: Duration::from_secs(60),
            present_rate,
            ..Weights::default()
        };
        assert!(Weights::can_start_moves(&[&master(90, 900.0), &master(92, 900.0)]));
        assert!(!Weights::can_start_moves(&[&master(9, 900.0), &master(9, 900.0)]));
        assert!(!Weights::can_start_moves(&[&master(70, 900.0), &master(110, 900.0)]));
        assert!(!Weights::can_start_moves(&[&master(90, 10.0), &master(90, 10.0)]));
        assert!(Weights::is_load_lasting(&[&master(5, 900.0), &master(110, 900.0)]));
    }
}
