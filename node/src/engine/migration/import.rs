//! Runs this node's imports.

use super::record::MigrationRecord;
use super::{MigrationHost, Migrations};
use crate::cluster::Cluster;
use crate::command::error::err;
use crate::command::{Args, Error, Result};
use crate::config::EvictionPolicy;
use crate::engine::clients::{ClientFlags, ClientId, ClientKind};
use crate::engine::memory::uncounted_memory;
use crate::engine::table::Command;
use crate::engine::writes::Core;
use crate::memory;
use crate::migration::{
    Import, ImportAction, ImportCommand, ImportReply, ImportView, MigrationOutcome, MigrationSpec,
};
use crate::slot::Slot;

/// How far the slowest replica may fall behind before imports wait for it.
const MAX_REPLICA_LAG_BYTES: u64 = 8 << 20;

const NO_IMPORT: Error = Error::fixed("ERR No import is open on this connection");
const NO_ROOM: &str = "the target has no room within maxmemory";

pub(super) struct ImportJob {
    pub terms: MigrationSpec,
    pub machine: Import,
    pub record: MigrationRecord,
    client: ClientId,
    /// How often the node had been flushed when the import began.
    flushes: u64,
}

impl ImportJob {
    fn view(&self, host: &MigrationHost) -> ImportView {
        let (cluster, slots) = (&host.cluster.protocol, &self.terms.slots);
        let source = cluster.member(self.terms.source).filter(|source| !source.has_failed());
        let is_empty =
            |slot| host.core.keyspace[0].slot_len(slot) == 0 && !host.cluster.is_dropping(slot);
        // A replica that is not connected could be promoted all the same.
        let replicas = host.cluster.acknowledged_by_shard(&host.core.replication().replicas);
        let confirmed = replicas.map(|offset| offset.unwrap_or(0)).min().unwrap_or(u64::MAX);

        ImportView {
            now_ms: host.core.clock.monotonic_ms(),
            timeouts: host.timeouts(),
            has_grounds: cluster.myself().is_master()
                && cluster.is_up()
                && source.is_some_and(|it| slots.without(cluster.slots_of(it.id)).is_empty()),
            is_clear: !self.machine.takes_writes() && slots.iter().all(is_empty),
            offset: host.core.written_offset(),
            confirmed,
            latest_epoch: cluster.latest_epoch(),
            greatest_claim: cluster.greatest_claim(),
        }
    }

    /// Fails the import if this node could not keep the keys that the source is to give up.
    fn check_host(&mut self, host: &MigrationHost) {
        if host.core.flushes() != self.flushes {
            self.machine.fail("the target has been flushed");
        } else if host.persistence.aof_failure().is_some() {
            self.machine.fail("the target cannot write its append-only file");
        }
    }

    fn carry_out(&mut self, host: &mut MigrationHost) {
        while let Some(action) = self.machine.poll_action() {
            match action {
                ImportAction::Say(_) if host.core.clients.get(self.client).is_none() => {}
                ImportAction::Say(answer) => {
                    host.core.clients.touch(self.client).out.status(answer.encode())
                }
                ImportAction::Claim(epoch) => {
                    let membership = &mut *host.cluster;
                    let (now, terms) = (membership.now(host.core.clock), &self.terms);
                    membership.protocol.claim_slots(now, terms.source, &terms.slots, epoch);
                    terms.slots.iter().for_each(|slot| host.core.show_slot(slot));
                    host.save_moved_slots();
                }
            }
        }
        self.record.note_state(self.machine.state(), host.core.clock.now_ms());
    }

    fn finish(self, host: &mut MigrationHost) -> MigrationRecord {
        if host.core.clients.get(self.client).is_some() {
            host.core.clients.touch(self.client).flags.insert(ClientFlags::CLOSING);
        }
        self.record
    }
}

impl Migrations {
    pub(super) fn advance_imports(&mut self, host: &mut MigrationHost) {
        let mut awaits_replicas = false;
        for mut job in std::mem::take(&mut self.imports) {
            if host.core.clients.get(job.client).is_none() {
                job.machine.fail("the source has closed the link");
            }
            job.check_host(host);
            job.machine.handle_view(&job.view(host));
            job.carry_out(host);
            awaits_replicas |= job.machine.awaits_replicas();
            match job.machine.outcome().cloned() {
                Some(outcome) => self.archive(job.finish(host), outcome, host.core),
                None => self.imports.push(job),
            }
        }
        let replicas = host.cluster.acknowledged_by_shard(&host.core.replication().replicas);
        let least = replicas.flatten().min();
        let lag = least.map_or(0, |least| host.core.replication().offset().saturating_sub(least));
        let is_stalled = lag > MAX_REPLICA_LAG_BYTES && !self.imports.is_empty();
        if std::mem::replace(&mut self.is_stalled, is_stalled) && !is_stalled {
            host.core.clients.retry_postponed();
        }
        if (awaits_replicas || is_stalled) && !host.core.clients.writes_are_paused() {
            host.core.change_stream(|stream| stream.request_acks());
        }
    }

    /// Ends the client's import, if it has one, as one of its commands has failed.
    pub(crate) fn fail_import(&mut self, client: ClientId, error: &Error) {
        if let Some(job) = self.imports.iter_mut().find(|job| job.client == client) {
            job.machine.fail(&format!("the target cannot apply a write: {error}"));
        }
    }

