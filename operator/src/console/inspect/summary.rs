//! A survey as shards and members. This is what `slotwise status -o json` prints.

use std::collections::BTreeMap;

use serde::Serialize;

use super::problems;
use super::survey::{Survey, SurveyedNode};
use crate::control::balance::skew;
use crate::model::status::{Condition, MemberState, MemberStatus, Migration, Phase, Role};
use crate::model::topology::{Health, NodeId, SlotSet};

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ClusterSummary {
    /// This field and the next four come from the operator, if there is one.
    pub name: Option<String>,
    pub phase: Option<Phase>,
    pub message: Option<String>,
    pub conditions: Vec<Condition>,
    pub migration: Option<Migration>,
    pub shards: Vec<ShardSummary>,
    pub moves: Vec<MoveSummary>,
    pub skew: Skew,
    pub problems: Vec<String>,
}

#[derive(Clone, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ShardSummary {
    pub index: u16,
    pub slots: String,
    pub slot_count: usize,
    pub keys: u64,
    pub bytes: u64,
    pub commands_per_second: u64,
    /// The master first.
    pub members: Vec<MemberSummary>,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct MemberSummary {
    #[serde(flatten)]
    pub status: MemberStatus,
    /// How much of its master's stream a replica has yet to apply.
    pub lag_bytes: Option<u64>,
}

#[derive(Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct MoveSummary {
    pub from: String,
    pub to: String,
    pub slots: String,
    pub slot_count: usize,
    /// Both are zero for a move key by key.
    pub bytes_done: u64,
    pub bytes_total: u64,
}

/// The greatest distance of a shard from the mean, as a fraction of the mean.
#[derive(Clone, Copy, Serialize)]
pub struct Skew {
    pub slots: f64,
    pub memory: f64,
    pub load: f64,
}

impl ClusterSummary {
    pub fn of(survey: &Survey) -> Self {
        let (shards, record) = (shards(survey), survey.record.as_ref());
        let serving = || shards.iter().filter(|shard| shard.slot_count > 0);
        let of = |amount: fn(&ShardSummary) -> u64| {
            skew(&Vec::from_iter(serving().map(|it| amount(it) as f64)))
        };
        Self {
            name: record.map(|it| it.name.clone()),
            phase: record.map(|it| it.status.phase),
            message: record.map(|it| it.status.message.clone()),
            conditions: record.map(|it| it.status.conditions.clone()).unwrap_or_default(),
            migration: record.and_then(|it| it.status.migration),
            skew: Skew {
                slots: of(|it| it.slot_count as u64),
                memory: of(|it| it.bytes),
                load: of(|it| it.commands_per_second),
            },
            moves: moves(survey),
            problems: problems(survey),
            shards,
        }
    }

    pub fn members(&self) -> impl Iterator<Item = &MemberSummary> {
        self.shards.iter().flat_map(|shard| &shard.members)
    }
}

fn shards(survey: &Survey) -> Vec<ShardSummary> {
    let mut heads = Vec::from_iter(survey.nodes.iter().filter(|it| it.peer.is_master));
    heads.sort_by_key(|it| it.rank());
    let index = |seen: &SurveyedNode| match survey.record {
        Some(_) => survey.place(seen).map(|(shard, _)| shard),
        None => {
            let head = seen.peer.master.unwrap_or(seen.peer.id);
            Some(heads.iter().position(|it| it.peer.id == head).unwrap_or(heads.len()) as u16)
        }
    };
    let mut shards = BTreeMap::<u16, ShardSummary>::new();
    let mut slots = BTreeMap::<u16, SlotSet>::new();
    for (seen, index) in survey.nodes.iter().filter_map(|seen| Some((seen, index(seen)?))) {
        let (shard, slots) = (shards.entry(index).or_default(), slots.entry(index).or_default());
        *slots = &*slots | &seen.peer.slots;
        (shard.slots, shard.slot_count) = (slots.to_string(), slots.len());
        if let Some(answer) = seen.answer.as_ref().ok().filter(|_| !seen.peer.slots.is_empty()) {
            (shard.keys, shard.bytes) = (answer.keys, answer.bytes);
            shard.commands_per_second = answer.commands_per_second;
        }
        shard.members.push(member(survey, seen));
    }
    // Members that no node has met.
    for listed in survey.record.iter().flat_map(|it| &it.status.shards) {
        let members = &mut shards.entry(listed.index).or_default().members;
        for status in &listed.members {
            if members.iter().all(|it| it.status.name != status.name) {
                let status =
                    MemberStatus { state: MemberState::Down, role: None, ..status.clone() };
                members.push(MemberSummary { status, lag_bytes: None });
            }
        }
    }
    let finish = |(index, mut shard): (u16, ShardSummary)| {
        shard
            .members
            .sort_by_key(|it| (it.status.role != Some(Role::Master), it.status.name.clone()));
        ShardSummary { index, ..shard }
    };
    shards.into_iter().map(finish).collect()
}

fn member(survey: &Survey, seen: &SurveyedNode) -> MemberSummary {
    let (listed, peer) = (survey.place(seen).map(|(_, it)| it.clone()), &seen.peer);
    let state = match (&seen.answer, listed.as_ref().map(|it| it.state)) {
        (Err(_), _) if peer.health == Health::Failed => MemberState::Failed,
        (Err(_), _) => MemberState::Down,
        (Ok(answer), _) if !peer.is_master && !answer.is_linked => MemberState::Syncing,
        (Ok(_), Some(state @ (MemberState::Joining | MemberState::Leaving))) => state,
        (Ok(_), _) => MemberState::Ready,
    };
    let offset = |id| survey.answers().find(|(it, _)| it.peer.id == id).map(|(_, it)| it.offset);
    let offsets =
        peer.master.and_then(offset).zip(offset(peer.id)).filter(|_| state == MemberState::Ready);
    let status = MemberStatus {
        name: survey.name(seen),
        state,
        // A master that has been replaced does not know it yet.
        role: match (peer.is_master, seen.answer.is_err() && peer.slots.is_empty()) {
            (true, true) => None,
            (true, false) => Some(Role::Master),
            (false, _) => Some(Role::Replica),
        },
        node_id: Some(peer.id.to_string()),
        address: seen.address.as_ref().map(ToString::to_string),
        ..listed.unwrap_or_default()
    };
    MemberSummary { status, lag_bytes: offsets.map(|(ahead, behind)| ahead.saturating_sub(behind)) }
}

fn moves(survey: &Survey) -> Vec<MoveSummary> {
    let name = |id: NodeId| {
        survey.nodes.iter().find(|it| it.peer.id == id).map_or(id.to_string(), |it| survey.name(it))
    };
    let mut moves = Vec::new();
    for (seen, answer) in survey.answers().filter(|(seen, _)| seen.peer.is_master) {
        let mut add = |to, slots: &SlotSet, bytes_done, bytes_total| {
            let (from, to, slot_count) = (survey.name(seen), name(to), slots.len());
            moves.push(MoveSummary {
                from,
                to,
                slots: slots.to_string(),
                slot_count,
                bytes_done,
                bytes_total,
            });
        };
        answer
            .export
            .iter()
            .for_each(|it| add(it.target, &it.slots, it.bytes_done, it.bytes_total));
        let mut open = BTreeMap::<_, Vec<_>>::new();
        answer
            .view
            .migrating
            .iter()
            .for_each(|(&slot, &to)| open.entry(to).or_default().push(slot));
        open.into_iter().for_each(|(to, slots)| add(to, &SlotSet::from_iter(slots), 0, 0));
    }
    moves
}
