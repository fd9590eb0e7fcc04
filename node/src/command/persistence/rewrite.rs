//! Replaces the append-only file with a snapshot, and the writes since that began.
//!
//! A complete log goes on in a new incremental file from the snapshot's instant, and stays complete
//! whatever becomes of the snapshot. Otherwise the writes go to a file that is listed only together
//! with the new base, as they would make no sense after the old one.

use std::io;

use tracing::{info, warn};

use super::Purpose;
use super::log::{Point, State};
use crate::command::Node;
use crate::config::SyncPolicy;
use crate::persist::aof::{Directory, Increment, Standing};
use crate::persist::{Destination, Spare};
use crate::replication::SnapshotFilter;

/// How long the node waits before it tries again by itself. The wait doubles with each failure.
const FIRST_RETRY_MS: i64 = 1000;
/// An incomplete log is urgent. A complete one gains a file with each attempt.
const SLOWEST_URGENT_RETRY_MS: i64 = 8000;
const SLOWEST_RETRY_MS: i64 = 3_600_000;

#[derive(Default)]
pub struct Rewrites {
    running: Option<Rewrite>,
    /// One is to start as soon as no snapshot runs.
    pub(in crate::command) is_requested: bool,
    /// When the latest failed, in monotonic time.
    failed_at_ms: i64,
    pub failures_in_a_row: u32,
    pub begun: u64,
    pub last_duration_ms: Option<i64>,
}

struct Rewrite {
    base: Spare,
    increment: Increment,
    point: Point,
    started_ms: i64,
    /// Its snapshot may still finish, but no longer leads to the data.
    is_cancelled: bool,
}

impl Rewrites {
    /// When the one that is running began, in monotonic time.
    pub fn running_since_ms(&self) -> Option<i64> {
        self.running.as_ref().filter(|it| !it.is_cancelled).map(|it| it.started_ms)
    }
}

impl Node {
    /// Whether a rewrite will start as soon as it can.
    pub fn rewrite_is_scheduled(&self) -> bool {
        let log = &self.persistence.log;
        log.rewrites.is_requested
            || log.state == State::Incomplete && log.rewrites.running_since_ms().is_none()
    }

    pub(super) fn rewrite_is_due(&self) -> bool {
        let (log, config) = (&self.persistence.log, &self.config);
        let Rewrites { is_requested, failed_at_ms, failures_in_a_row, .. } = log.rewrites;
        let has_waited = |at_most_ms: i64| {
            let waited_ms = self.clock.monotonic_ms() - failed_at_ms;
            let doublings = failures_in_a_row.checked_sub(1);
            doublings.is_none_or(|n| waited_ms >= at_most_ms.min(FIRST_RETRY_MS << n.min(20)))
        };
        let has_outgrown_its_base = || {
            let growth = u128::from(log.size.saturating_sub(log.base_size)) * 100;
            let percentage = u128::from(config.auto_aof_rewrite_percentage);
            percentage > 0
                && log.size > config.auto_aof_rewrite_min_size as u64
                && growth >= percentage * u128::from(log.base_size.max(1))
        };
        let is_needed = match log.state {
            State::Off => false,
            State::Incomplete => has_waited(SLOWEST_URGENT_RETRY_MS),
            State::Complete => {
                !log.has_failed() && has_outgrown_its_base() && has_waited(SLOWEST_RETRY_MS)
            }
        };
        (is_requested || is_needed) && !self.is_loading()
    }

    /// No snapshot may be running.
    pub(in crate::command) fn begin_rewrite(&mut self) -> io::Result<()> {
        info!("Rewriting the append-only file, with {} keys", self.keyspace.keys());
        let begun = self.prepare_rewrite().and_then(|file| {
            self.begin_snapshot(file, SnapshotFilter::default(), Purpose::Rewrite)
        });
        begun.inspect_err(|cause| self.fail_rewrite(cause))
    }

    /// Rewrites while everything else waits, in the place of any snapshot that is running.
    pub(super) fn rewrite_at_once(&mut self) -> io::Result<()> {
        self.abandon_snapshot();
        let outcome = self.prepare_rewrite().and_then(|file| self.snapshot_at_once(file));
        self.end_rewrite(outcome.map(drop))
    }

    pub(super) fn cancel_rewrite(&mut self) {
        if let Some(rewrite) = &mut self.persistence.log.rewrites.running {
            rewrite.is_cancelled = true;
            self.cancel_snapshot();
        }
    }

