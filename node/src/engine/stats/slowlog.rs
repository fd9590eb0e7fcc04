//! The latest commands that took longer than `slowlog-log-slower-than`.

use std::collections::VecDeque;

use super::redaction::redacted;
use crate::clock::Clock;
use crate::command::Args;
use crate::engine::table::Command;

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

#[derive(Default)]
pub struct SlowLog {
    /// Newest first.
    pub entries: VecDeque<SlowCommand>,
    next_id: u64,
}

pub struct SlowCommand {
    pub id: u64,
    pub at_s: i64,
    pub duration_us: u64,
    pub args: Vec<Vec<u8>>,
    pub client_address: String,
    pub client_name: String,
}

impl SlowCommand {
    pub fn new(
        command: &Command,
        args: &Args,
        duration_us: u64,
        (client_address, client_name): (String, String),
        clock: &Clock,
    ) -> SlowCommand {
        let (at_s, args) = (clock.now_us() / 1_000_000, abridged(&redacted(command, args)));
        SlowCommand { id: 0, at_s, duration_us, args, client_address, client_name }
    }
}

impl SlowLog {
    pub fn push(&mut self, command: SlowCommand, max_len: usize) {
        self.entries.push_front(SlowCommand { id: self.next_id, ..command });
        self.next_id += 1;
        self.entries.truncate(max_len);
    }
}

fn abridged(args: &Args) -> Vec<Vec<u8>> {
    let cut = |arg: &&[u8]| match arg.split_at(arg.len().min(MAX_ARG_BYTES)) {
        (whole, []) => whole.to_vec(),
        (start, rest) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
    };
    let (shown, rest) =
        args.split_at(if args.len() > MAX_ARGS { MAX_ARGS - 1 } else { args.len() });
    let ellipsis =
        (!rest.is_empty()).then(|| format!("... ({} more arguments)", rest.len()).into());
    shown.iter().map(cut).chain(ellipsis).collect()
}
