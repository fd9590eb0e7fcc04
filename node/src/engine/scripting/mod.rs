//! Joins the script engine to the node: what is loaded, what a running script may do, and what
//! other clients are told while one overruns its time.
//!
//! A script's commands run through [`super::call::Call::call`], inside the command that started it.
//! So they are replicated as themselves, in one unit, and the script never is.
//!
//! A script that passes `busy-reply-threshold` is still atomic. The server reads other clients'
//! requests from within it, but runs only the few that touch no data, and does none of the work
//! that follows a command: no eviction, no waking of blocked clients, no end of the unit.

pub(super) mod commands;

use std::rc::Rc;

use super::table::Command;
use crate::command::args::OwnedArgs;
use crate::command::table::Flags;
use crate::command::{Error, Result};
use crate::resp::Reply;
use crate::script::{self, Cache, Digest, Libraries, Script};

#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    pub libraries: Libraries,
    busy: Option<Busy>,
    /// Eviction could not make room before the latest command.
    out_of_memory: bool,
    spare_reply: Reply,
}

/// A script that has passed `busy-reply-threshold`.
struct Busy {
    pub script: Rc<Script>,
    pub command: OwnedArgs,
    /// In monotonic time.
    pub started_ms: i64,
    /// Why it cannot be killed, if it cannot.
    unkillable: Option<Error>,
    killed: bool,
}

impl Busy {
    /// What other clients are told.
    pub fn refusal(&self) -> Error {
        let family = if self.script.is_function() { "FUNCTION" } else { "SCRIPT" };
        Error::new(format!(
            "BUSY Redis is busy running a script. You can only call {family} KILL or SHUTDOWN NOSAVE."
        ))
    }
}

impl Scripts {
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.busy.is_some()
    }

    /// Refuses a command that may not run while a script is busy.
    #[inline]
    pub(super) fn admit(&self, flags: Flags) -> Result {
        match &self.busy {
            Some(busy) if !flags.contains(Flags::ALLOW_BUSY) => Err(busy.refusal()),
            _ => Ok(()),
        }
    }

    /// FUNCTION KILL kills only functions, and SCRIPT KILL only the rest.
    fn kill(&mut self, function: bool) -> Result {
        let idle = Error::fixed("NOTBUSY No scripts in execution right now.");
        let busy = self.busy.as_mut().ok_or(idle)?;
        if let Some(reason) = &busy.unkillable {
            return Err(reason.clone());
        }
        if busy.script.is_function() != function {
            return Err(busy.refusal());
        }
        busy.killed = true;
        Ok(())
    }

    /// What the script that a command is about to run has declared, if anything.
    fn declared_flags(&self, command: &Command, subject: &[u8]) -> Option<script::Flags> {
        match command.name {
            "eval" | "eval_ro" => script::Flags::declared_in(subject),
            "evalsha" | "evalsha_ro" => self.cache.get(&Digest::parse(subject)?)?.flags(),
            _ => self.libraries.function(subject)?.flags(),
        }
    }

    /// What other clients are told while a script is busy.
    pub(super) fn busy_refusal(&self) -> Option<Error> {
        self.busy.as_ref().map(Busy::refusal)
    }

    /// Notes whether eviction has failed to make room for the command that is about to run.
    #[inline]
    pub(super) fn set_out_of_memory(&mut self, is_out_of_memory: bool) {
        self.out_of_memory = is_out_of_memory;
    }

    /// A command's flags, with those of the script that it runs in place of its own guesses.
    #[inline]
    pub(super) fn flags_of(&self, command: &Command, subject: Option<&[u8]>) -> Flags {
        if !command.flags.contains(Flags::RUNS_SCRIPT) {
            return command.flags;
        }
        let declared = subject.and_then(|subject| self.declared_flags(command, subject));
        declared.map_or(command.flags, |declared| implied_flags(command, declared))
    }
}

fn implied_flags(command: &Command, declared: script::Flags) -> Flags {
    let writes = !declared.contains(script::Flags::NO_WRITES);
    let mut flags = command.flags - Flags::MAY_REPLICATE;
    flags.set(Flags::WRITE, writes);
    flags.set(Flags::DENYOOM, writes && !declared.contains(script::Flags::ALLOW_OOM));
    flags.set(Flags::STALE, declared.contains(script::Flags::ALLOW_STALE));
    flags
}
