//! COMMAND: the command table, as clients read it to find keys and route requests.

use super::synopsis;
use crate::command::table::{Begin, Find, Flags, KeyFlags};
use crate::engine::prelude::*;
use crate::engine::table::{self, Handler, by_full_name, category};
use crate::glob;

const UNORDERED: &[&str] = &["nondeterministic_output_order"];

pub const COMMANDS: &[Command] =
    &[row("command", -1, info, "Describe every command.").tips(UNORDERED).subcommands(&[
        row("count", 2, count, "Count the commands."),
        row("info", -2, info, "Get the arity, flags and keys of some commands, or all.")
            .tips(UNORDERED),
        row("docs", -2, docs, "Get the descriptions of some commands, or all.").tips(UNORDERED),
        row("list", -2, list, "Name the commands: all, or FILTERBY ACLCAT or PATTERN.")
            .tips(UNORDERED),
        row("getkeys", -3, get_keys, "Pick out the keys of a command."),
        row("getkeysandflags", -3, get_keys, "Pick out the keys of a command, with their uses."),
        Command::HELP.acl(acl!(CONNECTION)),
    ])];

const fn row(name: &'static str, arity: isize, handler: Handler, summary: &'static str) -> Command {
    Command::new(name, arity, handler, summary).flags(ANY_TIME).acl(acl!(CONNECTION))
}

fn top_level() -> Vec<&'static Command> {
    table::all().iter().copied().filter(|command| command.name == command.full_name).collect()
}

fn count(_: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.int(top_level().len());
    Ok(())
}

fn info(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let commands: Vec<_> = match args.get(2..).unwrap_or_default() {
        [] => top_level().into_iter().map(Some).collect(),
        names => names.iter().map(|name| by_full_name(name)).collect(),
    };
    out.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(command, out),
            None => out.null(),
        }
    }
    Ok(())
}

fn write_info(command: &Command, out: &mut Reply) {
    out.array(10);
    out.bulk(command.full_name);
    out.int(command.arity);
    let flags = command.flags - Flags::HIDDEN;
    write_words(flags.iter_names().map(|(name, _)| name.to_lowercase()), out);
    key_range(command.key_specs).into_iter().for_each(|number| out.int(number));
    let categories = command.categories.iter_names();
    write_words(categories.map(|(name, _)| format!("@{}", name.to_lowercase())), out);
    out.set(command.tips.len());
    command.tips.iter().for_each(|tip| out.bulk(tip));
    out.set(command.key_specs.len());
    command.key_specs.iter().for_each(|spec| write_key_spec(spec, out));
    match command.subcommands.len() {
        0 => out.set(0),
        count => out.array(count),
    }
    command.subcommands.iter().for_each(|subcommand| write_info(subcommand, out));
}

fn write_words(words: impl Iterator<Item = String>, out: &mut Reply) {
    let words: Vec<_> = words.collect();
    out.set(words.len());
    words.iter().for_each(|word| out.status(word));
}

/// The first key, the last key and the step: all that clients knew before key specs.
fn key_range(specs: &[KeySpec]) -> [isize; 3] {
    let ranges = specs.iter().filter_map(|spec| match (spec.begin, spec.find) {
        (Begin::Index(first), Find::Range { last, step, .. }) => {
            let first = first as isize;
            Some([first, if last < 0 { last } else { first + last }, step as isize])
        }
        _ => None,
    });
    let joined = ranges.reduce(|[first, last, step], [next, next_last, _]| {
        [first, if next == last + 1 { next_last } else { last }, step]
    });
    joined.unwrap_or_default()
}

fn write_key_flags(flags: KeyFlags, out: &mut Reply) {
    // RO, RW, OW and RM keep their capitals.
    let word = |name: &str| if name.len() == 2 { name.into() } else { name.to_lowercase() };
    write_words(flags.iter_names().map(|(name, _)| word(name)), out);
}

