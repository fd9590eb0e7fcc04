//! INFO. A field is there only if the node measures it: none is filled in for show.

mod activity;
mod resources;
mod server;

use crate::engine::clients::commands::info as clients;
use crate::engine::prelude::*;
use crate::engine::stats::{Fields, slots};
use crate::engine::{Node, Parts, persistence, replication};

pub const COMMANDS: &[Command] =
    &[Command::new("info", -1, info, "Get the node's state and counters, by section.")
        .flags(ANY_TIME)
        .acl(acl!(DANGEROUS))
        .tips(REPORT_OF_EACH_SHARD)];

type Section = fn(&mut Node, &mut Fields);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server::server),
    ("Clients", clients::clients),
    ("Memory", resources::memory),
    ("Persistence", |node, fields| {
        let Parts { core, persistence, .. } = node.parts();
        persistence::info::section(persistence, &core, fields);
    }),
    ("Stats", activity::stats),
    ("Replication", replication::commands::info::section),
    ("CPU", resources::cpu),
    ("Modules", |_, _| {}),
    ("Commandstats", activity::commands),
    ("Errorstats", activity::errors),
    ("Latencystats", activity::latencies),
    ("Cluster", |node, fields| fields.flag("cluster_enabled", node.config.cluster_enabled)),
    ("Slots", slots::commands::summary),
    ("Keyspace", server::keyspace),
];

/// Too long to be given unless they are asked for.
const LONG_SECTIONS: [&str; 3] = ["Commandstats", "Latencystats", "Slots"];

fn info(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let asks_for =
        |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = asks_for("all") || asks_for("everything");
    let wants_default = args.len() == 1 || asks_for("default");
    out.text(text(cx.node, |title| {
        wants_all || asks_for(title) || (wants_default && !LONG_SECTIONS.contains(&title))
    }));
    Ok(())
}

/// The text of the sections that are wanted.
pub fn text(node: &mut Node, is_wanted: impl Fn(&str) -> bool) -> String {
    let (mut fields, has_slots) = (Fields::default(), node.cluster.is_some());
    for &(title, section) in SECTIONS {
        if is_wanted(title) && (has_slots || title != "Slots") {
            fields.begin_section(title);
            section(node, &mut fields);
        }
    }
    fields.into_text()
}
