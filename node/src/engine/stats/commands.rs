//! SLOWLOG and LATENCY.

use std::collections::BTreeMap;

use super::spikes::SpikeHistory;
use crate::command::table::Flags;
use crate::engine::prelude::*;
use crate::engine::table::{self, Handler};
use crate::number::parse_i64;

const SLOWLOG: Flags = ANY_TIME.union(Flags::ADMIN);

pub const COMMANDS: &[Command] = &[
    Command::container(
        "slowlog",
        "See the commands that took long.",
        &[
            Command::new("get", -2, slow_commands, "Get the latest 10, some, or with -1 all.")
                .flags(SLOWLOG)
                .tips(&["request_policy:all_nodes", "nondeterministic_output"]),
            Command::new("len", 2, count_slow, "Count the entries.").flags(SLOWLOG).tips(&[
                "request_policy:all_nodes",
                "response_policy:agg_sum",
                "nondeterministic_output",
            ]),
            Command::new("reset", 2, reset_slow, "Empty the log.")
                .flags(SLOWLOG)
                .tips(ON_ALL_NODES),
            Command::HELP,
        ],
    ),
    Command::container(
        "latency",
        "See what has held the node up.",
        &[
            report("latest", 2, latest, "Get each event's latest and worst spike."),
            report("history", 3, history, "Get an event's spikes."),
            report("graph", 3, graph, "Draw an event's spikes."),
            report("doctor", 2, doctor, "Explain the spikes."),
            report("histogram", -2, histogram, "Get the spread of some commands' times, or all."),
            report("reset", -2, reset, "Forget some events' spikes, or all.")
                .tips(&["request_policy:all_nodes", "response_policy:agg_sum"]),
            Command::HELP,
        ],
    ),
];

const fn report(
    name: &'static str,
    arity: isize,
    handler: Handler,
    summary: &'static str,
) -> Command {
    Command::new(name, arity, handler, summary).flags(FOR_ADMINS).tips(&[
        "nondeterministic_output",
        "request_policy:all_nodes",
        "response_policy:special",
    ])
}

fn slow_commands(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let count = match args[2..] {
        [] => 10,
        [count] => match parse_i64(count) {
            Some(count @ -1..) => count.try_into().unwrap_or(usize::MAX),
            _ => return Err(err!("count should be greater than or equal to -1")),
        },
        _ => return Err(Error::misused(args)),
    };
    let entries = cx.node.latency.slowlog.entries.iter().take(count);
    out.array(entries.len());
    for entry in entries {
        out.array(6);
        out.int(entry.id);
        out.int(entry.at_s);
        out.int(entry.duration_us);
        out.bulks(&entry.args);
        out.bulk(&entry.client_address);
        out.bulk(&entry.client_name);
    }
    Ok(())
}

fn count_slow(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    out.int(cx.node.latency.slowlog.entries.len());
    Ok(())
}

fn reset_slow(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    cx.node.latency.slowlog.entries.clear();
    out.ok();
    Ok(())
}

fn latest(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let spikes = &cx.node.latency.spikes;
    out.array(spikes.len());
    for (event, history) in spikes {
        let &(second, latency_ms) = history.samples.back().expect("a spike began the history");
        out.array(4);
        out.bulk(event);
        out.int(second);
        out.int(latency_ms);
        out.int(history.worst_ms);
    }
    Ok(())
}

fn history_of<'a>(cx: &'a Call, event: &[u8]) -> Option<&'a SpikeHistory> {
    cx.node.latency.spikes.get(&*lossy(event))
}

fn history(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let samples = history_of(cx, args[2]).map(|history| &history.samples);
    out.array(samples.map_or(0, |samples| samples.len()));
    for &(second, latency_ms) in samples.into_iter().flatten() {
        out.array(2);
        out.int(second);
        out.int(latency_ms);
    }
    Ok(())
}

fn graph(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    const WIDTH: u64 = 50;
    let event = lossy(args[2]);
    let history = history_of(cx, args[2]);
    let history = history.ok_or_else(|| err!("No samples available for event '{event}'"))?;
    let latencies = || history.samples.iter().map(|&(_, latency_ms)| latency_ms);
    let (low, high) = (latencies().min().unwrap_or(0), latencies().max().unwrap_or(0));
    let mut text =
        format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", history.worst_ms);
    for &(second, latency_ms) in &history.samples {
        let bar = "#".repeat((latency_ms * WIDTH).div_ceil(high.max(1)) as usize);
        text += &format!("{:>7}s ago {latency_ms:>6} ms {bar}\n", cx.now_ms() / 1000 - second);
    }
    out.text(text);
    Ok(())
}

fn doctor(cx: &mut Call, _: &Args, out: &mut Reply) -> Result {
    let finding = |(event, history): (&&str, &SpikeHistory)| {
        let count = history.samples.len() as u64;
        let mean_ms = history.samples.iter().map(|(_, latency_ms)| latency_ms).sum::<u64>() / count;
        let advice = match *event {
            "command" => "SLOWLOG GET names the commands. Prefer ranges and scans to whole values.",
            _ => {
                "This work is short by design, so look for CPU throttling, swapping or huge values."
            }
        };
        format!(
            "{event}: {count} spikes, mean {mean_ms} ms, worst {} ms. {advice}\n",
            history.worst_ms
        )
    };
    out.text(match (&cx.node.latency.spikes, cx.node.config.latency_monitor_threshold) {
        (spikes, _) if !spikes.is_empty() => spikes.iter().map(finding).collect(),
        (_, threshold) if threshold.is_zero() => {
            "Spikes are not being recorded. Set latency-monitor-threshold to record them.\n".into()
        }
        (_, threshold) => format!("Nothing has taken {} ms or more.\n", threshold.as_millis()),
    });
    Ok(())
}

fn histogram(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let mut commands = if args.len() == 2 { table::all().to_vec() } else { Vec::new() };
    for command in args[2..].iter().filter_map(|name| table::by_full_name(name)) {
        commands.extend(std::iter::once(command).chain(command.subcommands));
    }
    let stats = &cx.node.stats.by_command.0;
    let histograms =
        commands.iter().map(|command| (command.full_name, &stats[command.id].durations));
    let mut histograms: BTreeMap<_, _> = histograms.collect();
    histograms.retain(|_, histogram| histogram.count() > 0);
    out.map(histograms.len());
    for (name, histogram) in histograms {
        let steps = histogram.by_doubling();
        out.bulk(name);
        out.map(2);
        out.bulk("calls");
        out.int(histogram.count());
        out.bulk("histogram_usec");
        out.map(steps.len());
        steps.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| out.int(number));
    }
    Ok(())
}

fn reset(cx: &mut Call, args: &Args, out: &mut Reply) -> Result {
    let spikes = &mut cx.node.latency.spikes;
    let before = spikes.len();
    spikes.retain(|event, _| args.len() > 2 && !args[2..].contains(&event.as_bytes()));
    out.int(before - spikes.len());
    Ok(())
}
