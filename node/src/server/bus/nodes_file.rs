//! nodes.conf on disk: held by one process, always whole, and seldom waited for.
//!
//! A version is written beside the file, synced, and renamed over it. On a busy disk that takes
//! seconds, which an election cannot spare. So a version first goes to `nodes.conf.next` (`versions`),
//! where it survives the death of the process, and a loss of power too after one cheap sync.
//! Another thread then puts the latest in nodes.conf. Each version ends with a line that numbers
//! it, so one that is older than the file, or that belongs to another file, is passed over.
//!
//! The version file needs no new room, so a running node outlives a full disk, and with it the data that
//! it has been unable to save. The file is brought up to date once there is room again.
//!
//! The lock is on the file itself, where Redis looks for it. A new version is locked before it is
//! renamed into place, so the name never stands for an unlocked file.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use tracing::{info, warn};

use super::versions::{self, VersionFile};
use crate::cluster::{Durability, NodesFileError};

/// Redis passes over variables that it does not know.
const STAMP: &str = "vars revision ";

#[derive(Debug, thiserror::Error)]
pub enum NodesFileFailure {
    #[error("{0} is in use by another node: give each its own `dir` or `cluster-config-file`")]
    Locked(PathBuf),
    #[error("cannot read {0}: {1}")]
    Read(PathBuf, io::Error),
    #[error("cannot save {0}, and a cluster node must not go on without it: {1}")]
    Save(PathBuf, io::Error),
    #[error("{0} is damaged: {1}. Repair it, or remove it to start as a new node")]
    Damaged(PathBuf, NodesFileError),
}

type Result<T = ()> = std::result::Result<T, NodesFileFailure>;

pub struct NodesFile {
    path: PathBuf,
    /// While `replacing` runs, it holds the lock.
    locked: Option<File>,
    /// Absent until nodes.conf has a version of this run, without which no other would be read.
    version_file: Option<VersionFile>,
    /// Tells this process's versions from those of any other.
    run: u64,
    revision: u64,
    /// The latest version, until it is handed to `replacing`.
    unpublished: Option<String>,
    replacing: Option<JoinHandle<io::Result<Attempt>>>,
    /// The last attempt failed, and that has been logged.
    is_behind: bool,
}

/// How an attempt to replace nodes.conf has ended.
struct Attempt {
    /// The file that now has the name.
    locked: Option<File>,
    /// The version, if the file has been left as it was, and why.
    failure: Option<(String, io::Error)>,
}

