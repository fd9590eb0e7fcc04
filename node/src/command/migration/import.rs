//! Runs this node's imports.

use super::CLUSTERED;
use super::record::Record;
use crate::command::admission::Refusal;
use crate::command::error::err;
use crate::command::{Args, ClientFlags, ClientId, ClientKind, Context, Error, Node, Result};
use crate::config::EvictionPolicy;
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
    pub record: Record,
    client: ClientId,
}

impl ImportJob {
    fn view(&self, node: &Node) -> ImportView {
        let (cluster, slots) =
            (&node.cluster.as_ref().expect(CLUSTERED).protocol, &self.terms.slots);
        let source = cluster.member(self.terms.source).filter(|source| !source.has_failed());
        let is_empty = |slot| node.keyspace[0].slot_len(slot) == 0 && !node.is_dropping(slot);
        // A replica that is not connected could be promoted all the same.
        let known = cluster.replicas_of(cluster.myself().id).filter(|it| !it.has_failed()).count();
        let replicas = node.replication.replicas.iter().filter(|it| it.speaks_psync);
        let (count, least) = replicas.fold((0, u64::MAX), |(count, least), replica| {
            (count + 1, least.min(if replica.is_online() { replica.acknowledged() } else { 0 }))
        });
        let offset = match node.journal.stream.len() {
            0 => node.replication.written(),
            _ => node.replication_offset(),
        };
        ImportView {
            now_ms: node.clock.monotonic_ms(),
            timeouts: node.migration_timeouts(),
            has_grounds: cluster.myself().is_master()
                && cluster.is_up()
                && source.is_some_and(|it| slots.without(cluster.slots_of(it.id)).is_empty()),
            is_clear: !self.machine.takes_writes() && slots.iter().all(is_empty),
            offset,
            confirmed: if count < known { 0 } else { least },
            latest_epoch: cluster.latest_epoch(),
            greatest_claim: cluster.greatest_claim(),
        }
    }

    /// The source would give up keys that are on its disk for keys that are on none.
    fn check_log(&mut self, node: &Node) {
        if node.persistence.log.has_failed() {
            self.machine.fail("the target cannot write its append-only file");
        }
    }

    fn carry_out(&mut self, node: &mut Node) {
        while let Some(action) = self.machine.poll_action() {
            match action {
                ImportAction::Say(_) if node.clients.get(self.client).is_none() => {}
                ImportAction::Say(answer) => {
                    node.clients.touch(self.client).out.status(answer.encode())
                }
                ImportAction::Claim(epoch) => {
                    let membership = node.cluster.as_mut().expect(CLUSTERED);
                    let (now, terms) = (membership.now(&node.clock), &self.terms);
                    membership.protocol.claim_slots(now, terms.source, &terms.slots, epoch);
                    node.show_slots(&terms.slots);
                    node.save_moved_slots();
                }
            }
        }
        self.record.note_state(self.machine.state(), node.clock.now_ms());
    }

    fn finish(self, outcome: MigrationOutcome, node: &mut Node) {
        if node.clients.get(self.client).is_some() {
            node.clients.touch(self.client).flags.insert(ClientFlags::CLOSING);
        }
        node.log_migration(self.record, outcome);
    }
}

impl Node {
    pub(super) fn advance_imports(&mut self) {
        let mut awaits_replicas = false;
        for mut job in std::mem::take(&mut self.migrations.imports) {
            if self.clients.get(job.client).is_none() {
                job.machine.fail("the source has closed the link");
            }
            job.check_log(self);
            job.machine.handle_view(&job.view(self));
            job.carry_out(self);
            awaits_replicas |= job.machine.awaits_replicas();
            match job.machine.outcome().cloned() {
                Some(outcome) => job.finish(outcome, self),
                None => self.migrations.imports.push(job),
            }
        }
        let online =
            self.replication.replicas.iter().filter(|it| it.is_online() && it.speaks_psync);
        let least = online.map(|replica| replica.acknowledged()).min();
        let lag = least.map_or(0, |least| self.replication.offset().saturating_sub(least));
        let is_stalled = lag > MAX_REPLICA_LAG_BYTES && !self.migrations.imports.is_empty();
        if std::mem::replace(&mut self.migrations.is_stalled, is_stalled) && !is_stalled {
            self.retry_postponed();
        }
        if (awaits_replicas || is_stalled) && !self.writes_are_paused() {
            self.publish_writes();
            self.replication.request_acks();
        }
    }

    /// Ends the client's import, if it has one, as one of its commands has failed.
    pub(in crate::command) fn fail_import(&mut self, client: ClientId, error: &Error) {
        if let Some(job) = self.migrations.imports.iter_mut().find(|job| job.client == client) {
            job.machine.fail(&format!("the target cannot apply a write: {error}"));
        }
    }

