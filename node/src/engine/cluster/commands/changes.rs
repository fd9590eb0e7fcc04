//! The subcommands of CLUSTER that change it. Their replies leave once the view is saved.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::DISABLED;
use crate::cluster::{
    Address, AdminError, Cluster, Durability, Epoch, FailoverMode, Reset, SetSlot, Time,
};
use crate::command::args::{Keyword, slot};
use crate::engine::Parts;
use crate::engine::prelude::*;
use crate::number::parse_i64;
use crate::slot::Slot;

impl From<AdminError> for Error {
    fn from(refusal: AdminError) -> Error {
        err!("{refusal}")
    }
}

/// Makes a change, and answers OK unless the protocol refuses it.
fn apply(
    cx: &mut Call,
    out: &mut Reply,
    change: impl FnOnce(&mut Cluster, Time) -> std::result::Result<(), AdminError>,
) -> Result {
    let Parts { mut core, links, cluster, .. } = cx.node.parts();
    let membership = cluster.ok_or(DISABLED)?;
    let now = membership.now(core.clock);
    change(&mut membership.protocol, now)?;
    // The next command of this turn must find replication in the role that routing assumes.
    membership.assume_role(&mut core, links);
    membership.clear_regained_slots(&mut core);
    out.ok();
    Ok(())
}

/// Readies a slot for a change of its owner, unless a migration has it.
fn prepare_slot(cx: &mut Call, slot: Slot) -> Result {
    let Parts { mut core, cluster, migrations, .. } = cx.node.parts();
    migrations.check_not_migrating(slot)?;
    // What a migration has left of a foreign slot must not come back with it.
    let is_foreign = cluster.is_some_and(|it| !it.protocol.takes_keys(slot));
    while is_foreign && !core.is_replica() && core.keyspace[0].is_provisional(slot) {
        core.discard_some(slot);
    }
    Ok(())
}

fn has_keys(cx: &Call) -> bool {
    !cx.stored().is_empty()
}

fn listed_slots(cx: &Call, args: &Args) -> Result<Vec<Slot>> {
    cx.cluster()?;
    args[2..].iter().map(|arg| slot(arg)).collect()
}

fn ranged_slots(cx: &Call, args: &Args) -> Result<impl Iterator<Item = Slot> + use<>> {
    cx.cluster()?;
    let (pairs, []) = args[2..].as_chunks() else { return Err(Error::arity(cx.command.full_name)) };
    let range = |&[first, last]: &[&[u8]; 2]| match (slot(first)?, slot(last)?) {
        (first, last) if first > last => {
            Err(err!("start slot number {first} is greater than end slot number {last}"))
        }
        (first, last) => Ok(first.number()..=last.number()),
    };
    let ranges: Vec<RangeInclusive<u16>> = pairs.iter().map(range).collect::<Result<_>>()?;
    Ok(ranges.into_iter().flatten().filter_map(Slot::new))
}

pub fn add_slots(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let slots = listed_slots(cx, args)?;
    add(cx, slots.into_iter(), out)
}

pub fn add_slot_ranges(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let slots = ranged_slots(cx, args)?;
    add(cx, slots, out)
}

fn add(cx: &mut Call, slots: impl Iterator<Item = Slot>, out: &mut Reply) -> Result {
    // One more than there are is enough to be refused as repeated.
    let slots: Vec<Slot> = slots.take(Slot::COUNT + 1).collect();
    for &slot in &slots {
        prepare_slot(cx, slot)?;
    }
    apply(cx, out, |cluster, _| cluster.add_slots(slots.into_iter()))
}

pub fn delete_slots(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let slots = listed_slots(cx, args)?;
    apply(cx, out, |cluster, _| cluster.delete_slots(slots.into_iter()))
}

pub fn delete_slot_ranges(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let slots = ranged_slots(cx, args)?;
    apply(cx, out, |cluster, _| cluster.delete_slots(slots))
}

