//! A place for backups: a folder, or a prefix in an S3 bucket.

mod disk;
mod s3;

use std::fmt;
use std::sync::Arc;

pub use s3::S3Options;

use super::{Error, Result};

/// Why a store has not done something. [`Place`] adds what that was.
enum Failure {
    /// Asking again will not help.
    Refused(String),
    Unavailable(String),
}

type Outcome<T = ()> = std::result::Result<T, Failure>;
type Pieces<'a> = Box<dyn Iterator<Item = Outcome<Vec<u8>>> + 'a>;

/// Files under paths with slashes in them. A file appears whole or not at all.
trait Store: Send + Sync {
    fn size(&self, path: &str) -> Outcome<Option<u64>>;
    fn read(&self, path: &str) -> Outcome<Pieces<'_>>;
    fn write(&self, path: &str, bytes: Vec<u8>) -> Outcome;
    fn draft(&self, path: &str, expected_bytes: u64) -> Outcome<Box<dyn Draft + '_>>;
    fn folders(&self, path: &str) -> Outcome<Vec<String>>;
    /// What is not there counts as deleted, here and below.
    fn delete_file(&self, path: &str) -> Outcome;
    fn delete_folder(&self, path: &str) -> Outcome;
}

/// A file that is being written. If it is dropped before it is complete, nothing of it stays.
trait Draft {
    fn write(&mut self, bytes: &[u8]) -> Outcome;
    fn complete(&mut self) -> Outcome;
}

/// A file or a folder, which need not exist.
#[derive(Clone)]
pub struct Place {
    store: Arc<dyn Store>,
    /// With no slash at its end, and so empty for the root.
    path: String,
    shown: String,
}

pub struct Upload<'a> {
    file: &'a Place,
    draft: Box<dyn Draft + 'a>,
}

impl Place {
    pub fn open(location: &str, s3: &S3Options) -> Result<Place> {
        let shown = location.trim_end_matches('/').to_owned();
        let (store, path): (Arc<dyn Store>, _) = match location.split_once("://") {
            Some(("s3", rest)) => {
                let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                let key = key.trim_end_matches('/');
                if !key.is_empty() && key.split('/').any(|name| matches!(name, "" | "." | "..")) {
                    return Err(Error::Usage(format!("{shown} has //, . or .. in its path")));
                }
                (Arc::new(s3.bucket(bucket)?), key.to_owned())
            }
            None if !location.is_empty() => (Arc::new(disk::Disk), shown.clone()),
            _ => return Err(Error::Usage("a location is a path or s3://BUCKET/PREFIX".into())),
        };
        Ok(Place { store, path, shown })
    }

    pub fn join(&self, name: &str) -> Self {
        let (path, shown) = (format!("{}/{name}", self.path), format!("{self}/{name}"));
        Self { store: Arc::clone(&self.store), path, shown }
    }

    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    /// `None` if this is not a file.
    pub fn size(&self) -> Result<Option<u64>> {
        if self.path.is_empty() {
            return Ok(None);
        }
        self.store.size(&self.path).map_err(self.failed("read"))
    }

    /// The file, in pieces.
    pub fn read(&self) -> Result<impl Iterator<Item = Result<Vec<u8>>>> {
        let pieces = self.store.read(&self.path).map_err(self.failed("read"))?;
        Ok(pieces.map(|piece| piece.map_err(self.failed("read"))))
    }

    /// The file appears whole or not at all.
    pub fn write(&self, bytes: Vec<u8>) -> Result {
        self.store.write(&self.path, bytes).map_err(self.failed("write"))
    }

    /// As [`Place::write`], for a file of about this size that comes in pieces.
    pub fn upload(&self, expected_bytes: u64) -> Result<Upload<'_>> {
        let draft = self.store.draft(&self.path, expected_bytes).map_err(self.failed("write"))?;
        Ok(Upload { file: self, draft })
    }

    /// The names of the folders in this one, sorted.
    pub fn folders(&self) -> Result<Vec<String>> {
        let mut names = self.store.folders(&self.path).map_err(self.failed("list"))?;
        names.sort();
        names.dedup();
        Ok(names)
    }

    pub fn delete_file(&self) -> Result {
        self.store.delete_file(&self.path).map_err(self.failed("delete"))
    }

    pub fn delete_folder(&self) -> Result {
        self.store.delete_folder(&self.path).map_err(self.failed("delete"))
    }

    fn failed(&self, verb: &'static str) -> impl Fn(Failure) -> Error {
        move |failure| match failure {
            Failure::Refused(why) => Error::Refused(format!("cannot {verb} {self}: {why}")),
            Failure::Unavailable(why) => Error::Unavailable(format!("cannot {verb} {self}: {why}")),
        }
    }
}

impl Upload<'_> {
    pub fn write(&mut self, bytes: &[u8]) -> Result {
        self.draft.write(bytes).map_err(self.file.failed("write"))
    }

    pub fn complete(mut self) -> Result {
        self.draft.complete().map_err(self.file.failed("write"))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
    }
}
