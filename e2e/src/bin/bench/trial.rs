//! Rows, their goals, and the order in which their figures are taken.

use std::{fmt, thread};

use slotwise_e2e::Engine;

use crate::Options;
use crate::subject::{Cores, Setup, Subject};

/// Rounds whose servers start together, since a new cluster waits two seconds before it serves.
const ROUNDS_STARTED_TOGETHER: usize = 3;

/// Rows that are measured on the same servers, in this order. None depends on another having run.
pub struct Trial {
    pub baseline: Baseline,
    /// Forms an empty cluster.
    pub start: fn(Setup) -> Subject,
    /// Stores what all the rows need.
    pub fill: fn(&Subject),
    pub rows: &'static [Row],
    /// How often each row is measured in a round. Many short turns cancel the machine's drift.
    pub turns: usize,
}

pub struct Row {
    pub name: &'static str,
    pub goal: Option<Goal>,
    pub measure: fn(&mut Subject) -> f64,
}

/// What the node is compared with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Baseline {
    Redis,
    /// Itself, with the usual number of keys against ten times as many.
    FewerKeys,
    /// Itself, with one thread against `io-threads 2`.
    OneThread,
    /// Itself, without the counts of commands by slot and key against with them.
    Uncounted,
}

#[derive(Clone, Copy)]
pub enum Goal {
    /// Of the ratio to the baseline.
    AtLeast(f64),
    AtMost(f64),
    /// Of the node's own figure.
    Within(f64),
}

/// Medians over a row's turns.
pub struct Figures {
    pub baseline: f64,
    pub node: f64,
    /// Of each of the node's turns to the baseline's turn beside it. The machine's drift moves
    /// this less than the ratio of the two medians.
    pub paired_ratio: f64,
}

impl Figures {
    fn of([baseline, node]: [Vec<f64>; 2]) -> Self {
        let paired_ratio = median(node.iter().zip(&baseline).map(|(a, b)| a / b).collect());
        Self { baseline: median(baseline), node: median(node), paired_ratio }
    }
}

impl Trial {
    /// Rows against Redis that begin with one empty master.
    pub const fn of(rows: &'static [Row]) -> Self {
        Self { baseline: Baseline::Redis, start: Subject::alone, fill: |_| {}, rows, turns: 1 }
    }

    /// Returns the figures of each of `rows`.
    pub fn run(&self, rows: &[&Row], options: &Options, cores: Cores) -> Vec<Figures> {
        let Options { keys, rounds, before, .. } = *options;
        let node = Setup { engine: Engine::Node, keys, io_threads: 1, flags: "", cores };
        let mut setups = self.baseline.setups(node);
        if let Some(folder) = before {
            setups[0] = Setup { engine: Engine::Earlier(folder), ..setups[1] };
        }
        let mut samples = vec![[Vec::new(), Vec::new()]; rows.len()];
        for done in (0..rounds).step_by(ROUNDS_STARTED_TOGETHER) {
            let pairs = self.start_pairs(setups, ROUNDS_STARTED_TOGETHER.min(rounds - done));
            for (round, mut pair) in (done..).zip(pairs) {
                // Going second costs some rows several percent, so the two sides alternate.
                let order = if round % 2 == 0 { [0, 1] } else { [1, 0] };
                order.iter().for_each(|&side| (self.fill)(&pair[side]));
                for (row, samples) in rows.iter().zip(&mut samples) {
                    for side in order.repeat(self.turns) {
                        samples[side].push((row.measure)(&mut pair[side]));
                    }
                }
            }
        }
        samples.into_iter().map(Figures::of).collect()
    }

    /// Leaves the calling thread on the load's core.
    fn start_pairs(&self, setups: [Setup; 2], count: usize) -> Vec<[Subject; 2]> {
        setups[0].cores.move_to_load();
        thread::scope(|scope| {
            let start = |setup| scope.spawn(move || (self.start)(setup));
            let starting: Vec<_> = (0..count).map(|_| setups.map(start)).collect();
            let pairs = starting.into_iter();
            pairs.map(|pair| pair.map(|thread| thread.join().expect("a cluster forms"))).collect()
        })
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2])
}

impl Baseline {
    pub const ALL: [Self; 4] = [Self::Redis, Self::FewerKeys, Self::OneThread, Self::Uncounted];

    pub fn headings(self) -> [&'static str; 2] {
        match self {
            Self::Redis => ["Redis", "Slotwise"],
            Self::FewerKeys => ["Slotwise", "10 x keys"],
            Self::OneThread => ["1 thread", "2 threads"],
            Self::Uncounted => ["Stats off", "Stats on"],
        }
    }

    fn setups(self, node: Setup) -> [Setup; 2] {
        match self {
            Self::Redis => [Setup { engine: Engine::Redis, ..node }, node],
            Self::FewerKeys => [node, Setup { keys: 10 * node.keys, ..node }],
            Self::OneThread => [node, Setup { io_threads: 2, ..node }],
            Self::Uncounted => [Setup { flags: "--cluster-slot-stats-enabled no", ..node }, node],
        }
    }
}

impl Goal {
    pub fn is_met_by(self, figure: f64, baseline: f64) -> bool {
        match self {
            Self::AtLeast(ratio) => figure / baseline >= ratio,
            Self::AtMost(ratio) => figure / baseline <= ratio,
            Self::Within(bound) => figure <= bound,
        }
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AtLeast(ratio) => write!(f, "ratio at least {ratio}"),
            Self::AtMost(ratio) => write!(f, "ratio at most {ratio}"),
            Self::Within(bound) => write!(f, "figure at most {bound}"),
        }
    }
}
