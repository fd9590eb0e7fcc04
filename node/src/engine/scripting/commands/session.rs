//! One run of a script: the host that it calls, and its wait for a kill once it is busy.

use std::rc::Rc;

use super::Inputs;
use super::checks::Permit;
use crate::command::args::OwnedArgs;
use crate::command::{Args, Error, Origin, Result};
use crate::engine::call::Call;
use crate::engine::clients::ClientKind;
use crate::engine::scripting::Busy;
use crate::engine::table::{self, Command};
use crate::resp::{Frame, Protocol, Reply};
use crate::script::{Host, Script, Targets};

/// A script may allocate as much as `maxmemory`, but within these bounds.
const MIN_ALLOWANCE: usize = 64 << 20;
const MAX_ALLOWANCE: usize = 1 << 30;

/// Room for the replies to a script's commands that is kept for the next script.
const KEPT_REPLY_BYTES: usize = 64 << 10;

/// How often a busy script makes way for other clients.
const SERVE_OTHERS_US: i64 = 1000;

/// How often a script lets the node show the cluster that it is alive.
const HEARTBEAT_US: i64 = 20_000;

const HAS_WRITTEN: Error = Error::fixed(
    "UNKILLABLE Sorry the script already executed write commands against the dataset. You can \
     either wait the script termination or kill the server in a hard way using the SHUTDOWN \
     NOSAVE command.",
);
const FROM_MASTER: Error = Error::fixed(
    "UNKILLABLE The busy script was sent by a master instance in the context of replication and \
     cannot be killed.",
);

impl Call<'_> {
    /// Runs `script` as the whole of the current command, whose words are `request`.
    pub(super) fn run_script(
        &mut self,
        script: &Rc<Script>,
        request: &Args,
        inputs: Inputs,
        out: &mut Reply,
    ) -> Result {
        let permit = Permit::new(self, script.flags(), inputs.keys)?;
        let (db, started_us) = (self.db, self.node.clock.monotonic_us());
        let reply = std::mem::take(&mut self.node.scripts.spare_reply);
        let mut session = Session {
            cx: self,
            script,
            request,
            permit,
            reply,
            targets: Targets::all(),
            started_us,
            next_serve_us: 0,
            next_heartbeat_us: started_us + HEARTBEAT_US,
        };
        let outcome = script.run(inputs.keys, inputs.args, &mut session, out);
        if session.reply.capacity() <= KEPT_REPLY_BYTES {
            self.node.scripts.spare_reply = session.reply;
        }
        self.db = db;
        if self.node.scripts.busy.take().is_some() {
            let elapsed_ms = (self.node.clock.lap() - started_us) / 1000;
            tracing::warn!("The slow script {} ended after {elapsed_ms} ms", script.name());
        }
        match outcome {
            Ok(()) => {}
            // Returning it would count the one error twice.
            Err(failure) if failure.from_command => {
                self.node.stats.by_command.0[self.command.id].failed += 1;
                out.error(failure.text);
            }
            Err(failure) => return Err(Error::new(String::from_utf8_lossy(&failure.text).into())),
        }
        Ok(())
    }
}

struct Session<'a, 'cx> {
    cx: &'a mut Call<'cx>,
    script: &'a Rc<Script>,
    request: &'a Args<'a>,
    permit: Permit,
    /// The reply to the script's latest command.
    reply: Reply,
    targets: Targets,
    started_us: i64,
    next_serve_us: i64,
    next_heartbeat_us: i64,
}

impl Session<'_, '_> {
    fn execute(&mut self, args: &Args) -> Result {
        const UNKNOWN: Error = Error::fixed("ERR Unknown Redis command called from script");
        let renames = &self.cx.node.renames;
        let renamed =
            (!renames.is_empty()).then(|| renames.translate(args).ok_or(UNKNOWN)).transpose()?;
        let args = renamed.as_deref().unwrap_or(args);
        let command = resolve(args).ok_or(UNKNOWN)?;
        self.permit.check(self.cx, command, args).inspect_err(|_| {
            self.cx.node.stats.by_command.0[command.id].rejected += 1;
        })?;
        self.cx.node.journal.set_targets(self.targets);
        self.cx.call(command, args, Origin::Script, &mut self.reply);
        self.cx.node.journal.set_targets(Targets::all());
        Ok(())
    }

