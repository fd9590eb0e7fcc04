//! Lua 5.1 on Luau.
//!
//! Source is parsed as Lua 5.1, with that version's syntax errors, and written out again as Luau,
//! with each token on its original line. Literals are rewritten in a form that both languages read
//! alike, and the operands of `..` go through a function that prints numbers as 5.1 does. The
//! parser rejects Luau's own syntax, and bytecode.

mod lexer;
mod output;
mod parser;
mod values;
mod wording;

use mlua::chunk::{ChunkMode, Compiler};
use mlua::{Function, Lua, Table};
pub(super) use values::{as_number, format_general, number_text, type_name};
pub(super) use wording::reword;

use super::MAX_SOURCE_BYTES;
use super::error::{LuaError, Result};

/// Where the registry keeps the prelude's functions that translated code calls.
pub(super) const SUPPORT: &str = "support";

/// Luau compiles these to instructions that bypass the globals, where we replace or hide them.
const SHADOWED_GLOBALS: [&str; 10] = [
    "getmetatable",
    "tostring",
    "pcall",
    "xpcall",
    "typeof",
    "rawlen",
    "bit32",
    "buffer",
    "integer",
    "vector",
];
const SHADOWED_FIELDS: [&str; 9] = [
    "math.clamp",
    "math.isfinite",
    "math.isinf",
    "math.isnan",
    "math.lerp",
    "math.log",
    "math.round",
    "math.sign",
    "table.unpack",
];

struct SyntaxError {
    line: usize,
    problem: String,
}

/// Compiles `source`, which messages will call `name`. Its globals are those of `environment`.
pub(super) fn compile(
    lua: &Lua,
    source: &[u8],
    name: &str,
    environment: Option<&Table>,
) -> Result<Function> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(LuaError::Message(format!("{name}: longer than {MAX_SOURCE_BYTES} bytes")));
    }
    let translated = parser::translate(source).map_err(|SyntaxError { line, problem }| {
        LuaError::Message(format!("{name}:{line}: {problem}"))
    })?;
    // Higher levels inline functions, which would change the lines that errors name.
    let compiler = Compiler::new()
        .set_optimization_level(1)
        .set_mutable_globals(SHADOWED_GLOBALS.into_iter().chain(["KEYS", "ARGV"]))
        .set_disabled_builtins(SHADOWED_FIELDS);
    let mut chunk = lua.load(translated).set_name(format!("={name}"));
    chunk = chunk.set_mode(ChunkMode::Text).set_compiler(compiler);
    if let Some(environment) = environment {
        chunk = chunk.set_environment(environment.clone());
    }
    let support: Table = lua.named_registry_value(SUPPORT)?;
    let support: (Function, Function) = (support.raw_get("text")?, support.raw_get("pack")?);
    chunk.call(support).map_err(|error| match error {
        mlua::Error::SyntaxError { message, .. } => LuaError::Message(message),
        other => other.into(),
    })
}