    fn objection_to_import(
        &self,
        host: &MigrationHost,
        terms: &MigrationSpec,
        bytes: u64,
    ) -> Option<String> {
        let (cluster, db) = (&host.cluster.protocol, &host.core.keyspace[0]);
        let (config, journal, stream) =
            (host.core.config, host.core.journal(), host.core.replication());
        if cluster.myself().id != terms.target {
            return Some("another node answers at the target's address".into());
        }
        let is_busy = |&slot: &Slot| self.involves(slot) || cluster.takes_keys(slot);
        if let Some(slot) = terms.slots.iter().find(is_busy) {
            return Some(format!("the target owns slot {slot}, or is importing it already"));
        }
        // They may be what is left of a key-by-key move, and the only copy.
        let has_keys =
            |&slot: &Slot| db.shown_slot_len(slot) > 0 && !host.cluster.is_dropping(slot);
        if let Some(slot) = terms.slots.iter().find(has_keys) {
            return Some(format!("the target has keys of its own in slot {slot}"));
        }
        let to_come = self.imports.iter().map(|job| job.record.bytes_left());
        let taken = match config.maxmemory_policy {
            EvictionPolicy::NoEviction => {
                memory::used().saturating_sub(uncounted_memory(config, journal, stream))
            }
            _ => 0,
        };
        let limit = config.maxmemory as u64;
        let room = limit.saturating_sub(to_come.fold(taken as u64, u64::saturating_add));
        (limit > 0 && bytes > room).then(|| format!("{NO_ROOM}: {bytes} bytes needed, {room} free"))
    }

    /// Ends the import if it is open, and says for good what came of it, if that can be said.
    fn answer_inquiry(&mut self, cluster: &Cluster, terms: &MigrationSpec) -> Result<ImportReply> {
        const REASON: &str = "the link broke during the hand-over";
        let open = self.imports.iter_mut().filter(|job| job.terms == *terms);
        open.for_each(|job| job.machine.fail(REASON));

        let owns_all = |id| terms.slots.without(cluster.slots_of(id)).is_empty();
        if cluster.myself().id != terms.target {
            Err(err!("This node is not {}", terms.target))
        } else if owns_all(terms.source) {
            Ok(ImportReply::Failed(REASON.into()))
        } else if owns_all(terms.target) {
            Ok(ImportReply::Claimed)
        } else {
            Err(err!("The slots have another owner by now"))
        }
    }

    /// Carries out a source's command. An answer that is returned is the last on this connection.
    pub(super) fn obey_source(
        &mut self,
        host: &mut MigrationHost,
        id: ClientId,
        order: ImportCommand,
    ) -> Result<Option<ImportReply>> {
        let client = &host.core.clients[id];
        let is_plain = client.kind == ClientKind::Normal && !client.is_subscribed();
        match order {
            ImportCommand::Begin(terms, bytes) if is_plain => {
                return Ok(self.begin_import(host, id, *terms, bytes));
            }
            ImportCommand::Inquire(terms) if is_plain => {
                return self.answer_inquiry(&host.cluster.protocol, &terms).map(Some);
            }
            _ => {}
        }
        let index = self.import_index(id).ok_or(NO_IMPORT)?;
        let mut job = self.imports.remove(index);
        let view = job.view(host);
        job.record.heard_ms = host.core.clock.now_ms();
        job.check_host(host);
        match order {
            ImportCommand::Progress(bytes) => {
                job.record.note_progress(bytes);
                job.machine.handle_heartbeat(view.now_ms);
            }
            ImportCommand::Checkpoint => job.machine.handle_checkpoint(&view),
            ImportCommand::Offer(epoch) => job.machine.handle_offer(epoch, &view),
            ImportCommand::Begin(..) | ImportCommand::Inquire(_) => {
                job.machine.fail("the source has begun again")
            }
        }
        job.carry_out(host);
        self.imports.insert(index, job);
        Ok(None)
    }

    fn begin_import(
        &mut self,
        host: &mut MigrationHost,
        id: ClientId,
        terms: MigrationSpec,
        bytes: u64,
    ) -> Option<ImportReply> {
        let mut record = MigrationRecord::new("IMPORT", &terms, host.core.clock.now_ms());
        record.bytes_total = bytes;
        if let Some(reason) = self.objection_to_import(host, &terms, bytes) {
            self.archive(record, MigrationOutcome::Failed(reason.clone()), host.core);
            return Some(ImportReply::Failed(reason));
        }
        let client = &mut host.core.clients[id];
        client.kind = ClientKind::Master;
        client.flags.insert(ClientFlags::IMPORTER | ClientFlags::REPLY_OFF);
        let machine = Import::new(host.core.clock.monotonic_ms());
        self.imports.push(ImportJob {
            terms,
            machine,
            record,
            client: id,
            flushes: host.core.flushes(),
        });
        None
    }

    /// Whether imports wait for this node's replicas to catch up.
    pub(crate) fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// A source may write within its slots, if eviction `has_room` for it.
    pub(crate) fn admit_write(
        &mut self,
        core: &mut Core,
        id: ClientId,
        command: &Command,
        args: &Args,
        has_room: bool,
    ) -> Result {
        let (index, is_master) = (self.import_index(id).ok_or(NO_IMPORT)?, !core.is_replica());
        let job = &mut self.imports[index];
        if !has_room {
            job.machine.fail(NO_ROOM);
        }
        let keys = command.find_keys(args);
        let mut slots = keys.iter().map(|&(index, _)| Slot::of(args[index]));
        let slot = slots.next().filter(|&it| job.terms.slots.contains(it));
        let slot = slot.filter(|&first| slots.all(|slot| slot == first));
        let may_write = is_master && job.machine.takes_writes() && command.is_write();
        let slot = slot.filter(|_| may_write).ok_or_else(|| err!("it is no part of the import"))?;
        job.machine.handle_write(core.clock.monotonic_ms());
        core.hide_slot(slot);
        Ok(())
    }

    fn import_index(&self, id: ClientId) -> Option<usize> {
        self.imports.iter().position(|job| job.client == id)
    }
}
