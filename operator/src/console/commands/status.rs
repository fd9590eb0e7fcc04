//! `slotwise status` and `slotwise check`.

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use super::output::{Output, say, table};
use crate::client::{Error, Result};
use crate::console::inspect::{self, ClusterSummary, Detail, MemberSummary, Surveyor, problems};
use crate::model::status::{ConditionKind, ConditionStatus, Role, count};
use crate::model::units::{bytes, signed_percent};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    output: Output,
    /// Go on, and show each change
    #[arg(long, short)]
    watch: bool,
    #[command(flatten)]
    target: inspect::Options,
}

#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    target: inspect::Options,
}

pub async fn run(Options { output, watch, target }: Options) -> Result {
    let (mut surveyor, mut shown) = (Surveyor::new(target.find(None).await?), None);
    let redraws = watch && io::stdout().is_terminal() && !output.is_json();
    loop {
        let text = match surveyor.survey(Detail::Nodes).await.map(|it| ClusterSummary::of(&it)) {
            Ok(summary) if !watch => return output.show(&summary, describe),
            Ok(summary) if output.is_json() => json!(summary).to_string(),
            Ok(summary) => describe(&summary),
            Err(Error::Unavailable(why)) if shown.is_some() && output.is_json() => {
                json!({"problems": [why]}).to_string()
            }
            Err(Error::Unavailable(why)) if shown.is_some() => why,
            Err(error) => return Err(error),
        };
        if shown.as_ref() != Some(&text) {
            say(&format!("{}{text}", if redraws { "\x1b[H\x1b[2J" } else { "" }))?;
        }
        shown = Some(text);
        sleep(WATCH_INTERVAL).await;
    }
}

pub async fn check(Check { output, target }: Check) -> Result<ExitCode> {
    let survey = Surveyor::new(target.find(None).await?).survey(Detail::Nodes).await?;
    let problems = problems(&survey);
    output.show(&json!({"problems": problems}), |_| match problems.is_empty() {
        true => format!("OK: {} agree on all 16384 slots", count(survey.nodes.len(), "node")),
        false => problems.join("\n"),
    })?;
    Ok(if problems.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn describe(summary: &ClusterSummary) -> String {
    let mut text = match (&summary.name, summary.phase, &summary.message) {
        (Some(name), Some(phase), Some(message)) => format!("{name} is {phase:?}: {message}\n\n"),
        _ => String::new(),
    };
    let serving = summary.shards.iter().filter(|shard| shard.slot_count > 0);
    let mean =
        serving.clone().map(|shard| shard.bytes as f64).sum::<f64>() / serving.count() as f64;
    let rows = summary.shards.iter().flat_map(|shard| {
        shard.members.iter().enumerate().map(move |(place, MemberSummary { status, lag_bytes })| {
            let once = |text: String| if place == 0 { text } else { String::new() };
            let role = status
                .role
                .map_or("-", |role| if role == Role::Master { "master" } else { "replica" });
            [
                once(shard.index.to_string()),
                status.name.clone(),
                role.into(),
                format!("{:?}", status.state),
                status.zone.clone().unwrap_or("-".into()),
                lag_bytes.map_or("-".into(), bytes),
                once(shard.slot_count.to_string()),
                once(shard.keys.to_string()),
                once(bytes(shard.bytes)),
                once(if mean > 0.0 {
                    signed_percent(shard.bytes as f64 / mean - 1.0)
                } else {
                    "-".into()
                }),
                once(shard.commands_per_second.to_string()),
            ]
        })
    });
    text += &table(
        [
            "SHARD", "MEMBER", "ROLE", "STATE", "ZONE", ">LAG", ">SLOTS", ">KEYS", ">MEMORY",
            ">SKEW", ">OPS/S",
        ],
        rows,
    );

    let moves = summary.moves.iter().map(|it| {
        let part = format!(", {} of {}", bytes(it.bytes_done), bytes(it.bytes_total));
        let part = if it.bytes_total > 0 { &part } else { "" };
        format!("moving {} from {} to {}{part}", count(it.slot_count, "slot"), it.from, it.to)
    });
    let lasting = summary.conditions.iter().filter(|it| {
        it.status == ConditionStatus::False
            && matches!(it.kind, ConditionKind::Balanced | ConditionKind::Spread)
    });
    let faults = lasting.map(|it| &it.message).chain(&summary.problems).map(|it| format!("! {it}"));
    moves.chain(faults).fold(text, |text, line| text + "\n" + &line)
}
