//! Replaces the append-only file with a snapshot, and the writes since that began.
//!
//! A complete log goes on in a new incremental file from the snapshot's instant, and stays complete
//! whatever becomes of the snapshot. Otherwise the writes go to a file that is listed only together
//! with the new base, as they would make no sense after the old one.

use std::io;

use tracing::{info, warn};

use super::aof::{AofPoint, AofState};
use super::{Persistence, SnapshotPurpose};
use crate::config::SyncPolicy;
use crate::engine::writes::Core;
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
    pub(super) is_requested: bool,
    /// When the latest failed, in monotonic time.
    failed_at_ms: i64,
    pub failures_in_a_row: u32,
    pub begun: u64,
    pub last_duration_ms: Option<i64>,
}

struct Rewrite {
    base: Spare,
    increment: Increment,
    point: AofPoint,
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

impl Persistence {
    /// Whether a rewrite will start as soon as it can.
    pub(crate) fn rewrite_is_scheduled(&self) -> bool {
        let aof = &self.aof;
        aof.rewrites.is_requested
            || aof.state == AofState::Incomplete && aof.rewrites.running_since_ms().is_none()
    }

    pub(super) fn rewrite_is_due(&self, core: &Core) -> bool {
        let (aof, config) = (&self.aof, core.config);
        let Rewrites { is_requested, failed_at_ms, failures_in_a_row, .. } = aof.rewrites;
        let has_waited = |at_most_ms: i64| {
            let waited_ms = core.clock.monotonic_ms() - failed_at_ms;
            let doublings = failures_in_a_row.checked_sub(1);
            doublings.is_none_or(|n| waited_ms >= at_most_ms.min(FIRST_RETRY_MS << n.min(20)))
        };
        let has_outgrown_its_base = || {
            let growth = u128::from(aof.size.saturating_sub(aof.base_size)) * 100;
            let percentage = u128::from(config.auto_aof_rewrite_percentage);
            percentage > 0
                && aof.size > config.auto_aof_rewrite_min_size as u64
                && growth >= percentage * u128::from(aof.base_size.max(1))
        };
        let is_needed = match aof.state {
            AofState::Off => false,
            AofState::Incomplete => has_waited(SLOWEST_URGENT_RETRY_MS),
            AofState::Complete => {
                !aof.has_failed() && has_outgrown_its_base() && has_waited(SLOWEST_RETRY_MS)
            }
        };
        (is_requested || is_needed) && !self.is_loading()
    }

    /// No snapshot may be running.
    pub(crate) fn begin_rewrite(&mut self, core: &mut Core) -> io::Result<()> {
        info!("Rewriting the append-only file, with {} keys", core.keyspace.keys());
        let begun = self.prepare_rewrite(core).and_then(|file| {
            self.begin_snapshot(core, file, SnapshotFilter::default(), SnapshotPurpose::Rewrite)
        });
        begun.inspect_err(|cause| self.fail_rewrite(core, cause))
    }

    /// Rewrites while everything else waits, in the place of any snapshot that is running.
    pub(super) fn rewrite_at_once(&mut self, core: &mut Core) -> io::Result<()> {
        self.abandon_snapshot(core);
        let outcome = self.prepare_rewrite(core).and_then(|file| self.snapshot_at_once(core, file));
        self.end_rewrite(core, outcome.map(drop))
    }

    pub(super) fn cancel_rewrite(&mut self) {
        if let Some(rewrite) = &mut self.aof.rewrites.running {
            rewrite.is_cancelled = true;
            self.cancel_snapshot();
        }
    }

    /// The snapshot of a rewrite has ended.
    pub(super) fn end_rewrite(
        &mut self,
        core: &mut Core,
        outcome: io::Result<()>,
    ) -> io::Result<()> {
        let rewrite = self.aof.rewrites.running.take();
        match (rewrite, outcome) {
            (Some(Rewrite { is_cancelled: true, .. }), _) => Ok(()),
            (Some(Rewrite { base, increment, point, started_ms, .. }), Ok(())) => {
                self.install_base(core, base, increment, point)
                    .inspect_err(|e| self.fail_rewrite(core, e))?;
                let duration_ms = core.clock.monotonic_ms() - started_ms;
                self.aof.rewrites.last_duration_ms = Some(duration_ms);
                info!("The append-only file has been rewritten");
                Ok(())
            }
            (_, outcome) => outcome.inspect_err(|cause| self.fail_rewrite(core, cause)),
        }
    }

