//! Writing to a disk that may be full.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// More than a file system keeps inside an inode, where it would fit on a full disk.
const PROBE_BYTES: usize = 4096;

/// Gives a file new contents, or else leaves it as it was.
pub(super) fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    replace_with(path, |file| file.write_all(contents))
}

/// The same, for a file that must also be whole after a power cut.
pub(super) fn replace_synced(path: &Path, contents: &[u8]) -> io::Result<()> {
    replace_with(path, |file| file.write_all(contents).and_then(|()| file.sync_all()))
}

fn replace_with(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let temporary = path.with_added_extension("new");
    let written = File::create(&temporary).and_then(|mut file| write(&mut file));
    written.and_then(|()| fs::rename(&temporary, path)).inspect_err(|_| {
        _ = fs::remove_file(&temporary);
    })
}

/// Tries to write a small file in `directory`. A server whose disk is full cannot log that it is.
pub(super) fn probe(directory: &Path) -> io::Result<()> {
    let path = directory.join("probe.tmp");
    let written = fs::write(&path, [0; PROBE_BYTES]);
    _ = fs::remove_file(path);
    written
}

pub(super) fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_fails_halfway_leaves_the_old_file_and_nothing_else() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("cluster.json");
        replace_synced(&path, b"old").unwrap();
        let failed = replace_with(&path, |file| {
            file.write_all(b"ne")?;
            Err(io::ErrorKind::StorageFull.into())
        });
        assert!(is_full(&failed.unwrap_err()));
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }
}
