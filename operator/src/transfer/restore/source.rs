//! Resolves a location to a plain RDB file, a backup, or the newest backup in a folder.

use crate::model::topology::SlotSet;
use crate::transfer::manifest::{self, BackupManifest};
use crate::transfer::report::Report;
use crate::transfer::store::Place;
use crate::transfer::{Error, Result};

pub struct RestoreSource {
    pub place: Place,
    pub files: Vec<File>,
}

pub struct File {
    pub place: Place,
    pub slots: SlotSet,
    pub bytes: u64,
    /// For a plain file, this is known only once the file has been read.
    pub sha256: Option<String>,
}

impl RestoreSource {
    /// If the job that has `begun` names one of the backups in a folder, that is taken.
    pub fn find(place: Place, begun: Option<&str>, report: &Report) -> Result<Self> {
        if let Some(bytes) = place.size()? {
            let file = File { place: place.clone(), slots: SlotSet::all(), bytes, sha256: None };
            return Ok(Self { place, files: vec![file] });
        }
        if let Some(source) = Self::backup(&place)? {
            return Ok(source);
        }
        if manifest::is_name(place.name()) {
            return Err(Error::Damaged(unfinished(&place)));
        }
        let mut names = place.folders()?;
        names.sort_by_key(|name| begun.is_some_and(|job| job.contains(name)));
        // A damaged backup is not skipped, because restoring an older one is for the user to
        // decide.
        for name in names.iter().rev().filter(|name| manifest::is_name(name)) {
            let backup = place.join(name);
            match Self::backup(&backup)? {
                Some(source) => return Ok(source),
                None => report.note(&unfinished(&backup)),
            }
        }
        Err(Error::Damaged(format!("there is no RDB file and no finished backup at {place}")))
    }

    fn backup(place: &Place) -> Result<Option<Self>> {
        let Some(manifest) = BackupManifest::load(place)? else { return Ok(None) };
        manifest.check_files(place)?;
        let files = manifest.shards.into_iter().map(|shard| File {
            place: place.join(&shard.file),
            slots: shard.slots,
            bytes: shard.bytes,
            sha256: Some(shard.sha256),
        });
        Ok(Some(Self { place: place.clone(), files: files.collect() }))
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }
}

fn unfinished(backup: &Place) -> String {
    format!("{backup} is not a finished backup: it has no {}", manifest::FILE)
}