    /// Starts the log anew from `base`, which holds exactly the data that the node has now.
    pub(super) fn restart_aof_from(&mut self, core: &mut Core, base: io::Result<Spare>) {
        self.leave_aof_behind(core);
        let installed = base.and_then(|base| {
            let increment = self.begin_increment(core)?;
            self.install_base(core, base, increment, self.aof_point(core))
        });
        if let Err(cause) = installed {
            self.fail_aof(core, &cause);
            self.fail_rewrite(core, &cause);
        }
    }

    fn prepare_rewrite(&mut self, core: &mut Core) -> io::Result<Destination> {
        let rewrites = &mut self.aof.rewrites;
        (rewrites.is_requested, rewrites.begun) = (false, rewrites.begun + 1);
        core.publish();
        if self.aof.state == AofState::Complete {
            // What comes before the snapshot's instant must not reach the file that follows it.
            if self.append_to_aof(core).is_err() {
                self.leave_aof_behind(core);
            } else if core.config.appendfsync == SyncPolicy::Always {
                self.sync_aof(core)?;
            }
        }
        let increment = self.begin_increment(core)?;
        let base = self.aof_directory(core)?.spare()?;
        let file = Destination::File(base.path().into());
        let (point, started_ms) = (self.aof_point(core), core.clock.monotonic_ms());
        self.aof.rewrites.running =
            Some(Rewrite { base, increment, point, started_ms, is_cancelled: false });
        Ok(file)
    }

    /// Has the writes from here on go to a file of their own.
    fn begin_increment(&mut self, core: &mut Core) -> io::Result<Increment> {
        match self.aof.state {
            AofState::Off => Ok(Increment::None),
            AofState::Incomplete => {
                let (spare, end) = self.aof_directory(core)?.spare_increment()?;
                self.set_aof_end(core, Some(end));
                Ok(Increment::New(spare))
            }
            AofState::Complete => {
                let (next, aof) = (self.aof_directory(core)?.add_increment()?, &mut self.aof);
                aof.end.as_mut().expect("a complete log is open").continue_in(next);
                aof.noted_second = 0;
                core.aof_buffer_mut().forget_db();
                Ok(Increment::Last)
            }
        }
    }

    fn install_base(
        &mut self,
        core: &mut Core,
        base: Spare,
        increment: Increment,
        point: AofPoint,
    ) -> io::Result<()> {
        let directory = self.aof_directory(core)?;
        directory.replace(base, increment)?;
        let sizes: Vec<_> = directory.parts()?.iter().map(|(_, state)| state.len()).collect();
        let aof = &mut self.aof;
        (aof.base_size, aof.size) = (sizes[0], sizes.iter().sum());
        aof.rewrites.failures_in_a_row = 0;
        aof.standing = (!aof.is_on()).then_some(Standing::Ahead);
        match aof.state {
            AofState::Off => aof.directory = None,
            AofState::Incomplete => {
                (aof.state, aof.synced, aof.failure) = (AofState::Complete, Some(point), None);
            }
            AofState::Complete => aof.end.iter_mut().for_each(|end| end.forget_earlier()),
        }
        Ok(())
    }

    fn fail_rewrite(&mut self, core: &mut Core, cause: &io::Error) {
        let aof = &mut self.aof;
        aof.rewrites.running = None;
        if cause.kind() == io::ErrorKind::Interrupted {
            // Another snapshot could not wait.
            aof.rewrites.is_requested = true;
        } else {
            warn!("Cannot rewrite the append-only file: {cause}");
            aof.rewrites.failures_in_a_row = aof.rewrites.failures_in_a_row.saturating_add(1);
            aof.rewrites.failed_at_ms = core.clock.monotonic_ms();
        }
        if aof.state != AofState::Complete {
            aof.directory = None;
            self.set_aof_end(core, None);
        }
    }

    fn aof_directory(&mut self, core: &mut Core) -> io::Result<&mut Directory> {
        let known = self.aof.directory.take();
        let directory = known.map_or_else(|| self.open_directory(core.config), Ok)?;
        Ok(self.aof.directory.insert(directory))
    }
}