fn write_key_spec(spec: &KeySpec, out: &mut Reply) {
    let open = |part, kind, fields, out: &mut Reply| {
        out.bulk(part);
        out.map(2);
        ["type", kind, "spec"].into_iter().for_each(|word| out.bulk(word));
        out.map(fields);
    };
    let numbers = |fields: &[(&str, isize)], out: &mut Reply| {
        for &(name, number) in fields {
            out.bulk(name);
            out.int(number);
        }
    };
    out.map(3);
    out.bulk("flags");
    write_key_flags(spec.flags, out);
    match spec.begin {
        Begin::Index(index) => {
            open("begin_search", "index", 1, out);
            numbers(&[("index", index as isize)], out);
        }
        Begin::Keyword { word, from } => {
            open("begin_search", "keyword", 2, out);
            out.bulk("keyword");
            out.bulk(word);
            numbers(&[("startfrom", from)], out);
        }
        Begin::Unknown => open("begin_search", "unknown", 0, out),
    }
    match spec.find {
        Find::Range { last, step, limit } => {
            open("find_keys", "range", 3, out);
            numbers(
                &[("lastkey", last), ("keystep", step as isize), ("limit", limit as isize)],
                out,
            );
        }
        Find::Counted => {
            open("find_keys", "keynum", 3, out);
            numbers(&[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)], out);
        }
        Find::Unknown => open("find_keys", "unknown", 0, out),
    }
}

fn docs(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let commands = match &args[2..] {
        [] => top_level(),
        names => names.iter().filter_map(|name| by_full_name(name)).collect(),
    };
    out.map(commands.len());
    commands.into_iter().for_each(|command| write_docs(command, out));
    Ok(())
}

fn write_docs(command: &Command, out: &mut Reply) {
    out.bulk(command.full_name);
    let synopsis = synopsis::of(command.full_name);
    let (since, arguments) =
        synopsis.map_or(("", &[][..]), |found| (found.since, &found.arguments));
    out.map(3 + usize::from(!arguments.is_empty()) + usize::from(!command.subcommands.is_empty()));
    ["summary", command.summary, "since", since, "group", command.group]
        .into_iter()
        .for_each(|word| out.bulk(word));
    if !arguments.is_empty() {
        synopsis::write_arguments(arguments, out);
    }
    if !command.subcommands.is_empty() {
        out.bulk("subcommands");
        out.map(command.subcommands.len());
        command.subcommands.iter().for_each(|subcommand| write_docs(subcommand, out));
    }
}

fn list(_: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let mut commands = table::all().to_vec();
    match &args[2..] {
        [] => {}
        [option, filter, value] if &*keyword(option) == "filterby" => match &*keyword(filter) {
            "module" => commands.clear(),
            "aclcat" => {
                let category = category(value).unwrap_or_default();
                commands.retain(|command| command.categories.intersects(category));
            }
            "pattern" => {
                let pattern = value.to_ascii_lowercase();
                commands.retain(|command| glob::matches(&pattern, command.full_name.as_bytes()));
            }
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    out.bulks(commands.iter().map(|command| command.full_name));
    Ok(())
}

fn get_keys(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let args = &args[2..];
    let command = table::resolve(args[0], args.get(1).copied());
    let command = command.ok_or_else(|| err!("Invalid command specified"))?;
    if command.key_specs.iter().all(|spec| spec.flags.contains(KeyFlags::NOT_KEY)) {
        return Err(err!("The command has no key arguments"));
    }
    command
        .check_arity(args)
        .map_err(|_| err!("Invalid number of arguments specified for command"))?;
    let keys = command.find_keys(args);
    // A count that is wrong finds no keys, though the command's other specs may.
    let is_counted = command.key_specs.iter().any(|spec| matches!(spec.find, Find::Counted));
    let fewest = if is_counted { command.key_specs.len() } else { 1 };
    if keys.len() < fewest && !command.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(err!("Invalid arguments specified for command"));
    }
    out.array(keys.len());
    for (index, flags) in keys {
        if cx.command.name == "getkeys" {
            out.bulk(args[index]);
        } else {
            out.array(2);
            out.bulk(args[index]);
            write_key_flags(flags - KeyFlags::VARIABLE_FLAGS - KeyFlags::INCOMPLETE, out);
        }
    }
    Ok(())
}