impl NodesFile {
    /// Locks the file, which is created if need be, and returns it with its latest content.
    pub fn open(path: PathBuf) -> Result<(NodesFile, Vec<u8>)> {
        let unreadable = |cause| NodesFileFailure::Read(path.clone(), cause);
        let opened = File::options().read(true).append(true).create(true).open(&path);
        let mut locked = opened.map_err(unreadable)?;
        match locked.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(NodesFileFailure::Locked(path)),
            Err(TryLockError::Error(cause)) => return Err(unreadable(cause)),
        }
        let (held, named) = (locked.metadata().map_err(unreadable)?, fs::metadata(&path));
        // The holder may have replaced the file just after it was opened here.
        if held.ino() != named.map_err(unreadable)?.ino() {
            return Err(NodesFileFailure::Locked(path));
        }
        if !held.is_file() {
            return Err(unreadable(io::Error::other("it is not a regular file")));
        }
        let mut content = Vec::new();
        locked.read_to_end(&mut content).map_err(unreadable)?;
        // A rename must replace the file, not a link to it.
        let path = fs::canonicalize(&path).map_err(unreadable)?;
        // It may hold the only record of a vote.
        let next = match fs::read(next_path(&path)) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.map_err(|cause| NodesFileFailure::Read(next_path(&path), cause))?,
        };
        let file = NodesFile {
            path,
            locked: Some(locked),
            version_file: None,
            run: fastrand::u64(..),
            revision: 0,
            unpublished: None,
            replacing: None,
            is_behind: false,
        };
        Ok((file, latest(&content, &next).to_vec()))
    }

    pub fn damaged(&self, damage: NodesFileError) -> NodesFileFailure {
        NodesFileFailure::Damaged(self.path.clone(), damage)
    }

    pub fn save(&mut self, text: &str, durability: Durability) -> Result {
        self.revision += 1;
        let stamped = format!("{text}{STAMP}{}-{}\n", self.run, self.revision);
        let text = self.unpublished.insert(stamped);
        let saved = match (&mut self.version_file, durability) {
            (Some(version_file), Durability::Crash) => version_file.write(text),
            (Some(version_file), Durability::PowerLoss) => {
                version_file.write(text).and_then(|()| version_file.sync())
            }
            (Some(_), Durability::Copying) => self.publish_or_record(),
            (None, _) => self.begin_run(),
        };
        saved.map_err(|cause| NodesFileFailure::Save(self.path.clone(), cause))
    }

    /// Moves the latest version toward nodes.conf itself, without waiting for it.
    pub fn tick(&mut self) -> Result {
        let outcome = self.publish_in_background();
        outcome.map_err(|cause| NodesFileFailure::Save(self.path.clone(), cause))
    }

    fn begin_run(&mut self) -> io::Result<()> {
        // It is created first, so that one sync of the directory covers both names.
        let version_file = VersionFile::open(&next_path(&self.path))?;
        self.publish()?.map_or(Ok(()), Err)?;
        self.version_file = Some(version_file);
        Ok(())
    }

    fn publish_or_record(&mut self) -> io::Result<()> {
        let failure = self.publish()?;
        self.log_change(failure);
        match (&mut self.version_file, &self.unpublished) {
            (Some(version_file), Some(text)) => {
                version_file.write(text).and_then(|()| version_file.sync())
            }
            _ => Ok(()),
        }
    }

    fn publish_in_background(&mut self) -> io::Result<()> {
        if self.replacing.as_ref().is_some_and(|thread| !thread.is_finished()) {
            return Ok(());
        }
        self.join()?;
        if let Some(text) = self.unpublished.take() {
            // Closing the file that has been replaced frees its blocks, which can also take long.
            let (path, old) = (self.path.clone(), self.locked.take());
            let work = move || replace(&path, old, text);
            self.replacing = Some(thread::Builder::new().name("nodes-file".into()).spawn(work)?);
        }
        Ok(())
    }

    /// Returns the cause if nodes.conf has been left as it was.
    fn publish(&mut self) -> io::Result<Option<io::Error>> {
        self.join()?;
        let Some(text) = self.unpublished.take() else { return Ok(None) };
        let old = self.locked.take();
        Ok(self.conclude(replace(&self.path, old, text)?))
    }

    fn join(&mut self) -> io::Result<()> {
        if let Some(thread) = self.replacing.take() {
            let failure = self.conclude(thread.join().expect("a panic ends the process")?);
            self.log_change(failure);
        }
        Ok(())
    }

    fn conclude(&mut self, attempt: Attempt) -> Option<io::Error> {
        self.locked = attempt.locked;
        let (text, cause) = attempt.failure?;
        self.unpublished.get_or_insert(text);
        Some(cause)
    }

    fn log_change(&mut self, failure: Option<io::Error>) {
        let path = self.path.display();
        match (std::mem::replace(&mut self.is_behind, failure.is_some()), failure) {
            (false, Some(cause)) => {
                warn!("Cannot replace {path}, so changes stay in {path}.next for now: {cause}");
            }
            (true, None) => info!("{path} can be replaced again"),
            _ => {}
        }
    }
}

impl Drop for NodesFile {
    /// Leaves everything in nodes.conf itself, where Redis too will find it.
    fn drop(&mut self) {
        // Without the lock, an attempt has failed midway, and only the version file can be relied on.
        if self.version_file.is_none() || self.locked.is_none() && self.replacing.is_none() {
            return;
        }
        match self.publish() {
            // If it stays behind, it is no newer than the file, and so is never read.
            Ok(None) => _ = fs::remove_file(next_path(&self.path)),
            Ok(Some(cause)) | Err(cause) => warn!("Cannot save {}: {cause}", self.path.display()),
        }
    }
}

fn next_path(path: &Path) -> PathBuf {
    path.with_added_extension("next")
}

/// Puts a version in place of the file that is open as `old`, so that it survives a loss of power.
/// After an error, nobody can tell which of the two a loss of power would leave.
fn replace(path: &Path, old: Option<File>, text: String) -> io::Result<Attempt> {
    let draft_path = path.with_added_extension("tmp");
    let renamed = File::create(&draft_path).and_then(|mut draft| {
        draft.try_lock()?;
        draft.write_all(text.as_bytes())?;
        draft.sync_data()?;
        fs::rename(&draft_path, path).map(|()| draft)
    });
    match renamed {
        Ok(draft) => {
            path.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all())?;
            Ok(Attempt { locked: Some(draft), failure: None })
        }
        Err(cause) => Ok(Attempt { locked: old, failure: Some((text, cause)) }),
    }
}

/// The latest whole version by the process that wrote `current`.
fn latest<'a>(current: &'a [u8], next: &'a [u8]) -> &'a [u8] {
    let Some((run, revision)) = stamp(current) else { return current };
    // Earlier releases keep one version in `next`, with nothing around it.
    let plain = Some(next).filter(|_| versions::versions(next).next().is_none());
    let later = versions::versions(next).chain(plain).filter_map(|version| {
        let (_, number) = stamp(version).filter(|it| it.0 == run && it.1 > revision)?;
        Some((number, version))
    });
    later.max().map_or(current, |(_, version)| version)
}