pub fn flush_slots(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let has_keys = has_keys(cx);
    apply(cx, out, |cluster, _| cluster.flush_slots(has_keys))
}

pub fn set_slot(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    let slot = slot(args[2])?;
    let order = match (&*keyword(args[3]), &args[4..]) {
        ("migrating", [target]) => SetSlot::Migrating(target),
        ("importing", [source]) => SetSlot::Importing(source),
        ("node", [owner]) => SetSlot::Node(owner),
        ("stable", []) => SetSlot::Stable,
        _ => {
            return Err(err!(
                "Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP"
            ));
        }
    };
    prepare_slot(cx, slot)?;
    let has_keys = cx.stored().slot_len(slot) > 0;
    apply(cx, out, |cluster, _| cluster.set_slot(slot, order, has_keys))
}

pub fn meet(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    let number = |arg, which| {
        parse_i64(arg).ok_or_else(|| err!("Invalid {which} port specified: {}", lossy(arg)))
    };
    let port = number(args[3], "base")?;
    let bus_port = match args[4..] {
        [] => port.saturating_add(Address::BUS_PORT_OFFSET.into()),
        [bus_port] => number(bus_port, "bus")?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let ip = lossy(args[2]).parse::<IpAddr>();
    let (Ok(ip), Ok(port @ 1..), Ok(bus_port @ 1..)) = (ip, port.try_into(), bus_port.try_into())
    else {
        return Err(err!("Invalid node address specified: {}:{}", lossy(args[2]), lossy(args[3])));
    };
    let address = Address { ip: Some(ip.to_canonical()), port, other_port: 0, bus_port };
    apply(cx, out, |cluster, now| cluster.meet(now, address))
}

pub fn forget(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    apply(cx, out, |cluster, now| cluster.forget(now, args[2]))
}

pub fn replicate(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let has_keys = has_keys(cx);
    apply(cx, out, |cluster, _| cluster.replicate(args[2], has_keys))
}

pub fn fail_over(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let mode = match option(cx, args)?.as_deref() {
        None => FailoverMode::Plain,
        Some("force") => FailoverMode::Force,
        Some("takeover") => FailoverMode::Takeover,
        Some(_) => return Err(Error::SYNTAX),
    };
    apply(cx, out, |cluster, now| cluster.fail_over(now, mode))
}

pub fn reset(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let reset = match option(cx, args)?.as_deref() {
        None | Some("soft") => Reset::Soft,
        Some("hard") => Reset::Hard,
        Some(_) => return Err(Error::SYNTAX),
    };
    let has_keys = has_keys(cx);
    apply(cx, out, |cluster, _| cluster.reset(reset, has_keys))?;
    if has_keys {
        let Parts { mut core, links, .. } = cx.node.parts();
        links.discard_data(&mut core);
    }
    Ok(())
}

/// The one optional word of a subcommand.
fn option(cx: &Call, args: &Args) -> Result<Option<Keyword>> {
    cx.cluster()?;
    match args[2..] {
        [] => Ok(None),
        [word] => Ok(Some(keyword(word))),
        _ => Err(Error::subcommand_syntax(args)),
    }
}

pub fn set_epoch(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    let number = int(args[2])?;
    let epoch =
        u64::try_from(number).map_err(|_| err!("Invalid config epoch specified: {number}"))?;
    apply(cx, out, |cluster, _| cluster.set_epoch(Epoch(epoch)))
}

pub fn bump_epoch(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let (bumped, epoch) = cx.node.cluster.as_mut().ok_or(DISABLED)?.protocol.bump_epoch();
    out.status(format!("{} {epoch}", if bumped { "BUMPED" } else { "STILL" }));
    Ok(())
}

pub fn save_config(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.node.cluster.as_mut().ok_or(DISABLED)?.protocol.save(Durability::Copying);
    out.ok();
    Ok(())
}
