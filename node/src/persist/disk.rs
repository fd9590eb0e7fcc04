//! The disk that a node is given.
//!
//! What a loss of power leaves is decided by the syncs alone, so all of them go through here. A
//! simulation takes note of them instead, and can then undo whatever was not synced.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

/// Takes the place of the system's syncs.
pub(crate) trait Syncs: Send + Sync {
    /// The file's content is to outlast a loss of power.
    fn sync_file(&self, file: &File) -> io::Result<()>;

    /// So are the names in the directory.
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
}

#[derive(Clone, Default)]
pub(crate) struct Disk(pub Option<Arc<dyn Syncs>>);

impl Disk {
    pub fn open(&self, path: &Path) -> io::Result<File> {
        File::open(path)
    }

    pub fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        fs::read(path)
    }

    pub fn exists(&self, path: &Path) -> bool {
        path.exists()
    }

    pub fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    /// Cuts a file short, for good.
    pub fn truncate(&self, path: &Path, len: u64) -> io::Result<()> {
        let file = File::options().write(true).open(path)?;
        file.set_len(len).and_then(|()| self.sync_all(&file))
    }

    pub(super) fn sync_data(&self, file: &File) -> io::Result<()> {
        self.0.as_ref().map_or_else(|| file.sync_data(), |syncs| syncs.sync_file(file))
    }

    pub(super) fn sync_all(&self, file: &File) -> io::Result<()> {
        self.0.as_ref().map_or_else(|| file.sync_all(), |syncs| syncs.sync_file(file))
    }

    pub(super) fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.0.as_ref().map_or_else(|| File::open(path)?.sync_all(), |it| it.sync_directory(path))
    }
}
