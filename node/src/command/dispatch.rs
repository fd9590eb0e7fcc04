//! Takes a request from its words to its reply.

use super::admission::{Refusal, unknown_command};
use super::context::Effect;
use super::table::{self, Command, Flags};
use super::{Args, ClientFlags, ClientId, ClientKind, Context, Error, Interlude, Node, Origin};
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
        interlude: &mut dyn Interlude,
    ) -> Step {
        if args.is_empty() {
            return Step::Done;
        }
        let step = if self.renames.is_empty() {
            self.dispatch(id, args, prepared, Origin::Client, interlude)
        } else {
            self.dispatch_renamed(id, args, interlude)
        };
        self.serve_blocked(interlude);
        step
    }

    #[inline(never)]
    fn dispatch_renamed(
        &mut self,
        id: ClientId,
        args: &Args,
        interlude: &mut dyn Interlude,
    ) -> Step {
        // A Slotwise master sends commands' own names, and a Redis master those it was sent.
        let is_own_name =
            self.clients[id].kind == ClientKind::Master && table::find(args[0]).is_some();
        let renamed = if is_own_name { Some(args.to_vec()) } else { self.renames.translate(args) };
        let prepared = Prepared::of(renamed.as_deref().unwrap_or_default());
        self.dispatch(id, renamed.as_deref().unwrap_or(args), prepared, Origin::Client, interlude)
    }

    #[inline]
    pub(super) fn dispatch(
        &mut self,
        id: ClientId,
        args: &Args,
        prepared: Prepared,
        origin: Origin,
        interlude: &mut dyn Interlude,
    ) -> Step {
        let limit = self.hard_output_limit(id);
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
                Context {
                    node: self,
                    client: id,
                    command,
                    db,
                    origin,
                    interlude,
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
            self.journal.end_unit();
            self.clock.settle();
            self.note_writes(id, start);
        }
        let client = &mut self.clients[id];
        if client.flags.intersects(ClientFlags::REPLY_OFF | ClientFlags::REPLY_SKIP) {
            if !prepared.command.is_some_and(|command| command.flags.contains(Flags::PUSHES)) {
                out.truncate(start);
            }
            if step == Step::Done && client.wait.is_none() {
                client.flags.remove(skipped);
            }
        }
        if step == Step::Done {
            client.spend_asking();
        }
        self.give_back(id, out);
        step
    }

    /// Returns a client's buffer to it, with what has been pushed to it meanwhile at the end.
    #[inline]
    fn give_back(&mut self, id: ClientId, mut out: Reply) {
        if out.has_overflowed() {
            return self.close_for_output(id, out.len());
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
        let error = self.spoil_transaction(id, command, error);
        self.stats.count_error(error.text());
        out.error(error.text());
    }
}

impl Context<'_> {
    #[inline]
    fn admit_and_run(&mut self, args: &Args, out: &mut Reply) -> Step {
        match self.admit(args) {
            Err(Refusal::Later) => {
                self.node.postpone(self.client);
                return Step::Postponed;
            }
            Err(Refusal::Error(error)) => {
                self.node.reject(self.client, Some(self.command), &error, out);
            }
            Ok(()) if self.must_queue() => self.queue(args, out),
            Ok(()) => _ = self.run(args, out),
        }
        Step::Done
    }

    /// Calls the handler, and accounts for what it did. Returns whether it succeeded.
    #[inline]
    pub(super) fn run(&mut self, args: &Args, out: &mut Reply) -> bool {
        let is_observed = self.node.is_observed();
        if is_observed {
            self.observe_start(args, out);
        }
        let (start, started_us) = (out.mark(), self.node.clock.monotonic_us());
        let result = (self.command.handler)(self, args, out);
        if self.effect == Effect::Verbatim {
            self.node.journal.record(self.db, args);
            self.node.export_write(args);
        }
        let elapsed_us = (self.node.clock.lap() - started_us) as u64;
        if elapsed_us >= self.node.diagnostics.notable_us {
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
            self.count_usage(args, elapsed_us, out.bytes_since(start));
        }
        result.is_ok()
    }
}
