//! A virtual machine with its sandbox, and the scripts compiled for it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use bstr::BStr;
use mlua::{
    Function, IntoLua, IntoLuaMulti, Lua, LuaOptions, LuaString, RegistryKey, StdLib, Table, Value,
    VmState,
};

use super::error::{Caught, Failure, LuaError, SourceLine};
use super::header::Flags;
use super::host::{self, Host, Run};
use super::{api, convert, stdlib};
use crate::resp::Reply;

/// EVAL's scripts and FCALL's functions live in separate machines, which are flushed separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Eval,
    Function,
}

/// An error that nothing caught.
pub(super) struct Uncaught {
    pub failure: Failure,
    place: Option<SourceLine>,
}

impl From<mlua::Error> for Uncaught {
    fn from(error: mlua::Error) -> Uncaught {
        Uncaught { failure: LuaError::from(error).into(), place: None }
    }
}

pub(super) struct Vm {
    pub lua: Lua,
    pub run: Rc<Run>,
    pub globals: Table,
    kind: Kind,
    /// Luau's own `xpcall`, and the message handler for it, which fills in `uncaught`.
    xpcall: Function,
    handler: Function,
    uncaught: Rc<RefCell<Option<Uncaught>>>,
    keys_name: LuaString,
    argv_name: LuaString,
}

impl Vm {
    pub fn new(kind: Kind) -> mlua::Result<Vm> {
        let libraries = StdLib::COROUTINE | StdLib::TABLE | StdLib::STRING | StdLib::MATH;
        let lua = Lua::new_with(libraries, LuaOptions::new())?;
        let run = Rc::new(Run::default());
        let globals = lua.globals();
        let xpcall = globals.raw_get("xpcall")?;
        stdlib::install(&lua, &run, api::whole(&lua, &run, kind)?, kind)?;

        let uncaught = Rc::new(RefCell::new(None));
        let slot = Rc::clone(&uncaught);
        let handler = lua.create_function(move |lua, thrown| {
            let failure = Caught::new(lua, thrown).into_failure();
            slot.replace(Some(Uncaught { failure, place: SourceLine::current(lua) }));
            Ok(())
        })?;
        let watched = Rc::clone(&run);
        lua.set_interrupt(move |_| {
            watched.step()?;
            Ok(VmState::Continue)
        });
        let (keys_name, argv_name) = (lua.create_string("KEYS")?, lua.create_string("ARGV")?);
        Ok(Vm { lua, run, globals, kind, xpcall, handler, uncaught, keys_name, argv_name })
    }

    /// Calls `function` under the memory and time limits. The memory limit applies only during the
    /// call, so that garbage left by a script cannot make the work around it fail.
    pub fn call(
        &self,
        function: impl IntoLua,
        args: impl IntoLuaMulti,
        allowance: usize,
        deadline: Option<Instant>,
    ) -> Result<Value, Uncaught> {
        self.run.start(allowance, deadline);
        // The collector lets the heap double between cycles, which must not count against the
        // script.
        let held = self.lua.used_memory();
        self.lua.set_memory_limit(held.saturating_mul(2).saturating_add(allowance))?;
        let outcome = self.xpcall.call::<(bool, Value)>((function, &self.handler, args));
        self.lua.set_memory_limit(0)?;
        self.run.stop();
        // Only allocation drives the collector, so an idle machine would keep its garbage.
        if self.lua.used_memory() > held.saturating_mul(2).saturating_add(allowance / 4) {
            self.lua.gc_collect()?;
        }
        match (outcome?, self.uncaught.take()) {
            ((true, value), _) => Ok(value),
            (_, Some(uncaught)) => Err(uncaught),
            ((false, thrown), None) => Err(Uncaught {
                failure: Caught::new(&self.lua, thrown).into_failure(),
                place: None,
            }),
        }
    }

    fn list(&self, items: &[&[u8]]) -> mlua::Result<Table> {
        self.lua.create_sequence_from(items.iter().map(BStr::new))
    }

    fn set_globals(&self, keys: Table, args: Table) -> mlua::Result<()> {
        self.globals.set_readonly(false);
        let outcome = (self.globals.raw_set(&self.keys_name, keys))
            .and_then(|()| self.globals.raw_set(&self.argv_name, args));
        self.globals.set_readonly(true);
        outcome
    }
}

/// The script of an EVAL, or a function of a library, ready to run.
pub struct Script {
    pub(super) vm: Rc<Vm>,
    pub(super) function: RegistryKey,
    pub(super) name: String,
    pub(super) flags: Option<Flags>,
    pub(super) description: Option<Vec<u8>>,
}

impl Script {
    /// A function's name, or a script's digest.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The declared flags, or `None` for a script without a `#!` line.
    pub fn flags(&self) -> Option<Flags> {
        self.flags
    }

    pub fn description(&self) -> Option<&[u8]> {
        self.description.as_deref()
    }

    pub fn is_function(&self) -> bool {
        self.vm.kind == Kind::Function
    }

    /// Runs the script and writes its reply, unless that is an error.
    pub fn run(
        &self,
        keys: &[&[u8]],
        args: &[&[u8]],
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Result<(), Failure> {
        let allowance = host.memory_allowance();
        host::lend(host, || match self.call(keys, args, allowance) {
            Ok(value) => convert::write_reply(&self.vm.run, &value, out),
            Err(Uncaught { mut failure, place }) => {
                if let Some(place) = place {
                    failure.text.extend(format!(" script: {}, on @{place}.", self.name).bytes());
                }
                Err(failure)
            }
        })
    }

    fn call(&self, keys: &[&[u8]], args: &[&[u8]], allowance: usize) -> Result<Value, Uncaught> {
        let (vm, function) = (&*self.vm, &self.function);
        let (keys, args) = (vm.list(keys)?, vm.list(args)?);
        match vm.kind {
            Kind::Function => vm.call(function, (keys, args), allowance, None),
            Kind::Eval => {
                vm.set_globals(keys, args)?;
                vm.call(function, (), allowance, None)
            }
        }
    }
}
