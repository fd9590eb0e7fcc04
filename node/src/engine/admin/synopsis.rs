//! How each command is written, for COMMAND DOCS and so for redis-cli's hints.
//!
//! `synopses.txt` has a line for each command: its name, the release of Redis that brought it, and
//! its arguments. `[a]` is optional, `<a b>` a group, `a|b` a choice and `a...` repeats. A word
//! without small letters stands for itself; `@key`, `#integer` and `%double` mark those types.

use std::collections::HashMap;
use std::sync::LazyLock;

use crate::resp::Reply;

pub struct Synopsis {
    pub since: &'static str,
    pub arguments: Vec<Argument>,
}

#[derive(Default)]
pub struct Argument {
    name: String,
    kind: &'static str,
    /// The word that comes before it, or that it is.
    token: Option<&'static str>,
    optional: bool,
    multiple: bool,
    /// The token is repeated with it.
    multiple_token: bool,
    parts: Vec<Argument>,
}

static SYNOPSES: LazyLock<HashMap<&str, Synopsis>> = LazyLock::new(|| {
    let row = |line: &'static str| {
        let mut fields = line.splitn(3, ' ');
        let [name, since, mut rest] = [(); 3].map(|()| fields.next().unwrap_or_default());
        let arguments = sequence(&mut rest);
        assert!(rest.is_empty(), "the brackets of {name} match");
        (name, Synopsis { since, arguments })
    };
    include_str!("synopses.txt").lines().map(row).collect()
});

pub fn of(command: &str) -> Option<&'static Synopsis> {
    SYNOPSES.get(command)
}

fn take(text: &mut &'static str, prefix: &str) -> bool {
    text.strip_prefix(prefix).map(|rest| *text = rest).is_some()
}

fn sequence(text: &mut &'static str) -> Vec<Argument> {
    let mut arguments = Vec::new();
    while !text.is_empty() && !text.starts_with([']', '>', '|']) {
        let mut argument = if take(text, "[") {
            Argument { optional: true, ..choice(text, "]") }
        } else if take(text, "<") {
            choice(text, ">")
        } else {
            word(text)
        };
        if take(text, "...") {
            (argument.multiple, argument.multiple_token) = (true, argument.token.is_some());
        }
        take(text, " ");
        arguments.push(argument);
    }
    arguments
}

fn word(text: &mut &'static str) -> Argument {
    let word;
    (word, *text) = text.split_at(text.find([' ', ']', '>', '|', '.']).unwrap_or(text.len()));
    let (kind, name) = match word.split_at(1) {
        ("@", name) => ("key", name),
        ("#", name) => ("integer", name),
        ("%", name) => ("double", name),
        _ if word.contains(char::is_lowercase) => ("string", word),
        _ => ("pure-token", word),
    };
    let token = (kind == "pure-token").then_some(word);
    Argument { name: name.to_lowercase(), kind, token, ..Argument::default() }
}

fn choice(text: &mut &'static str, closer: &str) -> Argument {
    let mut options = vec![block(sequence(text))];
    while take(text, "|") {
        options.push(block(sequence(text)));
    }
    assert!(take(text, closer), "a bracket is closed before {text}");
    group("oneof", "-or-", options)
}

/// A word that leads other arguments becomes their token.
fn block(mut parts: Vec<Argument>) -> Argument {
    let is_led = match &parts[..] {
        [first, second, ..] => {
            first.kind == "pure-token"
                && !first.optional
                && second.token.is_none()
                && !second.optional
        }
        _ => false,
    };
    if is_led {
        let Argument { name, token, .. } = parts.remove(0);
        let led = group("block", "-", parts);
        return Argument {
            token,
            name: if led.parts.is_empty() { led.name.clone() } else { name },
            ..led
        };
    }
    group("block", "-", parts)
}

fn group(kind: &'static str, joint: &str, parts: Vec<Argument>) -> Argument {
    match <[Argument; 1]>::try_from(parts) {
        Ok([only]) => only,
        Err(parts) => {
            let name = parts.iter().map(|part| &*part.name).collect::<Vec<_>>().join(joint);
            Argument { name, kind, parts, ..Argument::default() }
        }
    }
}

/// Writes one pair of a map.
pub fn write_arguments(arguments: &[Argument], out: &mut Reply) {
    out.bulk("arguments");
    out.array(arguments.len());
    for argument in arguments {
        let flags = [
            ("optional", argument.optional),
            ("multiple", argument.multiple),
            ("multiple_token", argument.multiple_token),
        ];
        let flags: Vec<_> =
            flags.iter().filter(|(_, holds)| *holds).map(|(flag, _)| flag).collect();
        let extras = [argument.token.is_some(), !flags.is_empty(), !argument.parts.is_empty()];
        out.map(2 + extras.into_iter().filter(|&present| present).count());
        ["name", &argument.name, "type", argument.kind].into_iter().for_each(|word| out.bulk(word));
        if let Some(token) = argument.token {
            out.bulk("token");
            out.bulk(token);
        }
        if !flags.is_empty() {
            out.bulk("flags");
            out.set(flags.len());
            flags.iter().for_each(|flag| out.status(flag));
        }
        if !argument.parts.is_empty() {
            write_arguments(&argument.parts, out);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::command::table;

    #[test]
    fn every_command_has_a_line_and_every_line_a_command() {
        let commands: BTreeSet<_> = table::all().iter().map(|command| command.full_name).collect();
        let lines: BTreeSet<_> = SYNOPSES.keys().copied().collect();
        assert_eq!(commands.symmetric_difference(&lines).collect::<Vec<_>>(), [&""; 0]);
    }
}
