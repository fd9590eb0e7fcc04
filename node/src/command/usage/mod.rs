//! Where a cluster node's work goes: the commands and traffic of each slot, and the hottest keys.
//!
//! A command counts toward the slot of its first key. What a script calls counts as the script.

mod hot_keys;
pub(super) mod views;
mod window;

use self::hot_keys::HotKeys;
use self::window::Window;
use super::table::{Command, Flags};
use super::{Args, Context, Node, Origin};
use crate::slot::Slot;
use crate::store::{Address, prefetch};

/// Since the node started, or its statistics were reset.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Traffic {
    commands: u64,
    microseconds: u64,
    bytes_in: u64,
    bytes_out: u64,
}

pub struct Usage {
    /// By the index of the slot. Empty while nothing is counted.
    traffic: Vec<Traffic>,
    window: Window,
    hot_keys: HotKeys,
}

impl Usage {
    pub(super) fn new(is_enabled: bool, now_ms: i64) -> Usage {
        let traffic = vec![Traffic::default(); if is_enabled { Slot::COUNT } else { 0 }];
        Usage { traffic, window: Window::new(now_ms), hot_keys: HotKeys::new(now_ms) }
    }

    #[inline]
    pub(super) fn is_enabled(&self) -> bool {
        !self.traffic.is_empty()
    }

    #[inline]
    pub fn prefetch(&self, addresses: impl Iterator<Item = Address>) {
        for traffic in addresses.filter_map(|at| self.traffic.get(at.slot.index())) {
            prefetch(traffic);
        }
    }

    fn of(&self, slot: Slot) -> Traffic {
        self.traffic.get(slot.index()).copied().unwrap_or_default()
    }
}

impl Node {
    pub(super) fn reset_usage(&mut self) {
        let is_enabled = self.config.cluster_enabled && self.config.cluster_slot_stats_enabled;
        self.usage = Usage::new(is_enabled, self.clock.monotonic_ms());
    }

    /// Ages what is measured over time, and follows a change of the settings or of the slots.
    pub fn review_usage(&mut self) {
        if self.cluster.is_some()
            && self.usage.is_enabled() != self.config.cluster_slot_stats_enabled
        {
            self.reset_usage();
        }
        let Some(cluster) = self.cluster.as_ref().map(|it| &it.protocol) else { return };
        let Usage { traffic, window, hot_keys } = &mut self.usage;
        let (now_ms, owned) = (self.clock.monotonic_ms(), cluster.slots_of(cluster.myself().id));
        let commands = traffic.iter().map(|slot| slot.commands);
        let period = self.clock.now_ms() as u128 / self.config.cluster_slot_load_window.as_millis();
        window.advance(now_ms, period, owned, commands);
        hot_keys.age(now_ms);
        hot_keys.keep(cluster.slots_of(cluster.shard_master(cluster.myself()).id));
    }
}

impl Context<'_> {
    #[inline]
    pub(super) fn count_usage(&mut self, args: &Args, microseconds: u64, reply_bytes: usize) {
        let Some((key, address)) = self.first_key.or_else(|| self.find_subject(args)) else {
            return;
        };
        let Usage { traffic, hot_keys, .. } = &mut self.node.usage;
        let Some(traffic) = traffic.get_mut(address.slot.index()) else { return };
        traffic.microseconds += microseconds;
        traffic.bytes_out += reply_bytes as u64;
        if self.origin != Origin::Wakeup {
            traffic.commands += 1;
            traffic.bytes_in += wire_length(args) as u64;
            hot_keys.count(key, address);
        }
    }

    #[inline(never)]
    fn find_subject<'a>(&self, args: &Args<'a>) -> Option<(&'a [u8], Address)> {
        let key = subject(self.command, args).filter(|_| self.origin != Origin::Script)?;
        Some((key, Address::of(key)))
    }
}

fn subject<'a>(command: &Command, args: &Args<'a>) -> Option<&'a [u8]> {
    let index = match command.first_key {
        Some(index) => index,
        None if command.key_specs.is_empty() => return None,
        None if command.flags.contains(Flags::RUNS_SCRIPT) => (args[2] != b"0").then_some(3)?,
        None => command.find_keys(args).first()?.0,
    };
    args.get(index).copied()
}

/// Of a request in RESP.
#[inline]
fn wire_length(args: &Args) -> usize {
    let header = |length: usize| match length {
        ..10 => 4,
        10..100 => 5,
        _ => 4 + length.ilog10() as usize,
    };
    header(args.len()) + args.iter().map(|arg| header(arg.len()) + arg.len() + 2).sum::<usize>()
}
