//! The `#!` line of a script or a library, and the flags that either can declare.

use super::error::LoadError;
use crate::resp::split_words;

bitflags::bitflags! {
    /// The flags that a script declares, so that it can be refused before it starts, not halfway.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const FLAG_NAMES: [(Flags, &str); 5] = [
    (Flags::NO_WRITES, "no-writes"),
    (Flags::ALLOW_OOM, "allow-oom"),
    (Flags::ALLOW_STALE, "allow-stale"),
    (Flags::NO_CLUSTER, "no-cluster"),
    (Flags::ALLOW_CROSS_SLOT_KEYS, "allow-cross-slot-keys"),
];

impl Flags {
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        FLAG_NAMES.into_iter().filter(move |(flag, _)| self.contains(*flag)).map(|(_, name)| name)
    }

    /// The flags in the `#!` line of an EVAL script, if it has a valid one.
    pub fn declared_in(source: &[u8]) -> Option<Flags> {
        of_script(source).ok()?.0
    }

    pub(super) fn named(name: &[u8]) -> Option<Flags> {
        FLAG_NAMES.iter().find(|(_, known)| known.as_bytes() == name).map(|(flag, _)| *flag)
    }
}

/// The flags of an EVAL script, if it has a `#!` line, and its Lua.
pub(super) fn of_script(source: &[u8]) -> Result<(Option<Flags>, &[u8]), LoadError> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, body) =
        first_line(source).ok_or_else(|| LoadError::new("Invalid script shebang"))?;
    let words = words(line).ok_or_else(|| LoadError::new("Invalid engine in script shebang"))?;
    let (engine, options) = words.split_first().expect("the line starts with a word");
    if engine != "#!lua" {
        return Err(LoadError(format!("Unexpected engine in script shebang: {engine}")));
    }
    let mut flags = Flags::empty();
    for option in options {
        let names = option
            .strip_prefix("flags=")
            .ok_or_else(|| LoadError(format!("Unknown lua shebang option: {option}")))?;
        for name in names.split(',').filter(|_| !names.is_empty()) {
            flags |= Flags::named(name.as_bytes())
                .ok_or_else(|| LoadError(format!("Unexpected flag in script shebang: {name}")))?;
        }
    }
    Ok((Some(flags), body))
}

/// The name of a library, and its Lua.
pub(super) fn of_library(source: &[u8]) -> Result<(String, &[u8]), LoadError> {
    if !source.starts_with(b"#!") {
        return Err(LoadError::new("Missing library metadata"));
    }
    let invalid = || LoadError::new("Invalid library metadata");
    let (line, body) = first_line(source).ok_or_else(invalid)?;
    let words = words(&line[2..]).ok_or_else(invalid)?;
    let (engine, options) = match words.split_first() {
        Some((engine, options)) if !line[2].is_ascii_whitespace() => (engine.as_str(), options),
        _ => ("", &words[..]),
    };
    let mut name = None;
    for option in options {
        let (_, value) = option
            .split_once('=')
            .filter(|(key, _)| key.eq_ignore_ascii_case("name"))
            .ok_or_else(|| LoadError(format!("Invalid metadata value given: {option}")))?;
        if name.replace(value).is_some() {
            let problem = "Invalid metadata value, name argument was given multiple times";
            return Err(LoadError::new(problem));
        }
    }
    let name = name.ok_or_else(|| LoadError::new("Library name was not given"))?;
    let name = checked_name(name.as_bytes()).map_err(LoadError::new)?;
    if !engine.eq_ignore_ascii_case("lua") {
        return Err(LoadError(format!("Engine '{engine}' not found")));
    }
    Ok((name, body))
}

/// Validates the name of a library or a function. Redis gives the same error for both.
pub(super) fn checked_name(name: &[u8]) -> Result<String, &'static str> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        return Err("Library names can only contain letters, numbers, or underscores(_) and must \
                    be at least one character long");
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}

/// Splits off the first line. The rest starts with the line break, which keeps line numbers right.
fn first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', source).map(|end| source.split_at(end))
}

fn words(line: &[u8]) -> Option<Vec<String>> {
    let words = split_words(line).ok()?;
    Some(words.iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect())
}
