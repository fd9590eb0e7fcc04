//! Notices edits of the manifest by reading it, which works however an editor replaces the file.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::Error;
use crate::model::spec::Invalid;
use crate::model::spec::manifest::Manifest;

const MAX_BYTES: u64 = 1 << 20;
/// A file that is half written can be valid, and mean something else.
const SETTLE_TIME: Duration = Duration::from_millis(200);

pub struct Watch {
    path: PathBuf,
    /// What was last reported, and what was last read. `None` if it could not be read.
    reported: Option<Vec<u8>>,
    latest: Option<Vec<u8>>,
    changed_at: Instant,
}

impl Watch {
    pub fn open(path: &Path) -> Result<(Self, Manifest), Error> {
        let contents = read(path);
        let latest = contents.as_ref().ok().cloned();
        let watch = Self {
            path: path.to_owned(),
            reported: latest.clone(),
            latest,
            changed_at: Instant::now(),
        };
        let manifest = watch.parse(contents)?;
        Ok((watch, manifest))
    }

    /// Reports each edit once.
    pub fn poll(&mut self) -> Option<Result<Manifest, Error>> {
        // A pipe has been read to its end, and opening it again could block.
        if self.path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return None;
        }
        let contents = read(&self.path);
        if contents.as_ref().ok() != self.latest.as_ref() {
            (self.latest, self.changed_at) = (contents.ok(), Instant::now());
            return None;
        }
        if self.latest == self.reported || self.changed_at.elapsed() < SETTLE_TIME {
            return None;
        }
        self.reported.clone_from(&self.latest);
        Some(self.parse(contents))
    }

    fn parse(&self, contents: io::Result<Vec<u8>>) -> Result<Manifest, Error> {
        let manifest = parse(&self.path, contents)?;
        let wrong = |invalid: Invalid| Error::Manifest(self.path.clone(), invalid.into());
        manifest.spec.check_needs_no_kubernetes().map_err(wrong)?;
        Ok(manifest)
    }
}

pub fn read_manifest(path: &Path) -> Result<Manifest, Error> {
    parse(path, read(path))
}

fn parse(path: &Path, contents: io::Result<Vec<u8>>) -> Result<Manifest, Error> {
    let bytes = contents.map_err(super::at(path))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Error::TooLarge(path.to_owned()));
    }
    Manifest::parse(&bytes).map_err(|error| Error::Manifest(path.to_owned(), error))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