    /// The snapshot of a rewrite has ended.
    pub(super) fn end_rewrite(&mut self, outcome: io::Result<()>) -> io::Result<()> {
        let rewrite = self.persistence.log.rewrites.running.take();
        match (rewrite, outcome) {
            (Some(Rewrite { is_cancelled: true, .. }), _) => Ok(()),
            (Some(Rewrite { base, increment, point, started_ms, .. }), Ok(())) => {
                self.install_base(base, increment, point).inspect_err(|e| self.fail_rewrite(e))?;
                let duration_ms = self.clock.monotonic_ms() - started_ms;
                self.persistence.log.rewrites.last_duration_ms = Some(duration_ms);
                info!("The append-only file has been rewritten");
                Ok(())
            }
            (_, outcome) => outcome.inspect_err(|cause| self.fail_rewrite(cause)),
        }
    }

    /// Starts the log anew from `base`, which holds exactly the data that the node has now.
    pub(super) fn restart_log_from(&mut self, base: io::Result<Spare>) {
        self.leave_log_behind();
        let installed = base.and_then(|base| {
            let increment = self.begin_increment()?;
            self.install_base(base, increment, self.log_point())
        });
        if let Err(cause) = installed {
            self.fail_log(&cause);
            self.fail_rewrite(&cause);
        }
    }

    fn prepare_rewrite(&mut self) -> io::Result<Destination> {
        let rewrites = &mut self.persistence.log.rewrites;
        (rewrites.is_requested, rewrites.begun) = (false, rewrites.begun + 1);
        self.publish_writes();
        if self.persistence.log.state == State::Complete {
            // What comes before the snapshot's instant must not reach the file that follows it.
            if self.append_to_log().is_err() {
                self.leave_log_behind();
            } else if self.config.appendfsync == SyncPolicy::Always {
                self.sync_log()?;
            }
        }
        let increment = self.begin_increment()?;
        let base = self.log_directory()?.spare()?;
        let file = Destination::File(base.path().into());
        let (point, started_ms) = (self.log_point(), self.clock.monotonic_ms());
        self.persistence.log.rewrites.running =
            Some(Rewrite { base, increment, point, started_ms, is_cancelled: false });
        Ok(file)
    }

    /// Has the writes from here on go to a file of their own.
    fn begin_increment(&mut self) -> io::Result<Increment> {
        match self.persistence.log.state {
            State::Off => Ok(Increment::None),
            State::Incomplete => {
                let (spare, end) = self.log_directory()?.spare_increment()?;
                self.set_log_end(Some(end));
                Ok(Increment::New(spare))
            }
            State::Complete => {
                let (next, log) =
                    (self.log_directory()?.add_increment()?, &mut self.persistence.log);
                log.end.as_mut().expect("a complete log is open").continue_in(next);
                log.noted_second = 0;
                self.journal.log.forget_db();
                Ok(Increment::Last)
            }
        }
    }

    fn install_base(&mut self, base: Spare, increment: Increment, point: Point) -> io::Result<()> {
        let directory = self.log_directory()?;
        directory.replace(base, increment)?;
        let sizes: Vec<_> = directory.parts()?.iter().map(|(_, state)| state.len()).collect();
        let log = &mut self.persistence.log;
        (log.base_size, log.size) = (sizes[0], sizes.iter().sum());
        log.rewrites.failures_in_a_row = 0;
        log.standing = (!log.is_on()).then_some(Standing::Ahead);
        match log.state {
            State::Off => log.directory = None,
            State::Incomplete => {
                (log.state, log.synced, log.failure) = (State::Complete, Some(point), None);
            }
            State::Complete => log.end.iter_mut().for_each(|end| end.forget_earlier()),
        }
        Ok(())
    }

    fn fail_rewrite(&mut self, cause: &io::Error) {
        let log = &mut self.persistence.log;
        log.rewrites.running = None;
        if cause.kind() == io::ErrorKind::Interrupted {
            // Another snapshot could not wait.
            log.rewrites.is_requested = true;
        } else {
            warn!("Cannot rewrite the append-only file: {cause}");
            log.rewrites.failures_in_a_row = log.rewrites.failures_in_a_row.saturating_add(1);
            log.rewrites.failed_at_ms = self.clock.monotonic_ms();
        }
        if log.state != State::Complete {
            log.directory = None;
            self.set_log_end(None);
        }
    }

    fn log_directory(&mut self) -> io::Result<&mut Directory> {
        let known = &mut self.persistence.log.directory;
        let directory = known.take().map_or_else(|| super::open_directory(&self.config), Ok)?;
        Ok(known.insert(directory))
    }
}
