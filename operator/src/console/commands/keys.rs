//! `slotwise keys`.

use super::output::{Output, progress, table};
use crate::client::Result;
use crate::client::resp::cmd;
use crate::console::inspect::{self, Detail, Key, Surveyor, TopKeys, refusal};
use crate::control::observe::{NodeError, Session, TopKey};
use crate::model::topology::Slot;
use crate::model::units::bytes;

const KEYS_PER_SCAN: usize = 500;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// How many of each
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=1000))]
    limit: u16,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    target: inspect::Options,
}

pub async fn run(Options { limit, output, target }: Options) -> Result {
    let (mut surveyor, limit) = (Surveyor::new(target.find(None).await?), limit.into());
    let survey = surveyor.survey(Detail::Nodes).await?;
    let mut top = TopKeys::gather(&surveyor, &survey, limit).await?;

    let others = Vec::from_iter(survey.masters().into_iter().filter(|it| !it.answer.is_slotwise));
    let bar = progress(others.iter().map(|it| it.answer.keys).sum());
    for master in &others {
        let (name, mut cursor) = (survey.name(master.seen), 0);
        bar.set_message(format!("scanning {name}"));
        loop {
            let page = weigh_page(surveyor.session(master.socket), &mut cursor)
                .await
                .map_err(refusal(master.socket))?;
            bar.inc(page.len() as u64);
            top.add(&name, page, Vec::new(), limit);
            if cursor == 0 {
                break;
            }
        }
    }
    drop(bar);
    for seen in survey.nodes.iter().filter(|it| it.answer.is_err() && !it.peer.slots.is_empty()) {
        eprintln!("{} does not answer, and its keys are left out", survey.name(seen));
    }
    output.show(&top, |TopKeys { big, hot }| {
        let no_big = if others.is_empty() { "No key takes 16 KiB." } else { "There are no keys." };
        let no_hot = if others.is_empty() {
            "No key stands out as hot."
        } else {
            "Only Slotwise nodes know their hot keys."
        };
        let big = list(big, ["BIGGEST", ">MEMORY"], bytes, no_big);
        big + "\n" + &list(hot, ["HOTTEST", ">OPS/S"], |rate| rate.to_string(), no_hot)
    })
}

fn list(
    keys: &[Key],
    [title, unit]: [&str; 2],
    figure: fn(u64) -> String,
    otherwise: &str,
) -> String {
    let row = |it: &Key| {
        [
            figure(it.figure),
            it.kind.clone(),
            it.slot.to_string(),
            it.master.clone(),
            it.name.clone(),
        ]
    };
    match keys {
        [] => format!("{otherwise}\n"),
        _ => table([unit, "TYPE", ">SLOT", "MASTER", title], keys.iter().map(row)),
    }
}

/// Redis keeps no list of big keys, so this scans a page of keys and asks for the size of each.
async fn weigh_page(
    session: &Session,
    cursor: &mut u64,
) -> std::result::Result<Vec<TopKey>, NodeError> {
    let names: Vec<Vec<u8>>;
    (*cursor, names) =
        session.query(cmd(["SCAN"]).number(*cursor).arg("COUNT").number(KEYS_PER_SCAN)).await?;
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let ask = |name| [cmd(["MEMORY", "USAGE"]).arg(name), cmd(["TYPE"]).arg(name)];
    // A key that has gone since the scan has no size.
    let answers: Vec<Option<String>> =
        session.pipeline(&Vec::from_iter(names.iter().flat_map(ask))).await?;
    let key = |(name, [size, kind]): (Vec<u8>, &[Option<String>; 2])| {
        let (figure, kind) = (size.as_ref()?.parse().ok()?, kind.clone()?);
        Some(TopKey { slot: Slot::of(&name).number(), name, kind, figure })
    };
    Ok(names.into_iter().zip(answers.as_chunks().0).filter_map(key).collect())
}
