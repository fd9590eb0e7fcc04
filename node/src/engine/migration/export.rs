//! Runs this node's exports.

use std::sync::atomic::Ordering::Relaxed;

use super::copy::{SizeEstimate, SlotCopy};
use super::link::{ExportDial, ExportEvent, ExportLink, ExportPayload};
use super::record::MigrationRecord;
use super::{MigrationHost, Migrations};
use crate::cluster::{Cluster, Member, Role};
use crate::command::Args;
use crate::engine::SLICE_US;
use crate::engine::clients::Client;
use crate::engine::table::{self, Command};
use crate::engine::writes::Core;
use crate::migration::{
    Export, ExportAction, ExportView, ImportCommand, MigrationOutcome, MigrationSpec, Owner,
};
use crate::slot::{Slot, SlotSet};
use crate::store::marker;

/// Snapshots are taken only this far ahead of the link.
const WINDOW_BYTES: usize = 512 * 1024;
/// How much may wait for a target if `client-output-buffer-limit` sets no limit for replicas.
const DEFAULT_BUFFER_LIMIT: usize = 256 << 20;

pub(super) struct ExportJob {
    pub terms: MigrationSpec,
    pub machine: Export,
    pub record: MigrationRecord,
    estimate: SizeEstimate,
    copy: SlotCopy,
    link: Option<ExportLink>,
    /// The other end of a new link, until it is handed on.
    dial: Option<ExportDial>,
    /// How often the node had been flushed when the export began.
    flushes: u64,
}

impl ExportJob {
    pub fn new(terms: MigrationSpec, core: &Core) -> ExportJob {
        ExportJob {
            machine: Export::new(core.clock.monotonic_ms()),
            record: MigrationRecord::new("EXPORT", &terms, core.clock.now_ms()),
            flushes: core.flushes(),
            dial: None,
            terms,
            estimate: SizeEstimate::default(),
            copy: SlotCopy::default(),
            link: None,
        }
    }

    /// Returns whether there is more to do at once.
    fn advance(&mut self, host: &mut MigrationHost, deadline_us: i64) -> bool {
        if host.core.flushes() != self.flushes {
            self.machine.fail("the source has been flushed");
        }
        let (view, was_holding) = (self.view(host), self.machine.holds_commands());
        while let Some(report) = self.link.as_ref().and_then(|link| link.reports.try_recv().ok()) {
            match report {
                ExportEvent::Heard(answer) => {
                    self.record.heard_ms = host.core.clock.now_ms();
                    self.machine.handle_answer(answer, &view);
                }
                ExportEvent::Lost(reason) => self.machine.handle_link_lost(&reason, view.now_ms),
            }
        }
        self.machine.handle_view(&view);
        if self.machine.holds_commands() && !was_holding {
            // The log and the replicas hear of it a round trip before the offer. Whoever starts
            // from them then keeps these keys only if the slots turn out to have stayed.
            host.hide_slots(&self.terms.slots);
        }
        self.tend_link(host);
        let mut has_more = self.work(host, &view);
        while has_more && host.core.clock.lap() < deadline_us {
            has_more = self.work(host, &view);
        }
        while let Some(action) = self.machine.poll_action() {
            // With no replica to answer, nothing else announces that the epoch is secured.
            has_more |= matches!(action, ExportAction::Reserve(_));
            self.carry_out(action, host);
        }
        self.record.note_state(self.machine.state(), host.core.clock.now_ms());
        has_more
    }

    fn tend_link(&mut self, host: &MigrationHost) {
        let Some(link) = &self.link else { return };
        // Nothing is held back once clients wait for it.
        let rate = host.core.config.cluster_slot_migration_rate_limit;
        let rate = if self.machine.holds_commands() { 0 } else { rate };
        link.meter.bytes_per_second.store(rate, Relaxed);
        self.copy.send_writes(link);
        self.record.note_progress(link.meter.copied.load(Relaxed));
        self.record.waiting = link.waiting() + self.copy.deferred_len;
        let limit = match host.core.config.client_output_buffer_limit.replica.hard {
            0 => DEFAULT_BUFFER_LIMIT,
            limit => limit.max(2 * WINDOW_BYTES),
        };
        if self.record.waiting > limit {
            self.machine.fail(
                "writes come faster than they can be sent, and pass the replica class of \
                 client-output-buffer-limit",
            );
        }
    }

    /// Measures or copies for one step. Returns whether another can follow.
    fn work(&mut self, host: &mut MigrationHost, view: &ExportView) -> bool {
        let (slots, db) = (&self.terms.slots, &mut host.core.keyspace[0]);
        if self.machine.is_measuring() {
            if self.estimate.step(slots, db) {
                self.record.bytes_total = self.estimate.bytes;
                self.machine.handle_measured(view);
            }
            return self.machine.is_measuring();
        }
        let has_room =
            |link: &&ExportLink| self.machine.is_copying() && link.waiting() < WINDOW_BYTES;
        let Some(link) = self.link.as_ref().filter(has_room) else { return false };
        if self.copy.step(slots, db, link) {
            self.machine.handle_copied(view);
        }
        self.machine.is_copying()
    }

    fn carry_out(&mut self, action: ExportAction, host: &mut MigrationHost) {
        let cluster = &mut host.cluster.protocol;
        let terms = || Box::new(self.terms.clone());
        let order = match action {
            ExportAction::Begin => {
                return self.dial(&ImportCommand::Begin(terms(), self.estimate.bytes), host);
            }
            ExportAction::Inquire => return self.dial(&ImportCommand::Inquire(terms()), host),
            ExportAction::Revoke => return cluster.revoke_offer(),
            ExportAction::Heartbeat => ImportCommand::Progress(self.record.bytes_done),
            ExportAction::Checkpoint => ImportCommand::Checkpoint,
            ExportAction::Reserve(epoch) => return cluster.offer_slots(&self.terms.slots, epoch),
            ExportAction::Offer(epoch) => ImportCommand::Offer(epoch),
        };
        self.link.iter().for_each(|link| link.send(ExportPayload::Commands(order.encode())));
    }

