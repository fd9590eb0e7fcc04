//! Replaces a file so that a crash or a failure at any point leaves either the old or the new.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::thread;

use super::Disk;

const DRAFT_PREFIX: &str = "temp-";
const DRAFT_SUFFIX: &str = ".part";

/// Dirty pages count toward a container's memory, and syncing them all at the end stalls the disk.
const SYNC_EVERY_BYTES: usize = 32 << 20;

/// The next contents of a file. Dropped without [`Draft::commit`], it leaves nothing behind.
pub struct Draft {
    /// Locked, which tells it from the drafts of a process that was killed.
    file: File,
    path: PathBuf,
    destination: PathBuf,
    unsynced: usize,
    disk: Disk,
}

impl Draft {
    /// A draft on the system's disk.
    pub fn create(destination: &Path) -> io::Result<Self> {
        Self::create_on(&Disk::default(), destination)
    }

    pub(crate) fn create_on(disk: &Disk, destination: &Path) -> io::Result<Self> {
        let path = destination.with_file_name(draft_name()?);
        let file = File::create_new(&path)?;
        // Where files cannot be locked, `remove_abandoned` cannot lock them either.
        let _ = file.try_lock();
        Ok(Self { file, path, destination: destination.into(), unsynced: 0, disk: disk.clone() })
    }

    /// What has been written, from its start, and its length. Nothing may be written after this.
    pub fn reopen(&self) -> io::Result<(File, u64)> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok((file, self.file.metadata()?.len()))
    }

    pub fn commit(self) -> io::Result<()> {
        self.disk.sync_all(&self.file)?;
        fs::rename(&self.path, &self.destination)?;
        self.file.unlock().ok();
        self.destination.parent().map_or(Ok(()), |dir| self.disk.sync_directory(dir))
    }

    /// Deletes the drafts in `dir` that no running process is writing.
    pub fn remove_abandoned(dir: &Path) {
        for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let id = name
                .to_str()
                .and_then(|n| n.strip_prefix(DRAFT_PREFIX)?.strip_suffix(DRAFT_SUFFIX));
            let is_draft =
                id.is_some_and(|id| id.len() == 16 && u64::from_str_radix(id, 16).is_ok());
            if is_draft && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok()) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= SYNC_EVERY_BYTES {
            self.disk.sync_data(&self.file)?;
            self.unsynced = 0;
        }
        self.file.write(bytes).inspect(|written| self.unsynced += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // After a commit there is nothing by this name.
        let _ = fs::remove_file(&self.path);
    }
}

/// A name for a file that is to get its real one later. Unless it has, the file goes with this, or
/// after a crash with the abandoned drafts.
pub struct Spare(PathBuf, Disk);

impl Spare {
    pub(super) fn inside(disk: &Disk, dir: &Path) -> io::Result<Self> {
        Ok(Self(dir.join(draft_name()?), disk.clone()))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Makes it a synced copy of the first `len` bytes of `original`.
    pub fn filled_from(self, mut original: &File, len: u64) -> io::Result<Self> {
        let mut draft = Draft::create_on(&self.1, &self.0)?;
        original.rewind()?;
        io::copy(&mut io::BufReader::with_capacity(1 << 20, original.take(len)), &mut draft)?;
        draft.commit().map(|()| self)
    }
}

impl Drop for Spare {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

fn draft_name() -> io::Result<String> {
    Ok(format!("{DRAFT_PREFIX}{:016x}{DRAFT_SUFFIX}", getrandom::u64().map_err(io::Error::other)?))
}

/// Deletes a file if there is one.
pub(super) fn remove(path: &Path) {
    let file = File::open(path);
    if fs::remove_file(path).is_ok() {
        close_elsewhere(file);
    }
}

/// Freeing the blocks of a deleted file takes long, and falls to whoever closes it last.
pub(super) fn close_elsewhere(files: impl Send + 'static) {
    // With no thread to be had, they are closed here.
    let _ = thread::Builder::new().name("close".into()).spawn(move || drop(files));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_commit_replaces_the_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("data");
        fs::write(&path, "old").unwrap();
        for (commit, expected) in [(false, "old"), (true, "new")] {
            let mut draft = Draft::create(&path).unwrap();
            draft.write_all(b"new").unwrap();
            if commit {
                draft.commit().unwrap()
            } else {
                drop(draft)
            }
            assert_eq!(fs::read_to_string(&path).unwrap(), expected);
            assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
        }
    }

    #[test]
    fn only_abandoned_drafts_are_swept_away() {
        let dir = tempfile::tempdir().unwrap();
        let live = Draft::create(&dir.path().join("data")).unwrap();
        let [abandoned, foreign] =
            ["temp-0123456789abcdef.part", "temp-mine.part"].map(|name| dir.path().join(name));
        [&abandoned, &foreign].iter().for_each(|path| fs::write(path, "").unwrap());
        Draft::remove_abandoned(dir.path());
        assert_eq!(
            [&live.path, &abandoned, &foreign].map(|path| path.exists()),
            [true, false, true]
        );
    }
}
