//! INFO. A field is there only if the node measures it: none is filled in for show.

mod activity;
mod durability;
mod resources;
mod server;

use std::fmt::{Display, Write};

use super::{ANY_TIME, REPORT_OF_EACH_SHARD};
use crate::command::prelude::*;
use crate::command::{Node, usage};

pub const COMMANDS: &[Command] =
    &[Command::new("info", -1, info, "Get the node's state and counters, by section.")
        .flags(ANY_TIME)
        .acl(acl!(DANGEROUS))
        .tips(REPORT_OF_EACH_SHARD)];

type Section = fn(&mut Node, &mut Fields);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server::server),
    ("Clients", server::clients),
    ("Memory", resources::memory),
    ("Persistence", durability::persistence),
    ("Stats", activity::stats),
    ("Replication", durability::replication),
    ("CPU", resources::cpu),
    ("Modules", |_, _| {}),
    ("Commandstats", activity::commands),
    ("Errorstats", activity::errors),
    ("Latencystats", activity::latencies),
    ("Cluster", |node, fields| fields.flag("cluster_enabled", node.config.cluster_enabled)),
    ("Slots", usage::views::summary),
    ("Keyspace", server::keyspace),
];

/// Too long to be given unless they are asked for.
const LONG_SECTIONS: [&str; 3] = ["Commandstats", "Latencystats", "Slots"];

/// The lines of the reply.
#[derive(Default)]
pub struct Fields(String);

impl Fields {
    /// Line breaks in the value become spaces, so that a path or a name cannot add a field.
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let value = value.to_string().replace(['\r', '\n'], " ");
        write!(self.0, "{name}:{value}\r\n").expect("a string takes any text");
    }

    pub fn flag(&mut self, name: &str, value: bool) {
        self.add(name, u8::from(value));
    }
}

fn info(cx: &mut Context, args: &Args, out: &mut Reply) -> Result {
    let asks_for =
        |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = asks_for("all") || asks_for("everything");
    let wants_default = args.len() == 1 || asks_for("default");
    out.text(cx.node.info(|title| {
        wants_all || asks_for(title) || (wants_default && !LONG_SECTIONS.contains(&title))
    }));
    Ok(())
}

impl Node {
    /// The text of the sections that are wanted.
    pub fn info(&mut self, is_wanted: impl Fn(&str) -> bool) -> String {
        let (mut fields, has_slots) = (Fields::default(), self.cluster.is_some());
        for &(title, section) in SECTIONS {
            if is_wanted(title) && (has_slots || title != "Slots") {
                let gap = if fields.0.is_empty() { "" } else { "\r\n" };
                fields.0 += &format!("{gap}# {title}\r\n");
                section(self, &mut fields);
            }
        }
        fields.0
    }
}
