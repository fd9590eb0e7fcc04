//! What a command from the source means for a cluster.
//!
//! A standalone source's commands may span slots. Each is replaced by commands that leave the same
//! data, and `MULTI` and `EXEC` are dropped. Only atomicity is lost, which nobody can observe before
//! the cut-over. The stream has only commands that took effect, so an `MSETNX` in it is an `MSET`.

use crate::client::error::printable;
use crate::client::resp::{Words, number};
use crate::model::topology::Slot;

/// Keys are given as positions among the command's words.
#[derive(Debug, PartialEq)]
pub enum Step {
    /// It changes no data.
    Nothing,
    Select(u64),
    /// Whether one is open from here on.
    Transaction(bool),
    Flush {
        is_of_all_databases: bool,
    },
    /// It concerns functions, which every master has.
    Function,
    Delete,
    Write {
        key: usize,
        how: How,
    },
    /// It cannot be carried over, under this name.
    Omit(String),
}

#[derive(Debug, PartialEq)]
pub enum How {
    AsItIs,
    /// Its payload may be of a version that the target does not take.
    Unpacked,
    /// One `SET` for each pair.
    Pairs,
    /// `SREM`, then `SADD`.
    Member,
    /// A pop, then a push of what that gave.
    Element {
        pop: &'static [u8],
        push: &'static [u8],
    },
    /// On copies of these keys, made in the slot of the key that it writes.
    OnCopies {
        operands: Vec<usize>,
        deletes_operand: bool,
    },
}

/// `words` is not empty.
pub fn translate(words: Words) -> Step {
    let name = words[0].to_ascii_uppercase();
    let omit = || Step::Omit(format!("the command {}", printable(&name)));
    let write = |key, how| Step::Write { key, how };
    match (&name[..], &words[1..]) {
        (b"PING" | b"REPLCONF" | b"PUBLISH" | b"SPUBLISH" | b"SCRIPT", _) => Step::Nothing,
        (b"CLUSTER", [verb, ..]) if !verb.eq_ignore_ascii_case(b"FLUSHSLOT") => Step::Nothing,
        (b"SELECT", [database]) => number(database).map_or_else(omit, Step::Select),
        (b"MULTI" | b"EXEC", []) => Step::Transaction(name == b"MULTI"),
        (b"FLUSHALL" | b"FLUSHDB", _) => Step::Flush { is_of_all_databases: name == b"FLUSHALL" },
        (b"FUNCTION", [_, ..]) => Step::Function,
        (b"DEL" | b"UNLINK", _) => Step::Delete,
        (b"SWAPDB" | b"MOVE" | b"EVAL" | b"EVALSHA", _) | (_, []) => omit(),
        // Their first argument is no key.
        (b"CLUSTER" | b"MSETEX", _) => omit(),
        (b"COPY", [_, _, options @ ..]) if has_word(options, b"DB") => omit(),
        (b"RESTORE" | b"RESTORE-ASKING", [_, _, _, ..]) => write(1, How::Unpacked),
        (b"XGROUP" | b"PFDEBUG", [_, _, ..]) => write(2, How::AsItIs),
        _ => match spread(&name, words) {
            Some((key, others, how)) if others.iter().all(|&other| other < words.len()) => {
                let is_local = |&other: &usize| Slot::of(words[other]) == Slot::of(words[key]);
                write(key, if others.iter().all(is_local) { How::AsItIs } else { how })
            }
            _ => write(1, How::AsItIs),
        },
    }
}

