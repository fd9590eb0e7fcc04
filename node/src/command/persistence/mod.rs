//! The node's use of its RDB file and its append-only file, which is called the log here: when
//! they are written and loaded, and how the node stops.

mod load;
mod log;
mod replay;
mod rewrite;
mod save;
mod shutdown;
mod switch;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

pub use self::load::LoadError;
use self::load::Loading;
use self::log::Log;
pub(super) use self::save::Purpose;
use self::save::Saving;
use self::shutdown::Shutdown;
use super::Node;
use crate::clock::Clock;
use crate::config::Config;
use crate::persist::Snapshot;
use crate::persist::aof::Directory;

pub struct Persistence {
    saving: Option<Saving>,
    /// A save is to start as soon as no snapshot runs.
    pub(super) save_is_scheduled: bool,
    /// The count of changes that the file reflects.
    changes_saved: u64,
    /// In Unix time. The start counts as a save.
    pub saved_at_ms: i64,
    /// When the latest background save failed, in monotonic time, unless a save has succeeded since.
    failed_at_ms: Option<i64>,
    pub saves: u64,
    pub last_snapshot_duration_ms: Option<i64>,
    pub loading: Option<Loading>,
    pub keys_loaded: usize,
    pub keys_skipped: u64,
    pub(super) started_from_log: bool,
    pub log: Log,
    shutdown: Shutdown,
}

impl Persistence {
    pub fn new(clock: &Clock) -> Self {
        Self {
            saving: None,
            save_is_scheduled: false,
            changes_saved: 0,
            saved_at_ms: clock.now_ms(),
            failed_at_ms: None,
            saves: 0,
            last_snapshot_duration_ms: None,
            loading: None,
            keys_loaded: 0,
            keys_skipped: 0,
            started_from_log: false,
            log: Log::default(),
            shutdown: Shutdown::default(),
        }
    }

    /// The snapshot that is running, and when it began in monotonic time.
    pub fn snapshot(&self) -> Option<(&Snapshot, i64)> {
        self.saving.as_ref().map(|saving| (&saving.snapshot, saving.started_ms))
    }

    /// Whether a snapshot is running for the RDB file or for replicas.
    pub fn is_saving(&self) -> bool {
        self.saving.as_ref().is_some_and(|saving| saving.purpose != Purpose::Rewrite)
    }

    fn is_writing_a_file(&self) -> bool {
        self.snapshot().is_some_and(|(snapshot, _)| snapshot.is_to_file())
    }

    #[inline]
    pub fn last_save_failed(&self) -> bool {
        self.failed_at_ms.is_some()
    }
}

fn open_directory(config: &Config) -> io::Result<Directory> {
    Directory::open(&config.dir, &config.appenddirname, &config.appendfilename)
}

/// A setting in microseconds a key, in which -N stands for a microsecond in every N keys.
fn key_delay(setting: i32) -> Duration {
    match u64::try_from(setting) {
        Ok(us) => Duration::from_micros(us),
        Err(_) => Duration::from_micros(1) / setting.unsigned_abs(),
    }
}

impl Node {
    pub fn unsaved_changes(&self) -> u64 {
        self.stats.changes - self.persistence.changes_saved
    }

    pub fn rdb_path(&self) -> PathBuf {
        let Config { dir, dbfilename, .. } = &self.config;
        dir.join(dbfilename)
    }
}
