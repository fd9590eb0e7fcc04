//! Asks every node of a cluster about itself, on connections that are kept.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::net::SocketAddr;

use futures_util::future::join_all;

use super::ClusterTarget;
use crate::client::address::Address;
use crate::client::info::Info;
use crate::client::resp::cmd;
use crate::client::{Error, Result};
use crate::control::balance::WeightModel;
use crate::control::observe::{Export, ExportState, NodeError, Session, SlotWeight, Weights};
use crate::model::access::{NodeLogin, Password};
use crate::model::record::Record;
use crate::model::spec::{Balance, DEFAULT_USER};
use crate::model::status::MemberStatus;
use crate::model::topology::{Peer, SlotSet, View};

#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    Nodes,
    /// Also each slot's size on servers that keep none, by counting its keys.
    Slots,
}

pub struct Surveyor {
    pub target: ClusterTarget,
    sessions: BTreeMap<SocketAddr, Session>,
    /// Where the nodes were last time, in case the seeds have gone since.
    known: Vec<Address>,
}

pub struct Survey {
    pub record: Option<Record>,
    /// Every node that any other knows of.
    pub nodes: Vec<SurveyedNode>,
    /// Why the first node that was asked gave no answer, if none gave one.
    pub silence: Option<Error>,
}

pub struct SurveyedNode {
    /// The node as it describes itself, or if it did not answer, as the view with the worst health
    /// for it does.
    pub peer: Peer,
    pub address: Option<Address>,
    pub answer: Result<NodeInfo>,
}

pub struct NodeInfo {
    pub view: View,
    pub is_slotwise: bool,
    pub is_serving: bool,
    pub keys: u64,
    pub bytes: u64,
    pub commands_per_second: u64,
    pub offset: u64,
    pub is_linked: bool,
    /// The running export, if there is one.
    pub export: Option<Export>,
    pub weights: Weights,
}

/// A master that has answered.
#[derive(Clone, Copy)]
pub struct Master<'a> {
    pub seen: &'a SurveyedNode,
    pub answer: &'a NodeInfo,
    pub socket: SocketAddr,
}

impl Surveyor {
    pub fn new(target: ClusterTarget) -> Self {
        Self { target, sessions: BTreeMap::new(), known: Vec::new() }
    }

    /// The session with a node that answered in the last survey.
    pub fn session(&self, node: SocketAddr) -> &Session {
        &self.sessions[&node]
    }

    pub async fn survey(&mut self, detail: Detail) -> Result<Survey> {
        let (record, mut due) = (self.target.record().await?, self.target.seeds().await?);
        let mut answers = BTreeMap::<SocketAddr, (Address, Result<NodeInfo>)>::new();
        let mut fallback = std::mem::take(&mut self.known);
        while !due.is_empty() {
            let unique = BTreeMap::from_iter(due.drain(..).map(|it| (it.socket, it)));
            let asked = Vec::from_iter(
                unique.into_values().map(|it| (self.sessions.remove(&it.socket), it)),
            );
            let ask = async |(kept, address)| (self.ask(&address, kept, detail).await, address);
            for (outcome, address) in join_all(asked.into_iter().map(ask)).await {
                let answer = outcome.map(|(answer, session)| {
                    let peers = answer.view.peers.keys();
                    due.extend(
                        peers.filter_map(|&id| Address::in_view(&answer.view, id, &address)),
                    );
                    self.sessions.insert(address.socket, session);
                    answer
                });
                answers.insert(address.socket, (address, answer));
            }
            if answers.values().all(|(_, answer)| answer.is_err()) {
                due.append(&mut fallback);
            }
            due.retain(|address| !answers.contains_key(&address.socket));
        }
        self.sessions.retain(|socket, _| answers.contains_key(socket));
        self.known = answers.values().map(|(address, _)| address.clone()).collect();
        let first_error = answers.values().find_map(|(_, answer)| answer.as_ref().err().cloned());
        let nodes = merge(answers);
        match first_error.filter(|_| nodes.is_empty()) {
            Some(error) if record.is_none() || matches!(error, Error::Refused(_)) => Err(error),
            None if record.is_none() && nodes.is_empty() => {
                Err(Error::Unavailable("the cluster has no nodes".into()))
            }
            silence => Ok(Survey { record, nodes, silence }),
        }
    }

