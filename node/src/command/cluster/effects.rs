//! What the cluster's decisions do to replication, to keys and to waiting clients.

use std::time::Instant;

use super::routing::request;
use crate::cluster::{
    DataPosition, KeyPresence, ReplicationProgress, ReplicationRole, RouteRequest,
};
use crate::command::node::SLICE_US;
use crate::command::pubsub::Topic;
use crate::command::{ClientId, Error, Node};
use crate::config::ReplicaOf;
use crate::slot::{Slot, SlotSet};

impl Node {
    /// Brings replication in line with this node's role in the cluster.
    pub fn assume_duty(&mut self) {
        let Some(membership) = &mut self.cluster else { return };
        self.replication.may_dial = membership.protocol.has_verified_master();
        match membership.protocol.replication_role() {
            ReplicationRole::Lead => self.promote(),
            ReplicationRole::Follow(address) => {
                // From here on the keys are the master's business.
                membership.lost.clear();
                let (host, port) =
                    address.map_or(("?".to_owned(), 0), |at| (at.ip().to_string(), at.port()));
                // Blocked clients get MOVED, which they can follow, before they would be closed.
                self.reroute_waiters();
                self.follow(ReplicaOf { host, port });
            }
        }
    }

    /// Tells the cluster how far replication is, and replication whether it may seek its master.
    pub fn report_progress(&mut self) {
        let stock = (!self.is_loading()).then(|| self.stock());
        let Some(membership) = &mut self.cluster else { return };
        membership.protocol.handle_data_position(stock);
        let linked = Some(&self.replication).filter(|replication| replication.link_is_up());
        let progress = ReplicationProgress {
            offset: self.replication.offset(),
            has_copy: self.replication.has_synced(),
            silence: linked.and_then(|replication| replication.master_silence(Instant::now())),
        };
        membership.protocol.handle_progress(membership.now(&self.clock), progress);
        self.replication.may_dial = membership.protocol.has_verified_master();
    }

    fn stock(&self) -> DataPosition {
        // A master that has loaded a file goes on under a new ID, from the file's position.
        let history = self.replication.history();
        let position =
            if self.is_replica() { history.recorded_position() } else { history.parent() };
        DataPosition {
            stream: position.map(|position| position.id.to_bytes()),
            offset: position.map_or(0, |position| position.offset),
            has_data: !self.keyspace[0].is_empty() || self.scripts.libraries.iter().len() > 0,
            is_logged: self.persistence.started_from_log,
        }
    }

    /// Tells the cluster where the stream ends, now that nothing more is written to it.
    pub fn report_writes_paused(&mut self) {
        let offset = self.replication_offset();
        if let Some(membership) = &mut self.cluster {
            membership.protocol.handle_writes_paused(offset);
        }
    }

    /// Has the cluster account for the keys that were loaded at start.
    pub fn adopt_loaded_keys(&mut self) {
        if let Some(membership) = &mut self.cluster {
            let occupied = Slot::all().filter(|&slot| self.keyspace[0].shown_slot_len(slot) > 0);
            membership.protocol.account_for_keys(occupied);
        }
    }

    pub fn lose_slots(&mut self, slots: &SlotSet) {
        let Some(membership) = &mut self.cluster else { return };
        for slot in slots.iter().filter(|&slot| self.keyspace[0].slot_len(slot) > 0) {
            membership.lost.insert(slot);
        }
    }

    /// Spends a slice of time deleting the keys of lost slots. Returns whether there are more.
    pub fn drop_lost_keys(&mut self) -> bool {
        let next = |node: &Node| node.cluster.as_ref()?.lost.first().copied();
        if !self.may_drop_keys() || next(self).is_none() {
            return false;
        }
        let deadline_us = self.clock.lap() + SLICE_US;
        while let Some(slot) = next(self) {
            self.drop_some_keys(slot);
            self.journal.end_unit();
            if self.clock.lap() >= deadline_us {
                return true;
            }
        }
        false
    }

    /// Empties at once a lost slot that is coming back, before new keys mix with the stale ones.
    pub(super) fn clear_regained_slots(&mut self) {
        let next = |node: &Node| {
            let membership = node.cluster.as_ref()?;
            membership.lost.iter().copied().find(|&slot| membership.protocol.takes_keys(slot))
        };
        while let Some(slot) = next(self) {
            self.drop_some_keys(slot);
        }
    }

    /// Whether the slot's keys are waiting to be deleted.
    pub(in crate::command) fn is_dropping(&self, slot: Slot) -> bool {
        self.cluster.as_ref().is_some_and(|membership| membership.lost.contains(&slot))
    }

    fn drop_some_keys(&mut self, slot: Slot) {
        if self.discard_some(slot)
            && let Some(membership) = &mut self.cluster
        {
            membership.lost.remove(&slot);
        }
    }

    /// Sends on the clients that wait for a key or a shard channel that is no longer served here.
    pub fn reroute_waiters(&mut self) {
        for (id, error) in self.misplaced_waiters() {
            self.stats.count_error(error.text());
            self.answer(id, |out| out.error(error.text()));
        }
        for (id, channel) in self.misplaced_subscribers() {
            self.unsubscribe(id, Topic::Shard, &channel);
            let client = self.clients.touch(id);
            client.subscriptions.confirm(
                Topic::Shard,
                "unsubscribe",
                Some(&channel),
                &mut client.out,
            );
        }
    }

    fn misplaced_waiters(&self) -> Vec<(ClientId, Error)> {
        let Some(membership) = self.cluster.as_ref().filter(|_| self.awaited_keys() > 0) else {
            return Vec::new();
        };
        let misplaced = self.clients.iter().filter_map(|(id, client)| {
            let (slot, command) =
                (Slot::of(client.wait.as_ref()?.keys.first()?), client.last_command?);
            // A client stays for as long as a move is open, on either side of it.
            let request =
                RouteRequest { asking: true, ..request(client, command, command.flags, slot) };
            Some((id, membership.protocol.route(request, || KeyPresence::All).err()?.into()))
        });
        misplaced.collect()
    }

    fn misplaced_subscribers(&self) -> Vec<(ClientId, Box<[u8]>)> {
        let Some(membership) = &self.cluster else { return Vec::new() };
        let channels = self.pubsub.of(Topic::Shard).iter();
        channels
            .filter(|(channel, _)| !membership.protocol.takes_keys(Slot::of(channel)))
            .flat_map(|(channel, ids)| ids.iter().map(|&id| (id, channel.clone())))
            .collect()
    }
}
