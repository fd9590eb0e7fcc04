//! The latest versions of nodes.conf, in a file that is written in place.
//!
//! Creating, growing or renaming a file waits for the file system's journal, and with it for
//! whatever else keeps the disk busy. Overwriting blocks that exist does not. A version starts on a
//! page boundary, with its length and checksum, and never goes where the last version or the last
//! synced one is. So a write that is cut short destroys nothing that has been relied on.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crc_fast::{CrcAlgorithm, checksum};

const PAGE: usize = 4096;
/// Room for three versions in a cluster of 150 nodes. A larger one grows the file.
const FIRST_LEN: usize = 16 * PAGE;

pub struct VersionFile {
    file: File,
    latest: Range<usize>,
    synced: Range<usize>,
}

impl VersionFile {
    /// Leaves what the file holds as it is until the first write.
    pub fn open(path: &Path) -> io::Result<VersionFile> {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        if file.metadata()?.len() == 0 {
            file.write_all_at(&vec![0; FIRST_LEN], 0)?;
            file.sync_data()?;
        }
        Ok(VersionFile { file, latest: 0..0, synced: 0..0 })
    }

    pub fn write(&mut self, version: &str) -> io::Result<()> {
        let record = format!("{} {}\n{version}", version.len(), sum(version.as_bytes()));
        let (len, kept) = (record.len().next_multiple_of(PAGE), [&self.latest, &self.synced]);
        let is_free = |&at: &usize| kept.iter().all(|it| it.end <= at || at + len <= it.start);
        let start = (0..).step_by(PAGE).find(is_free).expect("there is room after both");
        self.file.write_all_at(record.as_bytes(), start as u64)?;
        self.latest = start..start + len;
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.file.sync_data()?;
        self.synced = self.latest.clone();
        Ok(())
    }
}

/// The versions that are whole in the content of a version file, in no particular order.
pub fn versions(content: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..content.len()).step_by(PAGE).filter_map(|start| {
        let rest = &content[start..];
        let end = rest.iter().take(PAGE).position(|&byte| byte == b'\n')?;
        let (len, expected) = str::from_utf8(&rest[..end]).ok()?.split_once(' ')?;
        let version = rest[end + 1..].get(..len.parse().ok()?)?;
        (expected.parse() == Ok(sum(version))).then_some(version)
    })
}

fn sum(bytes: &[u8]) -> u64 {
    checksum(CrcAlgorithm::Crc64Redis, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_torn_write_spares_the_last_version_and_the_last_synced_one() {
        let dir = tempfile::tempdir().unwrap();
        let (path, mut rng) = (dir.path().join("version_file"), fastrand::Rng::with_seed(1));
        let mut version_file = VersionFile::open(&path).unwrap();
        let (mut latest, mut synced) = (None::<String>, None);
        for number in 0..60 {
            let version = format!("{number} 1\n").repeat(rng.usize(1..2 * PAGE));
            version_file.write(&version).unwrap();
            let mut content = std::fs::read(&path).unwrap();
            assert!(content.len() <= 50 * PAGE);
            assert!(versions(&content).any(|it| it == version.as_bytes()));

            content[version_file.latest.start + rng.usize(..version.len())] = 0;
            let left: Vec<_> = versions(&content).collect();
            assert!(!left.contains(&version.as_bytes()));
            assert!(latest.iter().chain(&synced).all(|it| left.contains(&it.as_bytes())));
            latest = Some(version);
            if rng.u8(..6) == 0 {
                version_file.sync().unwrap();
                synced = latest.clone();
            }
        }
    }
}