/// For a command with several keys: one that it writes, the others, and what to do if they are
/// in other slots.
fn spread(name: &[u8], words: Words) -> Option<(usize, Vec<usize>, How)> {
    let len = words.len();
    let on_copies = |key: usize, operands: Vec<usize>| {
        let deletes_operand = name.starts_with(b"RENAME");
        (key < len).then(|| (key, operands.clone(), How::OnCopies { operands, deletes_operand }))
    };
    let end = |word: &[u8], left: &'static [u8], right: &'static [u8]| {
        if word.eq_ignore_ascii_case(b"LEFT") { left } else { right }
    };
    match (name, &words[1..]) {
        (b"MSET" | b"MSETNX", _) => Some((1, (3..len).step_by(2).collect(), How::Pairs)),
        (b"SMOVE", [_, _, _]) => Some((2, vec![1], How::Member)),
        (b"RPOPLPUSH", [_, _]) => Some((2, vec![1], How::Element { pop: b"RPOP", push: b"LPUSH" })),
        (b"LMOVE", [_, _, from, to]) => {
            let (pop, push) = (end(from, b"LPOP", b"RPOP"), end(to, b"LPUSH", b"RPUSH"));
            Some((2, vec![1], How::Element { pop, push }))
        }
        (b"RENAME" | b"RENAMENX" | b"COPY", _) => on_copies(2, vec![1]),
        (b"ZRANGESTORE" | b"GEOSEARCHSTORE", _) => on_copies(1, vec![2]),
        (b"SUNIONSTORE" | b"SINTERSTORE" | b"SDIFFSTORE" | b"PFMERGE", _) => {
            on_copies(1, (2..len).collect())
        }
        (b"BITOP", _) => on_copies(2, (3..len).collect()),
        (b"ZUNIONSTORE" | b"ZINTERSTORE" | b"ZDIFFSTORE", [_, count, ..]) => {
            on_copies(1, (3..len).take(number(count)?).collect())
        }
        (b"SORT", _) => on_copies(stored_key(words, 2)?, vec![1]),
        (b"GEORADIUS", _) => on_copies(stored_key(words, 6)?, vec![1]),
        (b"GEORADIUSBYMEMBER", _) => on_copies(stored_key(words, 5)?, vec![1]),
        _ => None,
    }
}

/// The position of the key after the last `STORE` among the options that begin at `at`.
fn stored_key(words: Words, mut at: usize) -> Option<usize> {
    let mut key = None;
    while let Some(option) = words.get(at..=at) {
        if has_word(option, b"STORE") || has_word(option, b"STOREDIST") {
            key = Some(at + 1);
        }
        let takes_text = key == Some(at + 1) || has_word(option, b"BY") || has_word(option, b"GET");
        at += 1 + usize::from(takes_text);
    }
    key
}

pub fn has_word(words: Words, wanted: &[u8]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(wanted))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn step(command: &str) -> Step {
        translate(&command.split(' ').map(str::as_bytes).collect::<Vec<_>>())
    }

    #[test]
    fn a_command_is_taken_apart_only_if_its_keys_span_slots() {
        let on_copies = |key, operands: &[usize]| Step::Write {
            key,
            how: How::OnCopies { operands: operands.into(), deletes_operand: false },
        };
        assert_eq!(step("mset a{t} 1 b{t} 2"), Step::Write { key: 1, how: How::AsItIs });
        assert_eq!(step("mset a 1 b 2"), Step::Write { key: 1, how: How::Pairs });
        assert_eq!(step("BITOP AND a{t} b{t}"), Step::Write { key: 2, how: How::AsItIs });
        assert_eq!(step("ZUNIONSTORE d 2 a b WEIGHTS 1 2"), on_copies(1, &[3, 4]));
        assert_eq!(step("SORT store STORE store2 GET store"), on_copies(3, &[1]));
        assert_eq!(step("GEORADIUSBYMEMBER a store 1 km STOREDIST b"), on_copies(6, &[1]));
    }

    #[test]
    fn what_involves_another_database_or_a_script_is_named() {
        for (command, name) in
            [("swapdb 0 1", "SWAPDB"), ("COPY a b DB 1", "COPY"), ("EVAL x 0", "EVAL")]
        {
            assert_eq!(step(command), Step::Omit(format!("the command {name}")));
        }
    }

    #[test]
    fn a_command_that_is_cut_short_never_names_a_key_that_it_lacks() {
        for command in
            ["BITOP OR d a", "SORT a STORE b", "ZDIFFSTORE d 9 a", "RENAME a b", "XGROUP x k"]
        {
            let words: Vec<_> = command.split(' ').map(str::as_bytes).collect();
            for len in 1..=words.len() {
                if let Step::Write { key, .. } = translate(&words[..len]) {
                    assert!(key < len, "{command}, cut to {len}");
                }
            }
        }
    }
}
