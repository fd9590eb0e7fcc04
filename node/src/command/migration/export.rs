//! Runs this node's exports.

use std::sync::atomic::Ordering::Relaxed;

use super::CLUSTERED;
use super::copy::{Copy, Survey};
use super::line::{Line, Load, Report};
use super::record::Record;
use crate::cluster::{Cluster, Member, Role};
use crate::command::node::SLICE_US;
use crate::command::table::{self, Command};
use crate::command::{Args, Context, Node, Origin};
use crate::migration::{
    Export, ExportAction, ExportView, ImportCommand, MigrationOutcome, MigrationSpec, Owner,
};
use crate::slot::{Slot, SlotSet};

/// Snapshots are taken only this far ahead of the link.
const WINDOW_BYTES: usize = 512 * 1024;
/// How much may wait for a target if `client-output-buffer-limit` sets no limit for replicas.
const DEFAULT_BUFFER_LIMIT: usize = 256 << 20;

pub(super) struct ExportJob {
    pub terms: MigrationSpec,
    pub machine: Export,
    pub record: Record,
    survey: Survey,
    copy: Copy,
    line: Option<Line>,
}

impl ExportJob {
    pub fn new(terms: MigrationSpec, node: &Node) -> ExportJob {
        ExportJob {
            machine: Export::new(node.clock.monotonic_ms()),
            record: Record::new("EXPORT", &terms, node.clock.now_ms()),
            terms,
            survey: Survey::default(),
            copy: Copy::default(),
            line: None,
        }
    }

    /// Returns whether there is more to do at once.
    fn advance(&mut self, node: &mut Node, deadline_us: i64) -> bool {
        let (view, was_holding) = (self.view(node), self.machine.holds_commands());
        while let Some(report) = self.line.as_ref().and_then(|line| line.reports.try_recv().ok()) {
            match report {
                Report::Heard(answer) => {
                    self.record.heard_ms = node.clock.now_ms();
                    self.machine.handle_answer(answer, &view);
                }
                Report::Lost(reason) => self.machine.handle_link_lost(&reason, view.now_ms),
            }
        }
        self.machine.handle_view(&view);
        if self.machine.holds_commands() && !was_holding {
            // The log and the replicas hear of it a round trip before the offer. Whoever starts
            // from them then keeps these keys only if the slots turn out to have stayed.
            node.hide_slots(&self.terms.slots);
        }
        self.tend_line(node);
        let mut has_more = self.work(node, &view);
        while has_more && node.clock.lap() < deadline_us {
            has_more = self.work(node, &view);
        }
        while let Some(action) = self.machine.poll_action() {
            // With no replica to answer, nothing else announces that the epoch is secured.
            has_more |= matches!(action, ExportAction::Reserve(_));
            self.carry_out(action, node);
        }
        self.record.note_state(self.machine.state(), node.clock.now_ms());
        has_more
    }