    fn dial(&mut self, order: &ImportCommand, host: &mut MigrationHost) {
        let target = host.cluster.protocol.member(self.terms.target);
        let Some(address) = target.and_then(|target| target.address.clients()) else {
            let now_ms = host.core.clock.monotonic_ms();
            return self.machine.handle_link_lost("the target has no address", now_ms);
        };
        let (link, dial) = ExportLink::open(address, host.core.config, order);
        (self.link, self.dial) = (Some(link), Some(dial));
    }

    fn view(&self, host: &MigrationHost) -> ExportView {
        let cluster = &host.cluster.protocol;
        let target = cluster.member(self.terms.target);
        ExportView {
            now_ms: host.core.clock.monotonic_ms(),
            timeouts: host.timeouts(),
            owner: self.owner(cluster, target),
            target_is_fit: target.is_some_and(|it| it.is_master() && !it.has_failed()),
            is_up: cluster.is_up(),
            is_paused: host.core.clients.writes_are_paused(),
            latest_epoch: cluster.latest_epoch(),
            secured_epoch: cluster.secured_epoch(),
            written: self.copy.written,
        }
    }

    fn owner(&self, cluster: &Cluster, target: Option<&Member>) -> Owner {
        let slots = &self.terms.slots;
        let lost = slots.without(cluster.slots_of(cluster.myself().id));
        // The target may have been replaced by the time that its claim is heard.
        let successor = match target.map(|target| target.role) {
            Some(Role::Replica(Some(master))) => master,
            _ => self.terms.target,
        };
        let is_of_target = |owner: &Member| {
            owner.id == successor
                || owner.shard.is_some() && owner.shard == target.and_then(|t| t.shard)
        };
        match lost.first_from(0) {
            None => Owner::Source,
            Some(_) if lost != *slots => Owner::Split,
            Some(slot) if cluster.owner(slot).is_some_and(is_of_target) => Owner::Target,
            Some(_) => Owner::Other,
        }
    }

    fn finish(self, outcome: &MigrationOutcome, host: &mut MigrationHost) -> MigrationRecord {
        self.copy.abandon(&mut host.core.keyspace[0]);
        if *outcome == MigrationOutcome::Success {
            host.cluster.protocol.relay_claim(self.terms.target);
            host.hide_slots(&self.terms.slots);
            host.save_moved_slots();
        }
        self.record
    }
}

impl Migrations {
    pub(super) fn advance_exports(&mut self, host: &mut MigrationHost) -> bool {
        host.core.take_exported_writes(|command| self.pass_on(command));
        let (deadline_us, mut has_more) = (host.core.clock.lap() + SLICE_US, false);
        for mut job in std::mem::take(&mut self.exports) {
            has_more |= job.advance(host, deadline_us);
            self.dials.extend(job.dial.take());
            match job.machine.outcome().cloned() {
                Some(outcome) => {
                    let record = job.finish(&outcome, host);
                    self.archive(record, outcome, host.core);
                }
                None => self.exports.push(job),
            }
        }
        host.core.set_exporting(self.is_exporting());
        let exports = &self.exports;
        let has_open_offer = exports.iter().any(|job| job.machine.has_offer());
        host.cluster.protocol.set_has_open_offer(has_open_offer);
        let holding = exports.iter().filter(|job| job.machine.holds_commands());
        let held: SlotSet = holding.flat_map(|job| job.terms.slots.iter()).collect();
        let held = (!held.is_empty()).then(|| Box::new(held));
        if std::mem::replace(&mut self.held, held) != self.held {
            host.core.clients.retry_postponed();
        }
        has_more
    }

    /// Passes a write on, if its slot is being exported.
    fn pass_on(&mut self, args: &Args) {
        let command = table::resolve(args[0], args.get(1).copied()).filter(|it| it.is_write());
        let Some(key) = command.and_then(|command| first_key(command, args)) else { return };
        let slot = Slot::of(key);
        // Held keys can only expire or be evicted, which the target will see to itself.
        let takes =
            |job: &&mut ExportJob| job.terms.slots.contains(slot) && !job.machine.holds_commands();
        // Each node hides and shows its slots itself.
        if let Some(job) = self.exports.iter_mut().find(takes).filter(|_| *key != marker(slot)) {
            job.copy.record(slot, args);
        }
    }

    /// Whether a command, which has been routed here, must wait until its slot has changed hands.
    #[inline]
    pub(crate) fn must_hold(&self, client: &Client, command: &Command, args: &Args) -> bool {
        self.held.is_some() && {
            let slot = match client.transaction() {
                Some(transaction) if command.name == "exec" => transaction
                    .commands()
                    .find_map(|(command, args)| first_key(command, &args).map(Slot::of)),
                // They would miss keys that may yet stay.
                _ if matches!(command.name, "scan" | "keys") => return true,
                _ => first_key(command, args).map(Slot::of),
            };
            slot.is_some_and(|slot| self.is_slot_held(slot))
        }
    }

    pub(crate) fn is_slot_held(&self, slot: Slot) -> bool {
        self.held.as_ref().is_some_and(|held| held.contains(slot))
    }
}

fn first_key<'a>(command: &Command, args: &Args<'a>) -> Option<&'a [u8]> {
    command.find_keys(args).first().map(|&(index, _)| args[index])
}
