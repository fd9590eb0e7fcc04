//! The globals of a script: Lua 5.1's libraries as Redis offers them, and the four that it adds.

mod bit;
mod json;
mod msgpack;
mod random;
mod structs;

use std::rc::Rc;

use mlua::{IntoLuaMulti, Lua, MultiValue, Nil, Table, Value};

use super::call::{Call, Module};
use super::dialect;
use super::error::{Caught, LuaError, Result};
use super::host::Run;
use super::vm::Kind;

/// What messages call `prelude.luau`. No chunk of a script can have this name.
pub(super) const PRELUDE_NAME: &str = "\u{1}prelude";

/// Replaces Luau's globals with those of a script, and makes them read-only.
pub(super) fn install(lua: &Lua, run: &Rc<Run>, redis: Table, kind: Kind) -> mlua::Result<()> {
    let native = Module::new(lua, run)?;
    native.define("loadstring", loadstring)?;
    native.define("number_text", |call| Ok(dialect::number_text(call.number(1)?)))?;
    native.define("caught", |call| {
        Caught::new(call.lua, call.get(1).cloned().unwrap_or(Nil)).into_value(call.lua)
    })?;
    random::define(&native)?;
    let libraries = lua.create_table_from([
        ("redis", redis),
        ("bit", bit::module(lua, run)?),
        ("cjson", json::module(lua, run)?),
        ("cmsgpack", msgpack::module(lua, run)?),
        ("struct", structs::module(lua, run)?),
    ])?;
    let prelude = lua.load(include_str!("prelude.luau")).set_name(format!("={PRELUDE_NAME}"));
    let support: Table = prelude.call((native.table, libraries, matches!(kind, Kind::Function)))?;
    // As the globals no longer change, Luau may look them up once, when it loads a script.
    lua.globals().set_safeenv(true);
    lua.set_named_registry_value(dialect::SUPPORT, support)
}

fn loadstring(call: &Call) -> Result<MultiValue> {
    let source = call.bytes(1)?;
    let name = call.bytes(if call.get(2).is_some() { 2 } else { 1 })?;
    Ok(match dialect::compile(call.lua, &source, &chunk_name(&name), None) {
        Ok(function) => MultiValue::from_iter([Value::Function(function)]),
        Err(LuaError::Message(problem)) => (Nil, problem).into_lua_multi(call.lua)?,
        Err(fault) => return Err(fault),
    })
}

/// What messages call a chunk that was loaded under `name`.
fn chunk_name(name: &[u8]) -> String {
    const MAX_BYTES: usize = 43;
    let printable = name.iter().take(MAX_BYTES).take_while(|&&byte| byte >= b' ' || byte == b'\t');
    let len = printable.count();
    let shown = String::from_utf8_lossy(&name[..len]);
    match shown.strip_prefix(['=', '@']) {
        Some(verbatim) => verbatim.into(),
        None => format!("[string \"{shown}{}\"]", if len < name.len() { "..." } else { "" }),
    }
}