    fn tend_line(&mut self, node: &Node) {
        let Some(line) = &self.line else { return };
        // Nothing is held back once clients wait for it.
        let rate = node.config.cluster_slot_migration_rate_limit;
        let rate = if self.machine.holds_commands() { 0 } else { rate };
        line.gauge.bytes_per_second.store(rate, Relaxed);
        self.copy.send_writes(line);
        self.record.note_progress(line.gauge.copied.load(Relaxed));
        self.record.waiting = line.waiting() + self.copy.deferred_len;
        let limit = match node.config.client_output_buffer_limit.replica.hard {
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
    fn work(&mut self, node: &mut Node, view: &ExportView) -> bool {
        let (slots, db) = (&self.terms.slots, &mut node.keyspace[0]);
        if self.machine.is_measuring() {
            if self.survey.step(slots, db) {
                self.record.bytes_total = self.survey.bytes;
                self.machine.handle_measured(view);
            }
            return self.machine.is_measuring();
        }
        let has_room = |line: &&Line| self.machine.is_copying() && line.waiting() < WINDOW_BYTES;
        let Some(line) = self.line.as_ref().filter(has_room) else { return false };
        if self.copy.step(slots, db, line) {
            self.machine.handle_copied(view);
        }
        self.machine.is_copying()
    }

    fn carry_out(&mut self, action: ExportAction, node: &mut Node) {
        let cluster = &mut node.cluster.as_mut().expect(CLUSTERED).protocol;
        let terms = || Box::new(self.terms.clone());
        let order = match action {
            ExportAction::Begin => {
                return self.dial(&ImportCommand::Begin(terms(), self.survey.bytes), node);
            }
            ExportAction::Inquire => return self.dial(&ImportCommand::Inquire(terms()), node),
            ExportAction::Revoke => return cluster.revoke_offer(),
            ExportAction::Heartbeat => ImportCommand::Progress(self.record.bytes_done),
            ExportAction::Checkpoint => ImportCommand::Checkpoint,
            ExportAction::Reserve(epoch) => return cluster.offer_slots(&self.terms.slots, epoch),
            ExportAction::Offer(epoch) => ImportCommand::Offer(epoch),
        };
        self.line.iter().for_each(|line| line.send(Load::Commands(order.encode())));
    }

    fn dial(&mut self, order: &ImportCommand, node: &mut Node) {
        let target = node.cluster.as_ref().expect(CLUSTERED).protocol.member(self.terms.target);
        let Some(address) = target.and_then(|target| target.address.clients()) else {
            let now_ms = node.clock.monotonic_ms();
            return self.machine.handle_link_lost("the target has no address", now_ms);
        };
        let (line, dial) = Line::open(address, &node.config, order);
        self.line = Some(line);
        node.migrations.dials.push(dial);
    }

    fn view(&self, node: &Node) -> ExportView {
        let cluster = &node.cluster.as_ref().expect(CLUSTERED).protocol;
        let target = cluster.member(self.terms.target);
        ExportView {
            now_ms: node.clock.monotonic_ms(),
            timeouts: node.migration_timeouts(),
            owner: self.owner(cluster, target),
            target_is_fit: target.is_some_and(|it| it.is_master() && !it.has_failed()),
            is_up: cluster.is_up(),
            is_paused: node.writes_are_paused(),
            latest_epoch: cluster.latest_epoch(),
            secured_epoch: cluster.secured_epoch(),
            written: self.copy.written,
        }
    }

    fn owner(&self, cluster: &Cluster, target: Option<&Member>) -> Owner {
        let slots = &self.terms.slots;
        let lost = slots.without(cluster.slots_of(cluster.myself().id));
        // The target may have been replaced by the time that its claim is heard.
        let heir = match target.map(|target| target.role) {
            Some(Role::Replica(Some(master))) => master,
            _ => self.terms.target,
        };
        let is_of_target = |owner: &Member| {
            owner.id == heir || owner.shard.is_some() && owner.shard == target.and_then(|t| t.shard)
        };
        match lost.first_from(0) {
            None => Owner::Source,
            Some(_) if lost != *slots => Owner::Split,
            Some(slot) if cluster.owner(slot).is_some_and(is_of_target) => Owner::Target,
            Some(_) => Owner::Other,
        }
    }

    fn finish(self, outcome: MigrationOutcome, node: &mut Node) {
        self.copy.abandon(&mut node.keyspace[0]);
        if outcome == MigrationOutcome::Success {
            node.cluster.as_mut().expect(CLUSTERED).protocol.relay_claim(self.terms.target);
            node.hide_slots(&self.terms.slots);
            node.save_moved_slots();
        }
        node.log_migration(self.record, outcome);
    }
}

impl Node {
    pub(super) fn advance_exports(&mut self) -> bool {
        let (deadline_us, mut has_more) = (self.clock.lap() + SLICE_US, false);
        for mut job in std::mem::take(&mut self.migrations.exports) {
            has_more |= job.advance(self, deadline_us);
            match job.machine.outcome().cloned() {
                Some(outcome) => job.finish(outcome, self),
                None => self.migrations.exports.push(job),
            }
        }
        let exports = &self.migrations.exports;
        let has_open_offer = exports.iter().any(|job| job.machine.has_offer());
        self.cluster.as_mut().expect(CLUSTERED).protocol.set_has_open_offer(has_open_offer);
        let holding = exports.iter().filter(|job| job.machine.holds_commands());
        let held: SlotSet = holding.flat_map(|job| job.terms.slots.iter()).collect();
        let held = (!held.is_empty()).then(|| Box::new(held));
        if std::mem::replace(&mut self.migrations.held, held) != self.migrations.held {
            self.retry_postponed();
        }
        has_more
    }

    /// Passes a write on, if its slot is being exported.
    #[inline]
    pub(in crate::command) fn export_write(&mut self, command: &Args) {
        if self.migrations.is_exporting() {
            self.export_write_in_full(command);
        }
    }

    #[cold]
    fn export_write_in_full(&mut self, args: &Args) {
        let command = table::resolve(args[0], args.get(1).copied()).filter(|it| it.is_write());
        let Some(slot) = command.and_then(|command| first_slot(command, args)) else { return };
        // Held keys can only expire or be evicted, which the target will see to itself.
        let takes =
            |job: &&mut ExportJob| job.terms.slots.contains(slot) && !job.machine.holds_commands();
        if let Some(job) = self.migrations.exports.iter_mut().find(takes) {
            job.copy.record(slot, args);
        }
    }

    pub(in crate::command) fn is_slot_held(&self, slot: Slot) -> bool {
        self.migrations.held.as_ref().is_some_and(|held| held.contains(slot))
    }
}

impl Context<'_> {
    /// Whether the command, which has been routed here, must wait for its slot's flip.
    #[inline]
    pub(in crate::command) fn awaits_flip(&self, args: &Args) -> bool {
        self.node.migrations.held.is_some() && self.origin == Origin::Client && {
            let slot = match &self.client().transaction {
                Some(transaction) if self.command.name == "exec" => {
                    let mut queue = transaction.queue.iter();
                    queue.find_map(|(command, args)| first_slot(command, &args.borrow()))
                }
                // They would miss keys that may yet stay.
                _ if matches!(self.command.name, "scan" | "keys") => return true,
                _ => first_slot(self.command, args),
            };
            slot.is_some_and(|slot| self.node.is_slot_held(slot))
        }
    }
}

fn first_slot(command: &Command, args: &Args) -> Option<Slot> {
    command.find_keys(args).first().map(|&(index, _)| Slot::of(args[index]))
}
