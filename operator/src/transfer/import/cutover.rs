//! The end of an import: the user's word, and then the wait until nothing more is on its way.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{fs, thread};

use super::progress::Progress;
use crate::transfer::psync::Position;
use crate::transfer::report::Report;
use crate::transfer::{Error, Result};

const WORD: &str = "cutover";
/// A source that still has a writer is not cut off from it, unless that writes less often.
const QUIET: Duration = Duration::from_secs(1);

pub enum CutoverSignal {
    InFile(PathBuf),
    /// Whether it was typed, once it has been or the input has ended.
    Typed(Arc<OnceLock<bool>>),
}

impl CutoverSignal {
    pub fn listen(file: Option<PathBuf>, report: &Report) -> Self {
        if let Some(file) = file {
            return Self::InFile(file);
        }
        if io::stdin().is_terminal() {
            report.note(&format!("To finish, stop the source's writers and type {WORD}"));
        }
        let typed = Arc::new(OnceLock::new());
        let outcome = Arc::clone(&typed);
        let mut lines = std::iter::from_fn(|| io::stdin().lines().next()?.ok());
        thread::spawn(move || outcome.set(lines.any(|line| line.trim() == WORD)));
        Self::Typed(typed)
    }

    pub fn is_given(&self) -> Result<bool> {
        match self {
            Self::InFile(file) => match fs::read(file) {
                Ok(text) => Ok(text.trim_ascii() == WORD.as_bytes()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
                Err(error) => Err(Error::Usage(format!("cannot read {}: {error}", file.display()))),
            },
            Self::Typed(typed) if typed.get() == Some(&false) => Err(Error::Usage(format!(
                "standard input ended without the word {WORD}; give --cutover-file to wait for a file"
            ))),
            Self::Typed(typed) => Ok(typed.get().is_some()),
        }
    }
}

/// Waits for a stretch of the source's streams, begun after the word, that is [`QUIET`] long, has
/// no write in it and has been applied.
pub struct Drain {
    quiet_since: Instant,
    writes: Option<u64>,
    /// The end of that stretch.
    goal: Vec<Position>,
}

impl Drain {
    pub fn new(now: Instant) -> Self {
        Self { quiet_since: now, writes: None, goal: Vec::new() }
    }

    /// `progress` has been gathered since `now`.
    pub fn is_complete(&mut self, now: Instant, progress: &Progress) -> bool {
        if self.writes != Some(progress.writes()) {
            *self = Self { writes: Some(progress.writes()), ..Self::new(now) };
        }
        // A goal is lost when a master is replaced, whose stream has another ID.
        if now >= self.quiet_since + QUIET && progress.behind(&self.goal).is_none() {
            self.goal.clone_from(&progress.master_positions);
        }
        progress.behind(&self.goal) == Some(0)
            && progress.behind(&progress.master_positions).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::super::progress::{ShardProgress, State};
    use super::*;

    type Point = (&'static str, u64);

    /// Each step is a second, the writes seen, the applied position and the master's.
    fn play(steps: &[(u64, u64, Point, Point)]) -> Vec<bool> {
        let start = Instant::now();
        let mut drain = Drain::new(start);
        let master = std::net::SocketAddr::from(([127, 0, 0, 1], 1));
        let at = |(id, offset): (&str, u64)| Position { id: id.into(), offset };
        let outcomes = steps.iter().map(|&(second, writes, applied, head)| {
            let (state, applied) = (State::Following, Some(at(applied)));
            let shard =
                ShardProgress { state, applied, writes, ..ShardProgress::new(master.into()) };
            let progress = Progress::new(vec![shard], Ok(vec![at(head)]), Vec::new());
            drain.is_complete(start + Duration::from_secs(second), &progress)
        });
        outcomes.collect()
    }

    #[test]
    fn a_source_that_is_written_to_is_not_drained_even_with_no_lag() {
        let steps =
            [(0, 1, ("a", 1), ("a", 1)), (2, 2, ("a", 2), ("a", 2)), (3, 2, ("a", 2), ("a", 2))];
        assert_eq!(play(&steps), [false, false, true]);
    }

    #[test]
    fn a_stream_that_only_expires_keys_is_drained_up_to_a_fixed_point() {
        let steps =
            [(0, 1, ("a", 1), ("a", 5)), (1, 1, ("a", 5), ("a", 9)), (2, 1, ("a", 9), ("a", 14))];
        assert_eq!(play(&steps), [false, false, true]);
    }

    #[test]
    fn a_master_that_has_been_replaced_does_not_count() {
        let steps = [
            (0, 1, ("a", 5), ("a", 9)),
            (1, 1, ("a", 5), ("a", 9)),
            (2, 1, ("a", 9), ("b", 12)),
            (3, 1, ("b", 9), ("b", 12)),
            (4, 1, ("b", 12), ("b", 12)),
        ];
        assert_eq!(play(&steps), [false, false, false, false, true]);
    }
}
