//! `slotwise keyslot`, which needs no cluster.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::os::unix::ffi::OsStrExt;

use serde::Serialize;

use super::output::{Output, table};
use crate::client::{Error, Result};
use crate::console::inspect::escaped;
use crate::control::balance::{shares, skew};
use crate::model::spec::MASTERS;
use crate::model::status::count;
use crate::model::topology::{Slot, SlotSet, hash_tag};
use crate::model::units::signed_percent;

const MAX_NAME_BYTES: u64 = 1 << 20;
const MAX_EXAMPLE_BYTES: usize = 100;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Key names [default: one on each line of standard input]
    keys: Vec<OsString>,
    /// How many masters a new cluster would have
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=i64::from(*MASTERS.end())))]
    masters: u16,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct KeySpread {
    /// Those that were given as arguments.
    keys: Vec<Placed>,
    shards: Vec<Share>,
    skew: f64,
    fullest_slot: Option<Fullest>,
}

#[derive(Serialize)]
struct Placed {
    name: String,
    slot: u16,
    shard: usize,
}

#[derive(Serialize)]
struct Share {
    slots: String,
    keys: u64,
}

#[derive(Serialize)]
struct Fullest {
    slot: u16,
    keys: u64,
    /// The hash tag, or else the name, of its last key.
    example: String,
}

pub fn run(Options { keys, masters, output }: Options) -> Result {
    let mut slots = vec![(0, Vec::new()); Slot::COUNT];
    let mut add = |key: &[u8]| {
        let (count, example) = &mut slots[Slot::of(key).index()];
        *count += 1;
        *example = hash_tag(key).map_or_else(|| key.to_vec(), |tag| [b"{", tag, b"}"].concat());
        example.truncate(MAX_EXAMPLE_BYTES);
        example.shrink_to(MAX_EXAMPLE_BYTES);
    };
    keys.iter().for_each(|key| add(key.as_bytes()));
    if keys.is_empty() {
        each_line(add).map_err(|error| Error::Usage(format!("cannot read the names: {error}")))?;
    }
    let (mut free, all) = (SlotSet::all(), SlotSet::all());
    let owned =
        Vec::from_iter(shares(&vec![0; masters.into()]).into_iter().map(|share| free.take(share)));
    let share = |set: &SlotSet| Share {
        slots: set.to_string(),
        keys: set.iter().map(|it| slots[it.index()].0).sum(),
    };
    let place = |key: &OsString| {
        let slot = Slot::of(key.as_bytes());
        let shard = owned.iter().take_while(|set| !set.contains(slot)).count();
        Placed { name: escaped(key.as_bytes()), slot: slot.number(), shard }
    };
    let shards = Vec::from_iter(owned.iter().map(share));
    let fullest =
        all.iter().zip(&slots).max_by_key(|(_, (keys, _))| keys).filter(|(_, (keys, _))| *keys > 1);
    let spread = KeySpread {
        keys: keys.iter().map(place).collect(),
        skew: skew(&Vec::from_iter(shards.iter().map(|it| it.keys as f64))),
        fullest_slot: fullest.map(|(slot, (keys, example))| Fullest {
            slot: slot.number(),
            keys: *keys,
            example: escaped(example),
        }),
        shards,
    };
    output.show(&spread, describe)
}

fn each_line(mut visit: impl FnMut(&[u8])) -> io::Result<()> {
    let (mut input, mut line) = (io::stdin().lock(), Vec::new());
    while input.by_ref().take(MAX_NAME_BYTES).read_until(b'\n', &mut line)? > 0 {
        if line.len() as u64 == MAX_NAME_BYTES {
            return Err(io::Error::other("a line is longer than 1 MiB"));
        }
        let name = line.strip_suffix(b"\n").unwrap_or(&line);
        Some(name.strip_suffix(b"\r").unwrap_or(name))
            .filter(|it| !it.is_empty())
            .into_iter()
            .for_each(&mut visit);
        line.clear();
    }
    Ok(())
}

fn describe(KeySpread { keys, shards, fullest_slot, .. }: &KeySpread) -> String {
    if !keys.is_empty() {
        let row = |it: &Placed| [it.slot.to_string(), it.shard.to_string(), it.name.clone()];
        return table([">SLOT", ">SHARD", "KEY"], keys.iter().map(row));
    }
    let total: u64 = shards.iter().map(|it| it.keys).sum();
    let row = |(index, it): (usize, &Share)| {
        let part =
            if total > 0 { (it.keys * shards.len() as u64) as f64 / total as f64 } else { 1.0 };
        [index.to_string(), it.slots.clone(), it.keys.to_string(), signed_percent(part - 1.0)]
    };
    let fullest = fullest_slot.as_ref().map(|Fullest { slot, keys, example }| {
        format!("\nThe fullest slot is {slot}, with {}, such as {example}.", count(*keys, "key"))
    });
    table(["SHARD", "SLOTS", ">KEYS", ">SKEW"], shards.iter().enumerate().map(row))
        + &fullest.unwrap_or_default()
}
