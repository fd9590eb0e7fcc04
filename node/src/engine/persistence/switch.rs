//! Turning the append-only file on and off, and which of it and the RDB file has the later data.
//!
//! A log that has been turned off stays on disk and goes stale. Once a save has overtaken it, a
//! note beside it says so, and a start with `appendonly yes` takes the RDB file instead. That holds
//! only for data that descends from the log. After a run that never loaded it, there is no telling
//! which is wanted: the log is taken, as Redis would, and the RDB file is kept under another name.

use std::io;

use tracing::{info, warn};

use super::aof::AofState;
use super::{Persistence, rdb_path};
use crate::config::Config;
use crate::engine::writes::Core;
use crate::persist::Draft;
use crate::persist::aof::{self, Directory, Standing};

impl Persistence {
    /// Whether the log could be kept as `config` asks, as far as can be told before it is tried.
    pub(crate) fn check_aof_settings(&self, old: &Config, config: &Config) -> io::Result<()> {
        let is_new = config.appendonly && !(old.appendonly && old.dir == config.dir);
        if is_new { self.open_directory(config)?.create() } else { Ok(()) }
    }

    /// Turns the log on or off, or moves it, as the settings say. A load does so when it ends.
    pub(crate) fn follow_aof_settings(&mut self, core: &mut Core) {
        if self.is_loading() {
            return;
        }
        let (aof, config) = (&self.aof, core.config);
        let is_elsewhere = |it: &Directory| it.path() != config.dir.join(&config.appenddirname);
        let has_moved = aof.directory.as_ref().is_some_and(is_elsewhere);
        if has_moved || aof.is_on() && !config.appendonly {
            self.turn_aof_off(core);
            self.aof.standing.take_if(|_| has_moved);
        }
        if core.config.appendonly && !self.aof.is_on() {
            self.leave_aof_behind(core);
            self.aof.rewrites.failures_in_a_row = 0;
        }
    }

    /// The data has been replaced with other data, which the log does not lead to.
    pub(crate) fn outdate_aof(&mut self, core: &mut Core) {
        if self.aof.is_on() {
            core.publish();
            self.leave_aof_behind(core);
        }
    }

    /// Goes on with a log that has been replayed.
    pub(super) fn resume_aof(
        &mut self,
        core: &mut Core,
        mut directory: Directory,
    ) -> io::Result<()> {
        let mut end = directory.resume()?;
        // A process that was killed has left its last writes to the kernel.
        end.sync()?;
        let size = directory.parts()?.iter().map(|(_, state)| state.len()).sum();
        self.set_aof_end(core, Some(end));
        let (point, aof) = (self.aof_point(core), &mut self.aof);
        (aof.state, aof.directory, aof.synced) = (AofState::Complete, Some(directory), Some(point));
        (aof.size, aof.base_size) = (size, size);
        Ok(())
    }

    /// Puts every write on disk, and with them the position from which replication can continue.
    pub(super) fn finish_aof(&mut self, core: &mut Core) -> io::Result<()> {
        core.publish();
        match self.aof.state {
            AofState::Off => return Ok(()),
            // The keyspace is empty, and must not replace anything.
            AofState::Incomplete if self.is_loading() => return Ok(()),
            AofState::Incomplete => self.rewrite_at_once(core)?,
            AofState::Complete => self.append_to_aof(core)?,
        }
        if let (Some(origin), Some(end)) = (self.origin(core), &mut self.aof.end) {
            // Without the note, the only loss is a full resync.
            let _ = end.append(aof::position_note(&origin).as_bytes());
        }
        self.sync_aof(core)
    }

    /// The log to start from, if it is that and not the RDB file.
    pub(super) fn choose_aof(&mut self, core: &mut Core) -> io::Result<Option<Directory>> {
        if !core.config.appendonly {
            self.pass_over_aof(core);
            return Ok(None);
        }
        let directory = self.open_directory(core.config)?;
        match self.standing_of_save(core, &directory) {
            Some(Standing::Ahead) => {
                info!(
                    "The RDB file was saved after the append-only file was closed, and replaces it"
                );
            }
            Some(Standing::Apart) => return self.keep_save_aside(core).map(|()| Some(directory)),
            _ if directory.has_log() => return Ok(Some(directory)),
            _ => directory.create()?,
        }
        Draft::remove_abandoned(directory.path());
        Ok(None)
    }

    /// The RDB file has been replaced with data from after the log was left behind.
    pub(super) fn note_save_beside_aof(&mut self, core: &mut Core) {
        let standing = self.aof.standing;
        self.aof.standing = standing.filter(|&standing| !self.write_note(core, standing));
    }

    /// The RDB file has been saved with no write since [`Node::finish_aof`].
    pub(super) fn note_last_save(&mut self, core: &mut Core) {
        let aof = &self.aof;
        if aof.state == AofState::Complete && !aof.has_failed() {
            self.write_note(core, Standing::Level);
        }
    }

    /// Returns whether it succeeded.
    fn write_note(&self, core: &Core, standing: Standing) -> bool {
        let noted = self.open_directory(core.config).and_then(|directory| directory.note(standing));
        noted
            .inspect_err(|cause| warn!("Cannot note the save beside the append-only file: {cause}"))
            .is_ok()
    }

    fn standing_of_save(&self, core: &Core, directory: &Directory) -> Option<Standing> {
        directory.standing().filter(|_| self.disk.exists(&rdb_path(core.config)))
    }

    fn pass_over_aof(&mut self, core: &mut Core) {
        let Some(directory) = self.open_directory(core.config).ok().filter(Directory::has_log)
        else {
            return;
        };
        self.aof.standing = Some(match self.standing_of_save(core, &directory) {
            Some(Standing::Level | Standing::Ahead) => Standing::Ahead,
            Some(Standing::Apart) | None => {
                warn!(
                    "Not loading the append-only file, as appendonly is no. It may have data that the RDB file lacks"
                );
                Standing::Apart
            }
        });
    }

    fn keep_save_aside(&self, core: &Core) -> io::Result<()> {
        let name = format!("{}.{}", core.config.dbfilename, core.clock.now_ms());
        self.disk.rename(&rdb_path(core.config), &core.config.dir.join(&name))?;
        warn!(
            "The RDB file has data from a run without the append-only file, and is kept as {name}"
        );
        Ok(())
    }

    fn turn_aof_off(&mut self, core: &mut Core) {
        core.publish();
        if self.aof.state == AofState::Complete {
            // A failure is logged, and is no reason to keep a log that is not wanted.
            let _ = self.append_to_aof(core).and_then(|()| self.sync_aof(core));
        }
        self.leave_aof_behind(core);
        let aof = &mut self.aof;
        (aof.state, aof.failure, aof.rewrites.is_requested) = (AofState::Off, None, false);
        info!("The append-only file is closed");
    }
}
