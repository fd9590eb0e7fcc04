//! The subcommands of CLUSTER that start, show and cancel migrations.

use super::MigrationHost;
use super::export::ExportJob;
use crate::cluster::{Cluster, NodeId};
use crate::command::args::slot;
use crate::engine::Parts;
use crate::engine::clients::ClientFlags;
use crate::engine::prelude::*;
use crate::migration::{ImportCommand, MigrationSpec};
use crate::slot::{Slot, SlotSet};

/// Each takes two threads.
const MAX_EXPORTS: usize = 64;

pub fn migrate_slots(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let (mut rng, cluster) = (cx.node.rng.fork(), cx.cluster()?);
    let source = cluster.myself();
    if !source.is_master() {
        return Err(err!("Slots can be migrated only from a master"));
    }
    let (mut rest, mut all, mut jobs) = (&args[2..], SlotSet::default(), Vec::new());
    while !rest.is_empty() {
        if cx.node.migrations.exports.len() + jobs.len() >= MAX_EXPORTS {
            return Err(err!("A node runs at most {MAX_EXPORTS} migrations at a time"));
        }
        let (slots, target) = take_block(&mut rest, cluster)?;
        for slot in slots.iter() {
            cx.node.migrations.check_not_migrating(slot)?;
            if !all.insert(slot) {
                return Err(err!("Slot {slot} specified multiple times"));
            }
            check_served(cluster, slot)?;
        }
        jobs.push(MigrationSpec {
            name: NodeId::random(&mut rng),
            source: source.id,
            target,
            slots,
        });
    }
    let Parts { mut core, migrations, .. } = cx.node.parts();
    migrations.exports.extend(jobs.into_iter().map(|terms| ExportJob::new(terms, &core)));
    core.set_exporting(true);
    out.ok();
    Ok(())
}

fn check_served(cluster: &Cluster, slot: Slot) -> Result {
    if cluster.serves(slot) {
        Ok(())
    } else if !cluster.slots_of(cluster.myself().id).contains(slot) {
        Err(err!("I'm not the owner of hash slot {slot}"))
    } else if cluster.is_up() {
        Err(err!("Slot {slot} is being moved key by key"))
    } else {
        Err(Error::fixed("CLUSTERDOWN The cluster is down"))
    }
}

/// Reads `SLOTSRANGE first last ... NODE id`.
fn take_block(args: &mut &Args, cluster: &Cluster) -> Result<(SlotSet, NodeId)> {
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    let end = args.iter().position(|word| is(word, "node")).ok_or(Error::SYNTAX)?;
    let ([first, numbers @ ..], [_, name, rest @ ..]) = args.split_at(end) else {
        return Err(Error::SYNTAX);
    };
    let (ranges @ [_, ..], []) = numbers.as_chunks() else { return Err(Error::SYNTAX) };
    if !is(first, "slotsrange") {
        return Err(Error::SYNTAX);
    }
    let mut slots = SlotSet::default();
    for &[first, last] in ranges {
        let (first, last) = (slot(first)?, slot(last)?);
        if first > last {
            return Err(err!("start slot number {first} is greater than end slot number {last}"));
        }
        let mut range = (first.number()..=last.number()).filter_map(Slot::new);
        if let Some(slot) = range.find(|&slot| !slots.insert(slot)) {
            return Err(err!("Slot {slot} specified multiple times"));
        }
    }
    *args = rest;
    match cluster.named(name)? {
        target if target.id == cluster.myself().id => {
            Err(err!("Can't move a slot between a node and itself"))
        }
        target if !target.is_master() => Err(err!("Target node is not a master")),
        target => Ok((slots, target.id)),
    }
}

pub fn list(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    let migrations = &cx.node.migrations;
    let exports = migrations.exports.iter().map(|job| &job.record);
    let imports = migrations.imports.iter().map(|job| &job.record);
    let records: Vec<_> = migrations.log.iter().chain(exports).chain(imports).collect();
    out.array(records.len());
    records.iter().rev().for_each(|record| record.write(out));
    Ok(())
}

pub fn cancel(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    if !cx.node.migrations.is_exporting() {
        return Err(err!("No migrations ongoing"));
    }
    cx.node.migrations.exports.iter_mut().for_each(|job| job.machine.cancel());
    out.ok();
    Ok(())
}

pub fn import_slots(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    cx.cluster()?;
    let order = ImportCommand::parse(&args[2..]).ok_or(Error::SYNTAX)?;
    let Parts { mut core, persistence, cluster, migrations, .. } = cx.node.parts();
    let cluster = cluster.expect("the node is in cluster mode");
    let mut host = MigrationHost { core: &mut core, cluster, persistence };
    if let Some(answer) = migrations.obey_source(&mut host, cx.client, order)? {
        out.status(answer.encode());
        cx.client_mut().flags.insert(ClientFlags::CLOSING);
    }
    Ok(())
}