    fn objection_to_import(&self, terms: &MigrationSpec, bytes: u64) -> Option<String> {
        let (cluster, db) = (&self.cluster.as_ref().expect(CLUSTERED).protocol, &self.keyspace[0]);
        if cluster.myself().id != terms.target {
            return Some("another node answers at the target's address".into());
        }
        let is_busy = |&slot: &Slot| self.migrations.involves(slot) || cluster.takes_keys(slot);
        if let Some(slot) = terms.slots.iter().find(is_busy) {
            return Some(format!("the target owns slot {slot}, or is importing it already"));
        }
        // They may be what is left of a key-by-key move, and the only copy.
        let has_keys = |&slot: &Slot| db.shown_slot_len(slot) > 0 && !self.is_dropping(slot);
        if let Some(slot) = terms.slots.iter().find(has_keys) {
            return Some(format!("the target has keys of its own in slot {slot}"));
        }
        let to_come = self.migrations.imports.iter().map(|job| job.record.bytes_left());
        let taken = match self.config.maxmemory_policy {
            EvictionPolicy::NoEviction => memory::used().saturating_sub(self.uncounted_memory()),
            _ => 0,
        };
        let limit = self.config.maxmemory as u64;
        let room = limit.saturating_sub(to_come.fold(taken as u64, u64::saturating_add));
        (limit > 0 && bytes > room).then(|| format!("{NO_ROOM}: {bytes} bytes needed, {room} free"))
    }

    /// Ends the import if it is open, and says for good what came of it, if that can be said.
    fn answer_inquiry(&mut self, terms: &MigrationSpec) -> Result<ImportReply> {
        const REASON: &str = "the link broke during the hand-over";
        let open = self.migrations.imports.iter_mut().filter(|job| job.terms == *terms);
        open.for_each(|job| job.machine.fail(REASON));
        let cluster = &self.cluster.as_ref().expect(CLUSTERED).protocol;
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
}

impl Context<'_> {
    /// Carries out a source's order. An answer that is returned is the last on this connection.
    pub(super) fn obey_source(&mut self, order: ImportCommand) -> Result<Option<ImportReply>> {
        let is_plain = self.client().kind == ClientKind::Normal && !self.client().is_subscribed();
        match order {
            ImportCommand::Begin(terms, bytes) if is_plain => {
                return Ok(self.begin_import(*terms, bytes));
            }
            ImportCommand::Inquire(terms) if is_plain => {
                return self.node.answer_inquiry(&terms).map(Some);
            }
            _ => {}
        }
        let index = self.import_index().ok_or(NO_IMPORT)?;
        let mut job = self.node.migrations.imports.remove(index);
        let view = job.view(self.node);
        job.record.heard_ms = self.now_ms();
        job.check_log(self.node);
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
        job.carry_out(self.node);
        self.node.migrations.imports.insert(index, job);
        Ok(None)
    }

    fn begin_import(&mut self, terms: MigrationSpec, bytes: u64) -> Option<ImportReply> {
        let mut record = Record::new("IMPORT", &terms, self.now_ms());
        record.bytes_total = bytes;
        if let Some(reason) = self.node.objection_to_import(&terms, bytes) {
            self.node.log_migration(record, MigrationOutcome::Failed(reason.clone()));
            return Some(ImportReply::Failed(reason));
        }
        let client = self.client_mut();
        client.kind = ClientKind::Master;
        client.flags.insert(ClientFlags::IMPORTER | ClientFlags::REPLY_OFF);
        let machine = Import::new(self.node.clock.monotonic_ms());
        self.node.migrations.imports.push(ImportJob {
            terms,
            machine,
            record,
            client: self.client,
        });
        None
    }

    /// Takes the place of all other checks. A source may give orders, and write within its slots.
    pub(in crate::command) fn admit_import(
        &mut self,
        args: &Args,
    ) -> std::result::Result<(), Refusal> {
        if self.node.writes_are_paused() || self.node.migrations.is_stalled {
            return Err(Refusal::Later);
        }
        if self.command.full_name == "cluster|importslots" {
            return Ok(());
        }
        let (index, has_room) = (self.import_index().ok_or(NO_IMPORT)?, self.node.make_room());
        let is_master = !self.node.is_replica();
        let job = &mut self.node.migrations.imports[index];
        if !has_room {
            job.machine.fail(NO_ROOM);
        }
        let keys = self.command.find_keys(args);
        let mut slots = keys.iter().map(|&(index, _)| Slot::of(args[index]));
        let slot = slots.next().filter(|&it| job.terms.slots.contains(it));
        let slot = slot.filter(|&first| slots.all(|slot| slot == first));
        let may_write = is_master && job.machine.takes_writes() && self.command.is_write();
        let slot = slot.filter(|_| may_write).ok_or_else(|| err!("it is no part of the import"))?;
        job.machine.handle_write(self.node.clock.monotonic_ms());
        self.node.hide_slot(slot);
        Ok(())
    }

    fn import_index(&self) -> Option<usize> {
        self.node.migrations.imports.iter().position(|job| job.client == self.client)
    }
}