    async fn ask(
        &self,
        address: &Address,
        kept: Option<Session>,
        detail: Detail,
    ) -> Result<(NodeInfo, Session)> {
        if let Some(session) = kept
            && let Ok(answer) = read(&session, detail).await
        {
            return Ok((answer, session));
        }
        let (dialer, login) = (&self.target.dialer, &self.target.dialer.login);
        let stream = dialer.dial(address).await.map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => Error::Refused(format!("{address}: {error}")),
            _ => Error::Unavailable(format!("{address}: {error}")),
        })?;
        let user = login.username.as_ref().map_or(DEFAULT_USER, |name| name.reveal()).into();
        let login = login
            .password
            .as_ref()
            .map(|it| NodeLogin { user, password: Password::new(it.reveal()) });
        let session =
            Session::over(stream, address.socket, login).await.map_err(refusal(address.socket))?;
        Ok((read(&session, detail).await.map_err(refusal(address.socket))?, session))
    }
}

/// For `map_err`.
pub fn refusal(node: SocketAddr) -> impl Fn(NodeError) -> Error {
    move |error| match error {
        NodeError::Refused(why) if why.starts_with("NOAUTH") => {
            Error::Refused(format!("{node} wants a password; set SLOTWISE_PASSWORD"))
        }
        NodeError::Refused(why) => Error::Refused(format!("{node}: {why}")),
        error => Error::Unavailable(format!("{node}: {error}")),
    }
}

async fn read(session: &Session, detail: Detail) -> std::result::Result<NodeInfo, NodeError> {
    let export = if session.is_slotwise() { session.latest_export().await? } else { None };
    let nodes: String = session.query(cmd(["CLUSTER", "NODES"])).await?;
    let view = nodes.parse::<View>().map_err(|error| NodeError::Unexpected(error.to_string()))?;
    let (cluster, info) = (
        session.query::<Info>(cmd(["CLUSTER", "INFO"])).await?,
        session.query::<Info>(cmd(["INFO"])).await?,
    );
    let keys = session.query(cmd(["DBSIZE"])).await?;
    let (mut bytes, slots) =
        (info.get("used_memory_dataset").filter(|_| keys > 0).unwrap_or(0), &view.myself.slots);

    let mut weights = Weights::default();
    if session.is_slotwise() && !slots.is_empty() {
        weights = session.weights().await?;
        bytes = weights.slots.iter().map(|it| it.bytes).sum();
    } else if detail == Detail::Slots && keys > 0 && !slots.is_empty() {
        let estimate = |(slot, count): (_, u64)| {
            let bytes = (bytes as f64 * count as f64 / keys as f64) as u64;
            SlotWeight { slot, keys: count, bytes, commands: 0, rate: 0.0 }
        };
        weights.slots =
            slots.iter().zip(session.count_keys(slots.iter()).await?).map(estimate).collect();
    }
    Ok(NodeInfo {
        is_slotwise: session.is_slotwise(),
        is_serving: cluster.says("cluster_state", "ok"),
        keys,
        bytes,
        commands_per_second: info.get("instantaneous_ops_per_sec").unwrap_or(0),
        offset: info.get("slave_repl_offset").or(info.get("master_repl_offset")).unwrap_or(0),
        is_linked: info.says("master_link_status", "up"),
        export: export.filter(|it| it.state == ExportState::Running),
        weights,
        view,
    })
}

