//! Replaces the data: with that of the node's own files, or of a snapshot that a master has sent.

use std::fmt::Display;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tracing::{info, warn};

use super::log::State;
use super::replay::Replay;
use super::{key_delay, open_directory};
use crate::command::Node;
use crate::command::node::SLICE_US;
use crate::memory;
use crate::persist::aof::Directory;
use crate::persist::{self, Contents, Draft, LoadOptions, Origin, ReadError, Spare};
use crate::replication::{LinkState, ReplicationId, ReplicationPosition};
use crate::script::{Libraries, OnConflict};
use crate::store::Keyspace;
use crate::task::Task;

/// A library that was accepted once loads in far less, and one that never ends must not hang us.
const LIBRARY_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
#[error("cannot load {origin}: {cause}")]
pub struct LoadError {
    origin: String,
    cause: String,
}

impl LoadError {
    pub(super) fn new(origin: &str, cause: impl Display) -> Self {
        Self { origin: origin.into(), cause: cause.to_string() }
    }

    pub(super) fn of_log(cause: impl Display) -> Self {
        Self::new("the append-only file", cause)
    }
}

pub struct Loading {
    source: Source,
    progress: Arc<AtomicU64>,
    is_brief: bool,
    /// The old data is served until the new takes its place.
    pub is_aside: bool,
    pub total_bytes: u64,
    /// In Unix time.
    pub started_ms: i64,
}

enum Source {
    /// An RDB file that is being read on another thread, and what to call it.
    Snapshot(Task<Result<Loaded, ReadError>>, String),
    Log(Box<(Replay, Directory)>),
}

struct Loaded {
    contents: Contents,
    /// If there is to be a log, a copy of the file, which saves a rewrite and the wait for it.
    base: Option<io::Result<Spare>>,
    /// It came from a master, and is now the node's own file.
    is_kept: bool,
}

impl Loading {
    fn new(source: Source, progress: Arc<AtomicU64>, total_bytes: u64, node: &Node) -> Loading {
        let is_brief = total_bytes <= node.config.loading_process_events_interval_bytes.into();
        let started_ms = node.clock.now_ms();
        Loading { source, progress, total_bytes, is_brief, is_aside: false, started_ms }
    }

    /// Whether clients wait for it, and see no LOADING. Redis shows none for a small file either.
    pub fn is_brief(&self) -> bool {
        self.is_brief
    }

    pub fn loaded_bytes(&self) -> u64 {
        self.progress.load(Relaxed)
    }
}