fn stamp(content: &[u8]) -> Option<(&str, u64)> {
    let text = str::from_utf8(content).ok().filter(|text| !text.contains('\0'))?;
    let (run, revision) = text.strip_suffix('\n')?.rsplit_once(STAMP)?.1.split_once('-')?;
    Some((run, revision.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a node would start from if the files were as they are now, but for `damage` to them.
    fn after_crash(dir: &Path, damage: impl FnOnce(&Path)) -> String {
        let copy = tempfile::tempdir().unwrap();
        for entry in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap()) {
            fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
        }
        let path = copy.path().join("nodes.conf");
        damage(&path);
        let content = String::from_utf8(NodesFile::open(path).unwrap().1).unwrap();
        content.lines().next().unwrap_or_default().to_owned()
    }

    #[test]
    fn the_latest_version_survives_a_crash_and_is_passed_over_if_torn_or_foreign() {
        let dir = tempfile::tempdir().unwrap();
        let (dir, path) = (dir.path(), dir.path().join("nodes.conf"));
        let (mut file, _) = NodesFile::open(path.clone()).unwrap();
        file.save("first\n", Durability::Crash).unwrap();
        file.save("vote\n", Durability::PowerLoss).unwrap();
        file.save("move\n", Durability::Crash).unwrap();
        assert_eq!(after_crash(dir, |_| {}), "move");

        let torn = fs::read_to_string(next_path(&path)).unwrap().replace("move", "mo\0\0");
        assert_eq!(after_crash(dir, |path| fs::write(next_path(path), torn).unwrap()), "vote");
        assert_eq!(after_crash(dir, |path| fs::write(path, "by Redis\n").unwrap()), "by Redis");
        assert_eq!(after_crash(dir, |path| fs::remove_file(path).unwrap()), "");

        file.save("order\n", Durability::Copying).unwrap();
        assert!(fs::read(&path).unwrap().starts_with(b"order\n"));
        assert_eq!(after_crash(dir, |_| {}), "order");
    }

    #[test]
    fn a_version_file_that_cannot_be_read_is_not_taken_for_an_empty_one() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("nodes.conf");
        fs::create_dir(next_path(&path)).unwrap();
        let failure = NodesFile::open(path).err().unwrap().to_string();
        assert!(failure.starts_with("cannot read") && failure.contains(".next"), "{failure}");
    }

    #[test]
    fn a_mangled_version_file_yields_only_versions_that_were_written() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("nodes.conf");
        let (mut file, _) = NodesFile::open(path.clone()).unwrap();
        let texts = ["first\n", "second\n", "third\n"];
        texts.iter().for_each(|text| file.save(text, Durability::PowerLoss).unwrap());
        let (current, next) = (fs::read(&path).unwrap(), fs::read(next_path(&path)).unwrap());
        let stamped = |(text, revision)| format!("{text}{STAMP}{}-{revision}\n", file.run);
        let written: Vec<_> = texts.iter().zip(1..).map(stamped).collect();
        let used: Vec<_> = (0..next.len()).filter(|&at| next[at] != 0).collect();
        let mut found = std::collections::BTreeSet::new();
        for seed in 0..300 {
            let (mut rng, mut next) = (fastrand::Rng::with_seed(seed), next.clone());
            for _ in 0..rng.usize(..4) {
                let at = *rng.choice(&used).unwrap();
                let bytes = rng.choice([&b"9"[..], b"\n", b"\xff", b" ", &[b'9'; 19]]).unwrap();
                next[at..at + bytes.len()].copy_from_slice(bytes);
            }
            next.truncate(if rng.bool() { next.len() } else { *rng.choice(&used).unwrap() });
            let version = latest(&current, &next);
            let index = written.iter().position(|it| it.as_bytes() == version);
            found.insert(index.unwrap_or_else(|| panic!("seed {seed}")));
        }
        assert_eq!(found.len(), written.len());
    }

    #[test]
    fn a_plain_version_is_read_if_it_is_whole_and_later() {
        let current = b"old\nvars revision 7-2\n";
        for (next, is_taken) in [
            ("new\nvars revision 7-3\n", true),
            ("new\nvars revision 7-3", false),
            ("\0\0\0\nvars revision 7-3\n", false),
            ("new\nvars revision 7-1\n", false),
            ("new\nvars revision 8-3\n", false),
        ] {
            assert_eq!(latest(current, next.as_bytes()) != current, is_taken, "{next:?}");
        }
    }

    #[test]
    fn the_latest_version_ends_up_in_the_file_alone_and_the_lock_follows_it() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("nodes.conf");
        let (mut file, _) = NodesFile::open(path.clone()).unwrap();
        file.save("first\n", Durability::Copying).unwrap();
        file.save("one\n", Durability::Crash).unwrap();
        while !fs::read(&path).unwrap().starts_with(b"one\n") {
            file.tick().unwrap();
            assert!(matches!(NodesFile::open(path.clone()), Err(NodesFileFailure::Locked(_))));
        }
        assert!(matches!(NodesFile::open(path.clone()), Err(NodesFileFailure::Locked(_))));

        file.save("two\n", Durability::Crash).unwrap();
        drop(file);
        assert!(fs::read(&path).unwrap().starts_with(b"two\n"));
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }
}
