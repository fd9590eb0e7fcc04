//! Runs a library's code, whose job is to call `redis.register_function`.
//!
//! While it loads, a library sees one global, a `redis` that cannot reach the data. Its functions
//! see all the globals. Both look them up in the same empty table, whose `__index` is switched.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mlua::{Function, RegistryKey, Table, Value};

use super::call::Call;
use super::error::{LoadError, LuaError, Result};
use super::header::{Flags, checked_name};
use super::vm::{Kind, Script, Vm};
use super::{api, dialect};

/// How many bytes a library may allocate while it loads.
const LOAD_ALLOWANCE: usize = 256 << 20;

/// How many functions one library may register.
const MAX_FUNCTIONS: usize = 10_000;

struct Registration {
    name: String,
    callback: RegistryKey,
    flags: Flags,
    description: Option<Vec<u8>>,
}

/// What the library that is loading has registered so far, by name in lower case.
type Registry = RefCell<Option<BTreeMap<String, Registration>>>;

pub(super) struct Loader {
    vm: Rc<Vm>,
    environment: Table,
    /// The metatable of `environment`, which scripts cannot reach.
    switch: Table,
    load_globals: Table,
    registry: Rc<Registry>,
}

impl Loader {
    pub fn new() -> mlua::Result<Loader> {
        let vm = Rc::new(Vm::new(Kind::Function)?);
        let lua = &vm.lua;
        let registry = Rc::new(Registry::default());
        let redis = api::common(lua, &vm.run)?;
        let shared = Rc::clone(&registry);
        redis.define("register_function", move |call| register(call, &shared))?;
        let load_globals =
            lua.create_table_from([("redis", &redis.table), ("server", &redis.table)])?;
        for table in [&redis.table, &load_globals] {
            table.set_metatable(vm.globals.metatable())?;
            table.set_readonly(true);
        }
        let (environment, switch) = (lua.create_table()?, lua.create_table()?);
        environment.set_metatable(Some(switch.clone()))?;
        environment.set_readonly(true);
        Ok(Loader { vm, environment, switch, load_globals, registry })
    }

    pub fn vm_memory(&self) -> usize {
        self.vm.lua.used_memory()
    }

    /// The functions that `body` registers.
    pub fn run(
        &self,
        body: &[u8],
        timeout: Option<Duration>,
    ) -> Result<Vec<Rc<Script>>, LoadError> {
        let vm = &self.vm;
        vm.lua.expire_registry_values();
        let chunk = dialect::compile(&vm.lua, body, "user_function", Some(&self.environment))
            .map_err(|error| LoadError(format!("Error compiling function: {error}")))?;

        // In a "safe" environment Luau takes globals from a cache that knows nothing of the switch.
        self.environment.set_safeenv(false);
        self.switch.raw_set("__index", &self.load_globals)?;
        self.registry.replace(Some(BTreeMap::new()));
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        let outcome = vm.call(&chunk, (), LOAD_ALLOWANCE, deadline);
        let registered = self.registry.take().unwrap_or_default();
        self.switch.raw_set("__index", &vm.globals)?;
        self.environment.set_safeenv(true);

        if let Err(uncaught) = outcome {
            let error = String::from_utf8_lossy(&uncaught.failure.text);
            return Err(LoadError(format!("Error registering functions: {error}")));
        }
        if registered.is_empty() {
            return Err(LoadError::new("No functions registered"));
        }
        let scripts = registered.into_values().map(|function| Script {
            vm: Rc::clone(vm),
            function: function.callback,
            name: function.name,
            flags: Some(function.flags),
            description: function.description,
        });
        Ok(scripts.map(Rc::new).collect())
    }
}

fn register(call: &Call, registry: &Registry) -> Result<()> {
    let mut registry = registry.borrow_mut();
    let registered = registry.as_mut().ok_or_else(|| {
        LuaError::reply("redis.register_function can only be called on FUNCTION LOAD command")
    })?;
    let function = match (call.len(), call.get(1)) {
        (1, Some(Value::Table(fields))) => named_arguments(call, fields)?,
        (1, _) => {
            return Err(LuaError::reply(
                "calling redis.register_function with a single argument is only applicable to Lua \
                 table (representing named arguments).",
            ));
        }
        (2, _) => {
            let name = text(call, &call.args[0], "first argument")?;
            let callback = callback(&call.args[1], "second argument")?;
            registration(call, &name, callback, Flags::empty(), None)?
        }
        _ => return Err(LuaError::reply("wrong number of arguments to redis.register_function")),
    };
    if registered.len() >= MAX_FUNCTIONS {
        return Err(LuaError::reply(&format!(
            "a library may have at most {MAX_FUNCTIONS} functions"
        )));
    }
    match registered.insert(function.name.to_ascii_lowercase(), function) {
        Some(_) => Err(LuaError::reply("Function already exists in the library")),
        None => Ok(()),
    }
}

fn named_arguments(call: &Call, fields: &Table) -> Result<Registration> {
    let (mut name, mut function, mut description) = (None, None, None);
    let mut flags = Flags::empty();
    for field in fields.pairs::<Value, Value>() {
        let (key, value) = field?;
        let key = call.text_of(&key)?.ok_or_else(|| {
            LuaError::reply("named argument key given to redis.register_function is not a string")
        })?;
        match &key.to_ascii_lowercase()[..] {
            b"function_name" => name = Some(text(call, &value, "function_name argument given")?),
            b"description" => description = Some(text(call, &value, "description argument given")?),
            b"callback" => function = Some(callback(&value, "callback argument given")?),
            b"flags" => flags = flag_list(&value)?,
            _ => return Err(LuaError::reply("unknown argument given to redis.register_function")),
        }
    }
    let missing =
        |what| LuaError::reply(&format!("redis.register_function must get a {what} argument"));
    let name = name.ok_or_else(|| missing("function name"))?;
    registration(call, &name, function.ok_or_else(|| missing("callback"))?, flags, description)
}

fn registration(
    call: &Call,
    name: &[u8],
    callback: Function,
    flags: Flags,
    description: Option<Vec<u8>>,
) -> Result<Registration> {
    let name = checked_name(name).map_err(LuaError::reply)?;
    Ok(Registration {
        name,
        callback: call.lua.create_registry_value(callback)?,
        flags,
        description,
    })
}

fn text(call: &Call, value: &Value, role: &str) -> Result<Vec<u8>> {
    /// The limit on a name or a description, whose copy does not count toward Lua's memory limit.
    const MAX_BYTES: usize = 16 << 10;
    let problem = match call.text_of(value)? {
        Some(text) if text.len() <= MAX_BYTES => return Ok(text.to_vec()),
        Some(_) => format!("must be at most {MAX_BYTES} bytes long"),
        None => "must be a string".into(),
    };
    Err(LuaError::reply(&format!("{role} to redis.register_function {problem}")))
}

fn callback(value: &Value, role: &str) -> Result<Function> {
    let wrong =
        || LuaError::reply(&format!("{role} to redis.register_function must be a function"));
    value.as_function().cloned().ok_or_else(wrong)
}

fn flag_list(value: &Value) -> Result<Flags> {
    let list = value.as_table().ok_or_else(|| {
        LuaError::reply(
            "flags argument to redis.register_function must be a table representing function flags",
        )
    })?;
    list.sequence_values::<Value>().try_fold(Flags::empty(), |flags, name| {
        let name = name?.as_string().map(|name| name.as_bytes().to_ascii_lowercase());
        let flag = name.and_then(|name| Flags::named(&name));
        Ok(flags | flag.ok_or_else(|| LuaError::reply("unknown flag given"))?)
    })
}
