//! Deletes old backups. Retention runs only after a good backup, and never touches that one or a
//! later one.

use crate::transfer::manifest::{self, BackupManifest};
use crate::transfer::store::Place;
use crate::transfer::{Error, Result};

#[derive(Clone, Copy)]
enum BackupHealth {
    Good,
    /// It has no manifest.
    Unfinished,
    /// A file is missing or has the wrong size. What is left may still be of use to someone.
    Damaged,
    /// Its manifest is of another version.
    Foreign,
}

/// Adds one to `removed` for each backup that it deletes.
pub fn apply(root: &Place, newest: &str, keep: u32, removed: &mut u64) -> Result {
    let mut older = root.folders()?;
    older.retain(|name| manifest::is_name(name) && name.as_str() < newest);
    let mut wanted = keep - 1;
    for backup in older.iter().rev().map(|name| root.join(name)) {
        if !stays(condition(&backup)?, &mut wanted) {
            delete(&backup)?;
            *removed += 1;
        }
    }
    Ok(())
}

/// The manifest goes first, so that a backup which is half deleted does not count.
pub fn delete(backup: &Place) -> Result {
    backup.join(manifest::FILE).delete_file()?;
    backup.delete_folder()
}

/// Decides on backups from the newest to the oldest, while more good ones are `wanted`.
fn stays(condition: BackupHealth, wanted: &mut u32) -> bool {
    match condition {
        BackupHealth::Good => wanted.checked_sub(1).map(|left| *wanted = left).is_some(),
        BackupHealth::Unfinished => false,
        BackupHealth::Damaged => *wanted > 0,
        BackupHealth::Foreign => true,
    }
}

fn condition(backup: &Place) -> Result<BackupHealth> {
    let checked = BackupManifest::load(backup)
        .and_then(|manifest| manifest.map(|manifest| manifest.check_files(backup)).transpose());
    match checked {
        Ok(Some(())) => Ok(BackupHealth::Good),
        Ok(None) => Ok(BackupHealth::Unfinished),
        Err(Error::Damaged(_)) => Ok(BackupHealth::Damaged),
        Err(Error::Unsupported(_)) => Ok(BackupHealth::Foreign),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::BackupHealth::*;
    use super::*;

    #[test]
    fn only_good_backups_count_toward_those_that_are_kept() {
        let mut wanted = 2;
        let kept = [Unfinished, Damaged, Good, Foreign, Good, Damaged, Good, Foreign]
            .map(|condition| stays(condition, &mut wanted));
        assert_eq!(kept, [false, true, true, true, true, false, false, true]);
    }
}
