//! Takes a request from its words to its reply.

use super::admission::{Refusal, unknown_command};
use super::call::{Call, Effect};
use super::clients::{ClientFlags, ClientId, ClientKind};
use super::stats::{CommandRun, SlowCommand};
use super::table::{self, Command};
use super::{Node, ServerHooks};
use crate::command::table::Flags;
use crate::command::{Args, Error, Origin};
use crate::resp::Reply;
use crate::store::Address;

/// What is worked out about a request ahead of its turn, so that its key can be prefetched.
#[derive(Clone, Copy, Debug)]
pub struct Prepared {
    command: Option<&'static Command>,
    /// Of the argument that [`Command::first_key`] names, or of a script's first key.
    pub address: Option<Address>,
}

impl Prepared {
    /// `arg` gives the request's arguments by index.
    #[inline]
    pub fn new<'a>(arg: impl Fn(usize) -> Option<&'a [u8]>) -> Prepared {
        let command = arg(0).and_then(|name| table::resolve(name, arg(1)));
        let key = command.and_then(|command| match command.first_key {
            Some(index) => arg(index),
            None if command.flags.contains(Flags::RUNS_SCRIPT) && arg(2)? != b"0" => arg(3),
            None => None,
        });
        Prepared { command, address: key.map(Address::of) }
    }

    pub fn of(args: &Args) -> Prepared {
        Prepared::new(|index| args.get(index).copied())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Step {
    /// The request has been dealt with, though its reply may come later.
    Done,
    /// Nothing has happened. Offer the request again when the client is next runnable.
    Postponed,
}

impl Node {
    /// Executes a request of a runnable client, and then those of any clients that it unblocks.
    #[inline]
    pub fn execute(
        &mut self,
        id: ClientId,
        args: &Args,
        prepared: Prepared,
        hooks: &mut dyn ServerHooks,
    ) -> Step {
        if args.is_empty() {
            return Step::Done;
        }
        self.check_for_stall();
        let step = if self.renames.is_empty() {
            self.dispatch(id, args, prepared, Origin::Client, hooks)
        } else {
            self.dispatch_renamed(id, args, hooks)
        };
        self.serve_blocked(hooks);
        step
    }

    #[inline(never)]
    fn dispatch_renamed(&mut self, id: ClientId, args: &Args, hooks: &mut dyn ServerHooks) -> Step {
        // A Slotwise master sends commands' own names, and a Redis master those it was sent.
        let is_own_name =
            self.clients[id].kind == ClientKind::Master && table::find(args[0]).is_some();
        let renamed = if is_own_name { Some(args.to_vec()) } else { self.renames.translate(args) };
        let prepared = Prepared::of(renamed.as_deref().unwrap_or_default());
        self.dispatch(id, renamed.as_deref().unwrap_or(args), prepared, Origin::Client, hooks)
    }

    #[inline]
    fn dispatch(
        &mut self,
        id: ClientId,
        args: &Args,
        prepared: Prepared,
        origin: Origin,
        hooks: &mut dyn ServerHooks,
    ) -> Step {
        let limit = self.clients.hard_output_limit(id, &self.config);
        let client = self.clients.touch(id);
        client.active_ms = self.clock.monotonic_ms();
        client.last_command = prepared.command;
        let skipped = client.flags & ClientFlags::REPLY_SKIP;
        // The handler gets the buffer apart from the node, so that it can borrow from both.
        let stand_in = Reply::new(client.out.protocol());
        let mut out = std::mem::replace(&mut client.out, stand_in);
        let (start, db) = (out.mark(), client.db);
        out.limit(limit);

        let step = match prepared.command {
            Some(command) => {
                let key = command.first_key.and_then(|index| args.get(index).copied());
                let (first_key, effect) = (key.zip(prepared.address), Effect::None);
                Call {
                    node: self,
                    client: id,
                    command,
                    db,
                    origin,
                    interlude: hooks,
                    first_key,
                    effect,
                }
                .admit_and_run(args, &mut out)
            }
            None => {
                let error = unknown_command(self, id, args);
                self.reject(id, None, &error, &mut out);
                Step::Done
            }
        };

        // Under a busy script the unit, its writes and the time of day are still the script's.
        if !self.scripts.is_busy() {
            self.commit_command(id, start);
            self.clock.settle();
        }
        let client = &mut self.clients[id];
        if client.flags.intersects(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP) {
            if !prepared.command.is_some_and(|command| command.flags.contains(Flags::PUSHES)) {
                out.truncate(start);
            }
            if step == Step::Done && !client.is_waiting() {
                client.flags.remove(skipped);
            }
        }
        if step == Step::Done {
            client.spend_asking();
        }
        self.give_back(id, out);
        step
    }

    /// Runs the commands of those who wait for keys that have changed, unless a script is busy.
    #[inline]
    pub fn serve_blocked(&mut self, hooks: &mut dyn ServerHooks) {
        if self.clients.any_signalled() {
            self.wake_signalled(hooks);
        }
    }

    #[inline(never)]
    fn wake_signalled(&mut self, hooks: &mut dyn ServerHooks) {
        while !self.scripts.is_busy()
            && let Some(mut queue) = self.clients.pop_signalled()
        {
            while let Some((id, wait)) = self.clients.wake_next(&mut queue, &self.keyspace) {
                let args = wait.command();
                let _always_done =
                    self.dispatch(id, &args, Prepared::of(&args), Origin::Wakeup, hooks);
                self.clients.finish_wakeup(id, wait);
            }
        }
    }

    /// Counts a request of the master's that has been executed or queued, and passes it on.
    pub fn handle_master_request(&mut self, id: ClientId, request: &[u8]) {
        let super::Parts { mut core, links, .. } = self.parts();
        links.handle_master_request(&mut core, id, request);
    }

    /// A command that the master executed has failed here, so the two may now differ.
    #[cold]
    fn note_failure(&mut self, id: ClientId, error: &Error) {
        let client = &self.clients[id];
        if client.flags.contains(ClientFlags::IMPORTER) {
            self.migrations.fail_import(id, error);
        } else if client.kind == ClientKind::Master {
            let name = client.last_command.map_or("a command", |command| command.full_name);
            tracing::warn!(
                "The master's data may differ, as {name} failed here: {}",
                error.text().escape_debug()
            );
        }
    }

    /// Returns a client's buffer to it, with what has been pushed to it meanwhile at the end.
    #[inline]
    fn give_back(&mut self, id: ClientId, mut out: Reply) {
        if out.has_overflowed() {
            return self.clients.close_for_output(id, out.len());
        }
        out.limit(None);
        let client = &mut self.clients[id];
        let pushes = std::mem::replace(&mut client.out, out);
        if !pushes.is_empty() {
            client.out.raw(pushes.pending());
        }
    }

    /// Answers a command that did not get to run.
    #[cold]
    pub(super) fn reject(
        &mut self,
        id: ClientId,
        command: Option<&Command>,
        error: &Error,
        out: &mut Reply,
    ) {
        if let Some(command) = command {
            self.stats.by_command.0[command.id].rejected += 1;
        }
        self.note_failure(id, error);
        let error = self.clients.spoil_transaction(id, command, error);
        self.stats.count_error(error.text());
        out.error(error.text());
    }
}

impl Call<'_> {
    #[inline]
    fn admit_and_run(&mut self, args: &Args, out: &mut Reply) -> Step {
        match self.admit(args) {
            Err(Refusal::Later) => {
                self.node.clients.postpone(self.client);
                return Step::Postponed;
            }
            Err(Refusal::Error(error)) => {
                self.node.reject(self.client, Some(self.command), &error, out);
            }
            Ok(()) if self.must_queue() => {
                self.node.clients[self.client].queue(self.command, args);
                out.status("QUEUED");
            }
            Ok(()) => _ = self.run(args, out),
        }
        Step::Done
    }

    /// Calls the handler, and accounts for what it did. Returns whether it succeeded.
    #[inline]
    pub(super) fn run(&mut self, args: &Args, out: &mut Reply) -> bool {
        let is_observed = self.node.clients.is_observed();
        if is_observed {
            self.observe_start(args, out);
        }
        let (start, started_us) = (out.mark(), self.node.clock.monotonic_us());
        let result = match self.command.data_handler {
            Some(handler) => handler(self, args, out),
            None => (self.command.handler)(self, args, out),
        };
        if self.effect == Effect::Verbatim {
            self.node.core().record(self.db, args);
        }
        let elapsed_us = (self.node.clock.lap() - started_us) as u64;
        if elapsed_us >= self.node.latency.notable_us() {
            self.note_duration(args, elapsed_us);
        }
        if is_observed {
            self.observe_end(args);
        }

        let stats = &mut self.node.stats;
        let is_new = u64::from(self.origin != Origin::Wakeup);
        stats.commands += is_new;
        let command_stats = &mut stats.by_command.0[self.command.id];
        command_stats.calls += is_new;
        command_stats.microseconds += elapsed_us;
        if self.node.config.latency_tracking && is_new > 0 {
            command_stats.durations.record(elapsed_us);
        }
        if let Err(error) = &result {
            command_stats.failed += 1;
            stats.count_error(error.text());
            out.truncate(start);
            out.error(error.text());
            self.node.note_failure(self.client, error);
        }
        if self.node.usage.is_enabled() {
            let run = CommandRun {
                command: self.command,
                args,
                origin: self.origin,
                first_key: self.first_key,
            };
            self.node.usage.count(&run, elapsed_us, out.bytes_since(start));
        }
        result.is_ok()
    }

    #[inline]
    pub(super) fn must_queue(&self) -> bool {
        self.client().must_queue(self.command)
    }

    #[cold]
    fn observe_start(&mut self, args: &Args, out: &mut Reply) {
        // Keys that were evicted to make room for the command are reported ahead of its reply.
        let reports_ahead = self.origin == Origin::Client && !self.command.key_specs.is_empty();
        let client = self.client_mut();
        let is_silenced = client.flags.intersects(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP);
        if reports_ahead && !is_silenced {
            out.raw(client.out.pending());
            client.out.clear();
        }
        // A script is shown ahead of the commands that it calls.
        if self.command.flags.contains(Flags::RUNS_SCRIPT) {
            self.feed_monitors(args);
        }
    }

    #[cold]
    fn observe_end(&mut self, args: &Args) {
        let is_hidden = self.command.flags.intersects(Flags::SKIP_MONITOR | Flags::ADMIN);
        if !is_hidden && self.origin != Origin::Wakeup {
            self.feed_monitors(args);
        }
        self.node.clients.track_reads(self.client, self.command, args, self.origin);
    }

    #[cold]
    fn note_duration(&mut self, args: &Args, elapsed_us: u64) {
        let flags = self.command.flags;
        let event = if flags.contains(Flags::FAST) { "fast-command" } else { "command" };
        self.node.latency.note(event, elapsed_us, &self.node.config, &self.node.clock);
        // A command that has blocked is logged when it runs to its end.
        let is_logged = !flags.contains(Flags::SKIP_SLOWLOG) && !self.client().is_waiting();
        if is_logged && self.node.latency.is_slow(elapsed_us) {
            let client = self.client();
            let caller = (client.peer_address.clone(), client.name.clone());
            let entry = SlowCommand::new(self.command, args, elapsed_us, caller, &self.node.clock);
            self.node.latency.log_slow(entry, &self.node.config);
        }
    }

    fn feed_monitors(&mut self, args: &Args) {
        let run = CommandRun { command: self.command, args, origin: self.origin, first_key: None };
        let Node { clients, config, clock, .. } = &mut *self.node;
        clients.feed_monitors(self.client, self.db, &run, config, clock);
    }
}