impl Node {
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.persistence.loading.is_some()
    }

    /// Whether [`Node::poll_load`] has more to do at once.
    pub fn load_has_work(&self) -> bool {
        let source = self.persistence.loading.as_ref().map(|loading| &loading.source);
        matches!(source, Some(Source::Log(log)) if !log.0.is_waiting())
    }

    /// Starts loading the node's own files, and finishes if they are small.
    pub fn load_at_start(&mut self) -> Result<(), LoadError> {
        Draft::remove_abandoned(&self.config.dir);
        match self.choose_log().map_err(LoadError::of_log)? {
            Some(directory) => self.begin_replay(directory)?,
            None => self.begin_own_snapshot()?,
        }
        if self.persistence.loading.as_ref().is_none_or(Loading::is_brief) {
            let origin = self.advance_load(None).transpose()?.flatten();
            self.finish_start(origin);
        }
        Ok(())
    }

    /// Whether the old data is served while a master's snapshot arrives and is loaded.
    pub(in crate::command) fn is_loading_aside(&self) -> bool {
        let is_arriving = matches!(self.replication.link(), Some(LinkState::Downloading { .. }));
        let loading = self.persistence.loading.as_ref();
        loading.map_or(is_arriving && self.swaps_data(), |loading| loading.is_aside)
    }

    fn swaps_data(&self) -> bool {
        self.config.repl_diskless_load == "swapdb"
    }

    /// Starts loading what the master has sent, and discards the data unless it is to be swapped.
    /// Once loaded, that becomes the node's own files, which until then keep the old data.
    pub fn load_from_master(&mut self, draft: Draft) -> io::Result<()> {
        let (file, len) = draft.reopen()?;
        self.begin_load(file, len, "the master's snapshot", Some(draft))?;
        self.cancel_rewrite();
        self.cancel_snapshot();
        self.publish_writes();
        match (self.swaps_data(), &mut self.persistence.loading) {
            (true, Some(loading)) => loading.is_aside = true,
            _ => self.flush(None),
        }
        self.replication.handle_snapshot_arrived();
        self.adjust_to_role();
        Ok(())
    }

    /// Goes on with the load. Once the data is in place, returns where the file says it was taken.
    pub fn poll_load(&mut self) -> Option<Result<Option<Origin>, LoadError>> {
        self.persistence.loading.as_ref()?;
        let deadline_us = self.clock.lap() + SLICE_US;
        self.advance_load(Some(deadline_us))
    }

    /// Goes on from where the node's own file was saved, so that links can continue.
    pub fn finish_start(&mut self, origin: Option<Origin>) {
        if let Some(Origin { id, offset, db }) = origin
            && let Some(id) = ReplicationId::parse(id.as_bytes())
            && db < self.keyspace.dbs().len()
        {
            self.restart_at(ReplicationPosition { id, offset }, db);
        }
        self.adopt_loaded_keys();
        info!("Ready to accept connections");
    }

    /// Replaces the data with that of the RDB file while everything else waits.
    pub(in crate::command) fn reload(&mut self) -> Result<(), LoadError> {
        let origin = self.rdb_path().display().to_string();
        let file = File::open(self.rdb_path()).map_err(|cause| LoadError::new(&origin, cause))?;
        let contents = persist::read(file, self.load_options(), &AtomicU64::default());
        let contents = contents.map_err(|cause| LoadError::new(&origin, cause))?;
        self.install(contents).map_err(|cause| LoadError::new(&origin, cause))?;
        self.note_loaded(&origin);
        Ok(())
    }

    /// Replaces the data with that of the append-only file while everything else waits.
    pub(in crate::command) fn reload_log(&mut self) -> Result<(), LoadError> {
        self.publish_writes();
        if self.persistence.log.state == State::Incomplete {
            self.rewrite_at_once().map_err(LoadError::of_log)?;
        }
        self.append_to_log().map_err(LoadError::of_log)?;
        let directory = open_directory(&self.config).map_err(LoadError::of_log)?;
        if !directory.has_log() {
            return Err(LoadError::of_log("there is none"));
        }
        let mut replay = Replay::of(&directory)?;
        self.abandon_snapshot();
        let databases = self.keyspace.dbs().len();
        (0..databases).for_each(|db| self.db_changing(db));
        let keyspace = std::mem::replace(&mut self.keyspace, Keyspace::new(databases));
        let libraries = std::mem::take(&mut self.scripts.libraries);
        if let Err(error) = replay.advance(self, None) {
            (self.keyspace, self.scripts.libraries) = (keyspace, libraries);
            return Err(error);
        }
        self.note_loaded("the append-only file");
        // Its end may have been trimmed.
        if self.persistence.log.is_on() {
            self.resume_log(directory).map_err(LoadError::of_log)?;
        }
        Ok(())
    }

    /// Puts the contents of an RDB file in the place of the data, unless it fails.
    pub(super) fn install(&mut self, contents: Contents) -> Result<Option<Origin>, String> {
        let mut libraries = Libraries::default();
        libraries
            .load(&contents.libraries, OnConflict::Refuse, Some(LIBRARY_TIMEOUT))
            .map_err(|cause| format!("a function library is refused: {cause}"))?;
        self.scripts.libraries = libraries;
        self.flush(None);
        for (number, db) in contents.dbs.into_iter().enumerate() {
            self.keyspace.replace(number, db);
            self.db_changing(number);
        }
        self.persistence.keys_skipped = contents.keys_skipped;
        Ok(contents.origin)
    }

    pub(super) fn load_options(&self) -> LoadOptions {
        LoadOptions {
            databases: self.keyspace.dbs().len(),
            limits: self.flat_limits(),
            usage: self.usage(),
            now_ms: self.clock.now_ms(),
            // A log that starts from the file has to see them deleted.
            skip_expired: !self.is_replica() && !self.config.appendonly,
            checksum: self.config.rdbchecksum,
            key_delay: key_delay(self.config.key_load_delay),
        }
    }

    fn begin_replay(&mut self, directory: Directory) -> Result<(), LoadError> {
        let replay = Replay::of(&directory)?;
        let (progress, total_bytes) = (Arc::clone(&replay.progress), replay.total_bytes);
        info!("Loading the append-only file, of {total_bytes} bytes");
        self.persistence.started_from_log = true;
        let source = Source::Log(Box::new((replay, directory)));
        self.persistence.loading = Some(Loading::new(source, progress, total_bytes, self));
        Ok(())
    }

    fn begin_own_snapshot(&mut self) -> Result<(), LoadError> {
        let origin = self.rdb_path().display().to_string();
        let failure = |cause| LoadError::new(&origin, cause);
        match File::open(self.rdb_path()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(failure(error)),
            Err(_) if self.config.appendonly => {
                self.follow_log_settings();
                self.rewrite_at_once().map_err(LoadError::of_log)
            }
            Err(_) => Ok(()),
            Ok(file) => {
                let len = file.metadata().map_err(failure)?.len();
                self.begin_load(file, len, &origin, None).map_err(failure)
            }
        }
    }

    fn begin_load(
        &mut self,
        file: File,
        len: u64,
        origin: &str,
        draft: Option<Draft>,
    ) -> io::Result<()> {
        info!("Loading {origin}, of {len} bytes");
        let (options, progress) = (self.load_options(), Arc::new(AtomicU64::default()));
        let reported = Arc::clone(&progress);
        let base = self.config.appendonly.then(|| open_directory(&self.config)?.spare());
        let task = Task::spawn("load", &self.waker, move || {
            memory::join_data_arena();
            let contents = persist::read(&file, options, &reported)?;
            let base = base.map(|spare| spare?.filled_from(&file, contents.len));
            let kept = draft.map(Draft::commit);
            if let Some(Err(error)) = &kept {
                warn!("Cannot keep the master's snapshot as this node's file: {error}");
            }
            Ok(Loaded { contents, base, is_kept: matches!(kept, Some(Ok(()))) })
        })?;
        let source = Source::Snapshot(task, origin.into());
        self.persistence.loading = Some(Loading::new(source, progress, len, self));
        Ok(())
    }

    /// Without a deadline it goes on to the end. `None` if there is no load, or it has not ended.
    fn advance_load(
        &mut self,
        deadline_us: Option<i64>,
    ) -> Option<Result<Option<Origin>, LoadError>> {
        let mut loading = self.persistence.loading.take()?;
        let outcome = match &mut loading.source {
            Source::Snapshot(task, origin) => {
                let loaded = if deadline_us.is_some() { task.poll() } else { task.wait() };
                loaded.map(|loaded| self.finish_snapshot_load(loaded, origin, loading.is_aside))
            }
            Source::Log(log) => match log.0.advance(self, deadline_us) {
                Ok(has_ended) => has_ended.then(|| Ok(log.0.origin.take())),
                Err(error) => Some(Err(error)),
            },
        };
        let Some(mut outcome) = outcome else {
            self.persistence.loading = Some(loading);
            return None;
        };
        if let Source::Log(log) = loading.source {
            // A log that has failed to load is left exactly as it is.
            let origin = match outcome {
                Ok(origin) => origin,
                Err(error) => return Some(Err(error)),
            };
            self.note_loaded("the append-only file");
            outcome = self.resume_log(log.1).map(|()| origin).map_err(LoadError::of_log);
        }
        self.follow_log_settings();
        self.retry_postponed();
        Some(outcome)
    }

    fn finish_snapshot_load(
        &mut self,
        loaded: Result<Loaded, ReadError>,
        origin: &str,
        is_aside: bool,
    ) -> Result<Option<Origin>, LoadError> {
        let installed = loaded
            .map_err(|cause| cause.to_string())
            .and_then(|loaded| Ok((self.install(loaded.contents)?, loaded.base, loaded.is_kept)));
        let (position, base, is_kept) = installed.map_err(|cause| {
            if !is_aside {
                self.log_flush();
            }
            LoadError::new(origin, cause)
        })?;
        self.note_loaded(origin);
        match base {
            Some(base) => self.restart_log_from(base),
            None => self.outdate_log(),
        }
        if is_kept {
            self.note_save_beside_log();
        }
        Ok(position)
    }

    fn note_loaded(&mut self, origin: &str) {
        let state = &mut self.persistence;
        (state.keys_loaded, state.changes_saved) = (self.keyspace.keys(), self.stats.changes);
        info!("Loaded {} keys from {origin}", state.keys_loaded);
    }
}
