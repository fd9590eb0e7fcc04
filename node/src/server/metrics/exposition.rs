//! Turns the text of INFO into Prometheus's text format, under redis_exporter's names.

use std::collections::BTreeMap;
use std::fmt::Write;

/// A line for each field that is a metric as it stands: the field, the metric, and its help.
const PLAIN: &str = include_str!("plain.txt");

/// Fields such as `cmdstat_get:calls=1,usec=2`. Each row has what their names start with, the part,
/// the metric, and its help.
const PARTS: [(&str, &str, &str, &str); 9] = [
    ("db", "keys", "redis_db_keys", "Keys."),
    ("db", "expires", "redis_db_keys_expiring", "Keys that have an expiry."),
    ("cmdstat_", "calls", "redis_commands_total", "Calls."),
    ("cmdstat_", "usec", "redis_commands_duration_seconds_total", "Time spent in calls."),
    ("cmdstat_", "rejected_calls", "redis_commands_rejected_calls_total", "Calls refused."),
    ("cmdstat_", "failed_calls", "redis_commands_failed_calls_total", "Calls that failed."),
    ("errorstat_", "count", "redis_errors_total", "Error replies."),
    ("slave", "offset", "redis_connected_slave_offset_bytes", "What a replica has acknowledged."),
    ("slave", "lag", "redis_connected_slave_lag_seconds", "Time since it last did."),
];

/// Fields that only a replica has.
const OF_THE_LINK: [(&str, &str, &str); 3] = [
    ("master_link_status", "redis_master_link_up", "Whether the link to the master is up."),
    ("master_sync_in_progress", "redis_master_sync_in_progress", "Whether a full sync is on."),
    ("slave_repl_offset", "redis_slave_repl_offset", "How much of the stream has been applied."),
];

type Labels<'a> = Vec<(&'static str, &'a str)>;

pub fn page(info: &str) -> String {
    let fields: BTreeMap<_, _> = info.lines().filter_map(|line| line.split_once(':')).collect();
    let label = |name, field| (name, fields.get(field).copied().unwrap_or_default());
    let value = |field| number(fields.get(field)?);
    let mut page = Page::default();

    page.family("redis_up", "Whether the node answers.", [(vec![], 1.0)]);
    let facts = ["role", "redis_version", "redis_mode", "maxmemory_policy", "slotwise_version"];
    let facts = facts.map(|name| label(name, name)).to_vec();
    page.family("redis_instance_info", "What the node is.", [(facts, 1.0)]);
    for line in PLAIN.lines() {
        if let [field, name, help] = Vec::from_iter(line.splitn(3, ' '))[..] {
            page.family(name, help, value(field).map(|value| (vec![], value)));
        }
    }
    for (field, name, help) in OF_THE_LINK {
        let master = ["master_host", "master_port"].map(|name| label(name, name)).to_vec();
        page.family(name, help, value(field).map(|value| (master, value)));
    }
    for (prefix, wanted, name, help) in PARTS {
        let samples = fields.iter().filter_map(|(field, parts)| {
            let rest = field.strip_prefix(prefix)?;
            let part =
                |name| parts.split(',').find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
            let labels = match prefix {
                "db" => vec![("db", *field)],
                "cmdstat_" => vec![("cmd", rest)],
                "errorstat_" => vec![("err", rest)],
                _ => vec![
                    ("slave_ip", part("ip")?),
                    ("slave_port", part("port")?),
                    ("slave_state", part("state")?),
                ],
            };
            Some((labels, number(part(wanted)?)? / if wanted == "usec" { 1e6 } else { 1.0 }))
        });
        page.family(name, help, samples);
    }
    page.0
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "down" | "fail" => Some(0.0),
        _ => text.parse().ok(),
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn family<'a>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels<'a>, f64)>,
    ) {
        // A replica that has reconnected is listed twice for a while, and Prometheus takes no twins.
        let samples = BTreeMap::from_iter(samples);
        if !samples.is_empty() {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            _ = write!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}\n");
        }
        for (labels, value) in samples {
            let pair = |(name, text): &(_, &str)| {
                format!("{name}=\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
            };
            _ = match Vec::from_iter(labels.iter().map(pair)).join(",") {
                none if none.is_empty() => writeln!(self.0, "{name} {value}"),
                labels => writeln!(self.0, "{name}{{{labels}}} {value}"),
            };
        }
    }
}
