//! The file system as a store.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::iter;
use std::path::{self, PathBuf};

use super::{Draft, Failure, Outcome, Pieces, Store};

const READ_BYTES: usize = 256 * 1024;

pub struct Disk;

struct DraftFile {
    file: File,
    draft: PathBuf,
    path: PathBuf,
}

impl Store for Disk {
    fn size(&self, path: &str) -> Outcome<Option<u64>> {
        Ok(if_there(fs::metadata(path))?.filter(fs::Metadata::is_file).map(|file| file.len()))
    }

    fn read(&self, path: &str) -> Outcome<Pieces<'_>> {
        let file = File::open(path)?;
        Ok(Box::new(iter::from_fn(move || {
            let mut piece = Vec::with_capacity(READ_BYTES);
            match (&file).take(READ_BYTES as u64).read_to_end(&mut piece) {
                Ok(len) => (len > 0).then_some(Ok(piece)),
                Err(error) => Some(Err(error.into())),
            }
        })))
    }

    fn write(&self, path: &str, bytes: Vec<u8>) -> Outcome {
        let mut draft = self.draft(path, bytes.len() as u64)?;
        draft.write(&bytes)?;
        draft.complete()
    }

    fn draft(&self, path: &str, _: u64) -> Outcome<Box<dyn Draft + '_>> {
        let path = path::absolute(path)?;
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let draft = path.with_added_extension("draft");
        Ok(Box::new(DraftFile { file: File::create(&draft)?, draft, path }))
    }

    fn folders(&self, path: &str) -> Outcome<Vec<String>> {
        let mut names = Vec::new();
        for entry in if_there(fs::read_dir(format!("{path}/")))?.into_iter().flatten() {
            let entry = entry?;
            if entry.path().is_dir() {
                names.extend(entry.file_name().into_string());
            }
        }
        Ok(names)
    }

    fn delete_file(&self, path: &str) -> Outcome {
        if_there(fs::remove_file(path)).map(drop)
    }

    fn delete_folder(&self, path: &str) -> Outcome {
        if_there(fs::remove_dir_all(path)).map(drop)
    }
}

impl Draft for DraftFile {
    fn write(&mut self, bytes: &[u8]) -> Outcome {
        Ok(self.file.write_all(bytes)?)
    }

    fn complete(&mut self) -> Outcome {
        self.file.sync_all()?;
        fs::rename(&self.draft, &self.path)?;
        let mut folders = self.path.ancestors().skip(1).map(|it| File::open(it)?.sync_all());
        folders.next().transpose()?;
        // Those further up may be new too, or else closed to this user.
        folders.for_each(drop);
        Ok(())
    }
}

impl Drop for DraftFile {
    fn drop(&mut self) {
        // Once it is complete, there is nothing under this name.
        _ = fs::remove_file(&self.draft);
    }
}

fn if_there<T>(outcome: io::Result<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        use ErrorKind::{NotADirectory, PermissionDenied, ReadOnlyFilesystem, StorageFull};
        match error.kind() {
            NotADirectory | PermissionDenied | ReadOnlyFilesystem | StorageFull => {
                Self::Refused(error.to_string())
            }
            _ => Self::Unavailable(error.to_string()),
        }
    }
}