fn merge(mut answers: BTreeMap<SocketAddr, (Address, Result<NodeInfo>)>) -> Vec<SurveyedNode> {
    let answered = answers.extract_if(.., |_, (_, answer)| answer.is_ok()).map(|(_, it)| it);
    let (mut nodes, mut gossip) = (BTreeMap::new(), Vec::new());
    for (address, answer) in answered.filter_map(|(address, answer)| Some((address, answer.ok()?)))
    {
        gossip.extend(answer.view.peers.values().cloned());
        let peer = answer.view.myself.clone();
        // A node may also have answered at an address that the user typed, which its peers do not
        // use.
        if peer.address == Some(address.socket) || !nodes.contains_key(&peer.id) {
            nodes
                .insert(peer.id, SurveyedNode { peer, address: Some(address), answer: Ok(answer) });
        }
    }
    let present = BTreeSet::from_iter(nodes.keys().copied());
    gossip.sort_by_key(|peer| peer.health);
    for peer in gossip.into_iter().filter(|peer| !present.contains(&peer.id)) {
        let error = peer.address.and_then(|socket| answers.get(&socket)?.1.as_ref().err().cloned());
        let answer = Err(error.unwrap_or(Error::Unavailable("it is not at its address".into())));
        nodes.insert(
            peer.id,
            SurveyedNode { address: peer.address.map(Address::from), peer, answer },
        );
    }
    nodes.into_values().collect()
}

impl Survey {
    pub fn answers(&self) -> impl Iterator<Item = (&SurveyedNode, &NodeInfo)> {
        self.nodes.iter().filter_map(|seen| Some((seen, seen.answer.as_ref().ok()?)))
    }

    /// In the order of their shards.
    pub fn masters(&self) -> Vec<Master<'_>> {
        let masters = self.answers().filter(|(seen, _)| seen.peer.is_master);
        let mut masters = Vec::from_iter(masters.filter_map(|(seen, answer)| {
            Some(Master { seen, answer, socket: seen.address.as_ref()?.socket })
        }));
        masters.sort_by_key(|it| (self.place(it.seen).map(|(shard, _)| shard), it.seen.rank()));
        masters
    }

    /// Says that no master does `what`, or the deeper cause.
    pub fn lacks(&self, what: &str) -> String {
        match &self.silence {
            Some(why) => format!("no node answers: {why}"),
            None => format!("no master {what}"),
        }
    }

    /// Says which slots none of the claims covers, if there are any.
    pub fn unserved<'a>(&self, claims: impl Iterator<Item = &'a SlotSet>) -> Option<String> {
        let slots = claims.collect::<SlotSet>().complement();
        (!slots.is_empty()).then(|| self.lacks(&format!("that answers has slots {slots}")))
    }

    pub fn weight_model(&self, balance: Balance) -> WeightModel {
        Weights::weight_model(balance, self.answers().map(|(_, answer)| &answer.weights))
    }

    /// The node's shard and member in the operator's status.
    pub fn place(&self, seen: &SurveyedNode) -> Option<(u16, &MemberStatus)> {
        let address = seen.address.as_ref().map(Address::to_string);
        let shards = &self.record.as_ref()?.status.shards;
        let members =
            || shards.iter().flat_map(|shard| shard.members.iter().map(|it| (shard.index, it)));
        let by_id = members().find(|(_, it)| it.node_id.as_deref() == Some(seen.peer.id.as_str()));
        by_id.or_else(|| {
            members()
                .find(|(_, it)| it.node_id.is_none() && address.is_some() && it.address == address)
        })
    }

    pub fn name(&self, seen: &SurveyedNode) -> String {
        let name = self.place(seen).map(|(_, member)| member.name.clone());
        name.or(seen.address.as_ref().map(Address::to_string))
            .unwrap_or(format!("{:.8}", seen.peer.id))
    }
}

impl SurveyedNode {
    /// Orders masters where no operator has numbered them: by their first slot, and the empty last.
    pub fn rank(&self) -> impl Ord + use<> {
        (self.peer.slots.is_empty(), self.peer.slots.iter().next(), self.peer.address)
    }
}
