//! The server as a script sees it, and the state of the run in progress.

use std::cell::Cell;
use std::time::Instant;

use scoped_tls_hkt::scoped_thread_local;

use super::error::{LuaError, Result};
use crate::resp::{Frame, Protocol};

/// How many calls, returns and loop iterations pass between two calls of [`Host::killed`].
const STEPS_PER_CHECK: u32 = 256;

bitflags::bitflags! {
    /// Where a script's writes are sent. The values are those of `redis.REPL_*`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Targets: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

pub trait Host {
    /// Runs a command. `args` is not empty.
    fn call(&mut self, args: &[&[u8]], protocol: Protocol) -> Frame<'_>;

    /// Whether the caller's user may run a command, or the error if it is not a command.
    fn permits(&mut self, args: &[&[u8]]) -> Result<bool, &'static str>;

    fn replicate_to(&mut self, targets: Targets);

    /// The error to end the script with, if it has been killed. This is called many times a
    /// millisecond, and a host whose time limit has passed does its other work in it.
    fn killed(&mut self) -> Option<&'static str>;

    /// How many bytes the script may allocate.
    fn memory_allowance(&self) -> usize;
}

// Lua's functions outlive any one run, so they cannot capture the host, which is only borrowed.
scoped_thread_local!(static mut HOST: for<'a> &'a mut (dyn Host + 'a));

/// Makes `host` the one that [`with_host`] finds while `run` runs.
pub(super) fn lend<R>(host: &mut dyn Host, run: impl FnOnce() -> R) -> R {
    HOST.set(host, run)
}

pub(super) fn with_host<R>(action: impl FnOnce(&mut dyn Host) -> Result<R>) -> Result<R> {
    if !HOST.is_set() {
        return Err(LuaError::reply("the server cannot be used while a library loads"));
    }
    HOST.with(|host| action(host))
}

/// The state of the current run, shared by the functions of one virtual machine.
#[derive(Default)]
pub(super) struct Run {
    /// The protocol of the replies that the script gets.
    pub protocol: Cell<Protocol>,
    allowance: Cell<usize>,
    /// The time limit for loading a library, which runs without a host.
    deadline: Cell<Option<Instant>>,
    steps_left: Cell<u32>,
}

impl Run {
    pub fn start(&self, allowance: usize, deadline: Option<Instant>) {
        self.protocol.set(Protocol::Resp2);
        self.allowance.set(allowance);
        self.deadline.set(deadline);
        self.steps_left.set(STEPS_PER_CHECK);
    }

    pub fn stop(&self) {
        self.deadline.set(None);
    }

    /// Counts a step of work. Once it has failed it fails at every step, so that `pcall` cannot
    /// keep a killed script alive.
    #[inline]
    pub fn step(&self) -> Result<()> {
        match self.steps_left.get().checked_sub(1) {
            Some(left) => self.steps_left.set(left),
            None => self.check()?,
        }
        Ok(())
    }

    /// Counts a step of an encoder, and checks the `len` bytes of its output against the memory
    /// limit, because Lua's allocator does not see them.
    pub fn step_with_output(&self, len: usize) -> Result<()> {
        if len > self.allowance.get() {
            return Err(LuaError::OutOfMemory);
        }
        self.step()
    }

    #[cold]
    fn check(&self) -> Result<()> {
        if self.deadline.get().is_some_and(|deadline| Instant::now() >= deadline) {
            return Err(LuaError::reply("FUNCTION LOAD timeout"));
        }
        if HOST.is_set()
            && let Some(error) = HOST.with(|host| host.killed())
        {
            return Err(LuaError::reply(error));
        }
        self.steps_left.set(STEPS_PER_CHECK);
        Ok(())
    }
}
