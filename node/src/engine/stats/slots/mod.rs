//! Where a cluster node's work goes: the commands and traffic of each slot, and the hottest keys.
//!
//! A command counts toward the slot of its first key. What a script calls counts as the script.

pub(crate) mod commands;
mod hot_keys;
mod window;

use self::hot_keys::HotKeys;
use self::window::Window;
use super::CommandRun;
use crate::clock::Clock;
use crate::cluster::Cluster;
use crate::command::table::Flags;
use crate::command::{Args, Origin};
use crate::config::Config;
use crate::engine::table::Command;
use crate::slot::Slot;
use crate::store::{Address, prefetch};

/// Since the node started, or its statistics were reset.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct SlotTraffic {
    commands: u64,
    microseconds: u64,
    bytes_in: u64,
    bytes_out: u64,
}

pub struct SlotStats {
    /// By the index of the slot. Empty while nothing is counted.
    traffic: Vec<SlotTraffic>,
    window: Window,
    hot_keys: HotKeys,
}

impl SlotStats {
    pub(crate) fn new(config: &Config, clock: &Clock) -> SlotStats {
        let is_enabled = config.cluster_enabled && config.cluster_slot_stats_enabled;
        let now_ms = clock.monotonic_ms();
        let traffic = vec![SlotTraffic::default(); if is_enabled { Slot::COUNT } else { 0 }];
        SlotStats { traffic, window: Window::new(now_ms), hot_keys: HotKeys::new(now_ms) }
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        !self.traffic.is_empty()
    }

    #[inline]
    pub fn prefetch(&self, addresses: impl Iterator<Item = Address>) {
        for traffic in addresses.filter_map(|at| self.traffic.get(at.slot.index())) {
            prefetch(traffic);
        }
    }

    fn of(&self, slot: Slot) -> SlotTraffic {
        self.traffic.get(slot.index()).copied().unwrap_or_default()
    }

    /// Ages what is measured over time, and follows a change of the settings or of the slots.
    pub(crate) fn review(&mut self, cluster: &Cluster, config: &Config, clock: &Clock) {
        if self.is_enabled() != config.cluster_slot_stats_enabled {
            *self = SlotStats::new(config, clock);
        }

        let SlotStats { traffic, window, hot_keys } = self;
        let (now_ms, owned) = (clock.monotonic_ms(), cluster.slots_of(cluster.myself().id));
        let commands = traffic.iter().map(|slot| slot.commands);
        let period = clock.now_ms() as u128 / config.cluster_slot_load_window.as_millis();
        window.advance(now_ms, period, owned, commands);
        hot_keys.age(now_ms);
        hot_keys.keep(cluster.slots_of(cluster.shard_master(cluster.myself()).id));
    }

    #[inline]
    pub(crate) fn count(&mut self, run: &CommandRun, microseconds: u64, reply_bytes: usize) {
        let Some((key, address)) = run.first_key.or_else(|| find_subject(run)) else {
            return;
        };
        let SlotStats { traffic, hot_keys, .. } = self;
        let Some(traffic) = traffic.get_mut(address.slot.index()) else { return };
        traffic.microseconds += microseconds;
        traffic.bytes_out += reply_bytes as u64;
        if run.origin != Origin::Wakeup {
            traffic.commands += 1;
            traffic.bytes_in += wire_length(run.args) as u64;
            hot_keys.count(key, address);
        }
    }
}

#[inline(never)]
fn find_subject<'a>(run: &CommandRun<'a>) -> Option<(&'a [u8], Address)> {
    let key = subject(run.command, run.args).filter(|_| run.origin != Origin::Script)?;
    Some((key, Address::of(key)))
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
