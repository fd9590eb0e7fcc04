//! Measures the node beside redis-server, and prints the ratios.
//!
//! Figures from different runs or machines do not compare, so every row is a ratio of two figures
//! that are taken one right after the other, each the median of its rounds. Rows that can share
//! servers make a [`Trial`], and each round of a trial has servers of its own, in cluster mode.
//! The server has one core and the load another.

mod backups;
mod footprint;
mod keys;
mod load;
mod outage;
mod process;
mod resharding;
mod speed;
mod stalls;
mod subject;
mod trial;

use std::path::Path;
use std::process::ExitCode;

use subject::Cores;
use trial::{Baseline, Figures, Row, Trial};

const USAGE: &str =
    "usage: bench [--keys N] [--rounds N] [--before FOLDER] [part of a row's name ...]";

struct Options {
    keys: usize,
    rounds: usize,
    /// Holds the programs of an earlier build, which then is the baseline of every row.
    before: Option<&'static Path>,
    filters: Vec<String>,
}

impl Options {
    fn parse(mut args: impl Iterator<Item = String>) -> Option<Self> {
        let mut options = Self { keys: 1_000_000, rounds: 3, before: None, filters: Vec::new() };
        while let Some(arg) = args.next() {
            let mut count = || args.next()?.parse().ok().filter(|&count| count > 0);
            match arg.as_str() {
                "--keys" => options.keys = count()?,
                "--rounds" => options.rounds = count()?,
                "--before" => options.before = Some(Path::new(args.next()?.leak())),
                part if rows().any(|row| row.name.contains(part)) => options.filters.push(arg),
                _ => return None,
            }
        }
        Some(options)
    }

    fn selects(&self, row: &Row) -> bool {
        self.filters.is_empty() || self.filters.iter().any(|part| row.name.contains(part))
    }
}

fn trials() -> impl Iterator<Item = &'static Trial> {
    let families = [
        speed::TRIALS,
        footprint::TRIALS,
        resharding::TRIALS,
        stalls::TRIALS,
        outage::TRIALS,
        backups::TRIALS,
    ];
    Baseline::ALL.into_iter().flat_map(move |baseline| {
        families.into_iter().flatten().filter(move |trial| trial.baseline == baseline)
    })
}

fn rows() -> impl Iterator<Item = &'static Row> {
    trials().flat_map(|trial| trial.rows)
}

fn main() -> ExitCode {
    let Some(options) = Options::parse(std::env::args().skip(1)) else {
        eprintln!("{USAGE}\n\nThe rows are:");
        rows().for_each(|row| eprintln!("  {}", row.name));
        return ExitCode::FAILURE;
    };
    let Some(cores) = Cores::pick() else {
        eprintln!("two cores are needed: one for the server and one for the load");
        return ExitCode::FAILURE;
    };
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build: its figures mean nothing.");
    }
    println!("{}", process::setting());
    println!("{} keys; median of {} rounds", options.keys, options.rounds);
    let mut heading = None;
    for trial in trials() {
        let rows: Vec<_> = trial.rows.iter().filter(|row| options.selects(row)).collect();
        if rows.is_empty() {
            continue;
        }
        if heading.replace(trial.baseline) != Some(trial.baseline) {
            let [baseline, measured] = trial.baseline.headings();
            let (baseline, remark) =
                if options.before.is_some() { ("Before", "Paired") } else { (baseline, "Goal") };
            println!();
            print_line(["Work", baseline, measured, "Ratio", remark]);
        }
        for (row, figures) in rows.iter().zip(trial.run(&rows, &options, cores)) {
            report(row, &figures, &options);
        }
    }
    ExitCode::SUCCESS
}

fn report(row: &Row, figures: &Figures, options: &Options) {
    let Figures { baseline, node, paired_ratio } = *figures;
    let remark = match (options.before, row.goal) {
        (Some(_), _) => format!("{paired_ratio:.3}"),
        (None, Some(goal)) if goal.is_met_by(node, baseline) => format!("{goal}: met"),
        (None, Some(goal)) => format!("{goal}: MISSED"),
        (None, None) => String::new(),
    };
    let ratio = format!("{:.3}", node / baseline);
    print_line([row.name, &rounded(baseline), &rounded(node), &ratio, &remark]);
}

fn rounded(figure: f64) -> String {
    let decimals = match figure {
        ..10.0 => 2,
        ..1000.0 => 1,
        _ => 0,
    };
    format!("{figure:.decimals$}")
}

fn print_line([work, baseline, figure, ratio, remark]: [&str; 5]) {
    println!("{work:<64} {baseline:>9} {figure:>9} {ratio:>6}  {remark}");
}