    /// Answers the other clients, and says whether one of them has killed the script.
    fn make_way(&mut self) -> bool {
        let from_master = self.cx.client().kind == ClientKind::Master;
        let scripts = &mut self.cx.node.scripts;
        let busy = scripts.busy.get_or_insert_with(|| {
            let name = self.script.name();
            tracing::warn!("Slow script detected: {name} has passed busy-reply-threshold");
            Busy {
                script: Rc::clone(self.script),
                command: OwnedArgs::new(self.request),
                started_ms: self.started_us / 1000,
                unkillable: from_master.then_some(FROM_MASTER),
                killed: false,
            }
        });
        if self.permit.has_written() {
            busy.unkillable.get_or_insert(HAS_WRITTEN);
        }
        self.cx.interlude.serve_others(self.cx.node, self.cx.client);
        self.is_killed()
    }

    fn is_killed(&self) -> bool {
        let node = &self.cx.node;
        node.has_shut_down() || node.scripts.busy.as_ref().is_some_and(|busy| busy.killed)
    }

    /// Without a threshold nothing can end a script that is stuck, so the node had better be replaced.
    fn keep_node_alive(&mut self) {
        let now_us = self.cx.node.clock.lap();
        if now_us >= self.next_heartbeat_us && !self.cx.node.config.busy_reply_threshold.is_zero() {
            self.next_heartbeat_us = now_us + HEARTBEAT_US;
            self.cx.interlude.keep_alive(self.cx.node);
        }
    }

    /// Whether the script is past the threshold, and has not just made way.
    fn must_make_way(&mut self) -> bool {
        let threshold = self.cx.node.config.busy_reply_threshold;
        let now_us = self.cx.node.clock.monotonic_us();
        let is_late =
            !threshold.is_zero() && (now_us - self.started_us) as u128 >= threshold.as_micros();
        let is_due = is_late && now_us >= self.next_serve_us;
        if is_due {
            self.next_serve_us = now_us + SERVE_OTHERS_US;
        }
        is_due
    }
}

impl Host for Session<'_, '_> {
    fn call(&mut self, args: &Args, protocol: Protocol) -> Frame<'_> {
        self.reply.clear();
        self.reply.set_protocol(protocol);
        self.reply.limit(Some(self.memory_allowance()));
        if let Err(error) = self.execute(args) {
            self.cx.node.stats.count_error(error.text());
            self.reply.error(error.text());
        }
        if self.reply.has_overflowed() {
            return Frame::Error(b"ERR not enough memory for the reply of the command");
        }
        match Frame::parse(self.reply.pending()) {
            Ok(Some((frame, _))) => frame,
            _ => Frame::Error(b"ERR The command gave no reply that a script can read"),
        }
    }

    fn permits(&mut self, args: &Args) -> std::result::Result<bool, &'static str> {
        const UNKNOWN: &str = "Invalid command passed to redis.acl_check_cmd()";
        let args = &self.cx.node.renames.translate(args).ok_or(UNKNOWN)?;
        let command = resolve(args).ok_or(UNKNOWN)?;
        command.check_arity(args).map_err(|_| "Wrong number of args for redis.acl_check_cmd()")?;
        Ok(self.cx.may_run(command, args))
    }

    fn replicate_to(&mut self, targets: Targets) {
        self.targets = targets;
    }

    fn killed(&mut self) -> Option<&'static str> {
        self.keep_node_alive();
        let killed = self.is_killed() || (self.must_make_way() && self.make_way());
        killed.then_some("Script killed by user with SCRIPT KILL...")
    }

    fn memory_allowance(&self) -> usize {
        match self.cx.node.config.maxmemory {
            0 => MAX_ALLOWANCE,
            limit => limit.clamp(MIN_ALLOWANCE, MAX_ALLOWANCE),
        }
    }
}

fn resolve(args: &Args) -> Option<&'static Command> {
    table::resolve(args[0], args.get(1).copied())
}
