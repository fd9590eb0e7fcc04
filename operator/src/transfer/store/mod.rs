//! A place for backups: a folder, or a prefix in an S3 bucket. A file appears whole or not at all.

mod failure;
mod s3;
mod upload;

use std::io::{self, ErrorKind, Read};
use std::path::{self, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, iter};

use futures_util::StreamExt;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{GetResultPayload, ListResult, ObjectStore, ObjectStoreExt};
use tokio::runtime::Runtime;
use tokio::time::timeout;

pub use s3::S3Options;

use super::stop::{Stop, TICK};
use super::{Error, Result};

const READ_BYTES: usize = 256 * 1024;
/// A store that hangs must not keep a failed backup from saying so. Two of these fit in the grace
/// period of a pod.
const DELETION_TIMEOUT: Duration = Duration::from_secs(12);

/// A file or a folder, which need not exist.
#[derive(Clone)]
pub struct Place {
    store: Arc<Store>,
    path: Path,
    shown: String,
}

struct Store {
    objects: Box<dyn ObjectStore>,
    is_disk: bool,
    runtime: Runtime,
}

pub type Pieces<'a> = Box<dyn Iterator<Item = Result<Vec<u8>>> + 'a>;

impl Place {
    pub fn open(location: &str, s3: &S3Options) -> Result<Place> {
        let shown = location.trim_end_matches('/').to_owned();
        let unusable = |why: &dyn fmt::Display| Error::Usage(format!("cannot use {shown}: {why}"));
        let (objects, path, is_disk): (Box<dyn ObjectStore>, _, _) =
            match location.split_once("://") {
                Some(("s3", rest)) => {
                    let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
                    (Box::new(s3.bucket(bucket)?), Path::parse(key), false)
                }
                None if !location.is_empty() => {
                    let path = resolve(location).map_err(|error| unusable(&error))?;
                    let disk = LocalFileSystem::new().with_fsync(true);
                    (Box::new(disk), Path::from_absolute_path(path), true)
                }
                _ => return Err(Error::Usage("a location is a path or s3://BUCKET/PREFIX".into())),
            };
        let path = path.map_err(|error| unusable(&error))?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| failure::of("open", &shown, &error))?;
        Ok(Place { store: Arc::new(Store { objects, is_disk, runtime }), path, shown })
    }

    pub fn join(&self, name: &str) -> Self {
        let (path, shown) = (self.path.clone().join(name), format!("{self}/{name}"));
        Self { store: Arc::clone(&self.store), path, shown }
    }

    pub fn name(&self) -> &str {
        self.path.filename().unwrap_or_default()
    }

    /// `None` if this is not a file.
    pub fn size(&self) -> Result<Option<u64>> {
        if self.path.is_root() {
            return Ok(None);
        }
        match self.store.runtime.block_on(self.store.objects.head(&self.path)) {
            Ok(file) => Ok(Some(file.size)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(failure::of("read", &self.shown, &error)),
        }
    }

    /// For a file that is known to be small.
    pub fn read_whole(&self) -> Result<Vec<u8>> {
        let bytes = async { self.store.objects.get(&self.path).await?.bytes().await };
        self.wait("read", bytes).map(Vec::from)
    }

    pub fn read<'a>(&'a self, stop: &'a Stop) -> Result<Pieces<'a>> {
        Ok(match self.wait_or_stop("read", self.store.objects.get(&self.path), stop)?.payload {
            GetResultPayload::Stream(mut stream) => Box::new(iter::from_fn(move || {
                let next = async { stream.next().await.transpose() };
                Some(self.wait_or_stop("read", next, stop).transpose()?.map(Vec::from))
            })),
            // The file is read directly. As a stream it would come from another thread, 8 KiB at a
            // time.
            GetResultPayload::File(file, _) => Box::new(iter::from_fn(move || {
                let mut piece = Vec::with_capacity(READ_BYTES);
                match (&file).take(READ_BYTES as u64).read_to_end(&mut piece) {
                    Ok(len) => (len > 0).then(|| stop.check().map(|()| piece)),
                    Err(error) => Some(Err(failure::of("read", &self.shown, &error))),
                }
            })),
        })
    }

    pub fn write(&self, bytes: Vec<u8>) -> Result {
        self.wait("write", self.store.objects.put(&self.path, bytes.into())).map(drop)
    }

    /// The names of the folders in this one, sorted.
    pub fn folders(&self) -> Result<Vec<String>> {
        let folders = self.list()?.common_prefixes;
        let mut names: Vec<_> = folders.iter().filter_map(Path::filename).map(From::from).collect();
        names.sort();
        Ok(names)
    }

    /// Deleting a file that does not exist succeeds.
    pub fn delete_file(&self) -> Result {
        self.delete(&self.path)
    }

    pub fn delete_folder(&self) -> Result {
        if !self.store.is_disk {
            return self.list()?.objects.iter().try_for_each(|file| self.delete(&file.location));
        }
        // object_store lists neither the directory nor the temporary files of a killed backup.
        match fs::remove_dir_all(format!("/{}", self.path)) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(failure::of("delete", &self.shown, &error))
            }
            _ => Ok(()),
        }
    }

    fn delete(&self, file: &Path) -> Result {
        self.wait_for_deletion(self.store.objects.delete(file))
    }

    fn wait_for_deletion(&self, work: impl Future<Output = object_store::Result<()>>) -> Result {
        match self.store.runtime.block_on(async { timeout(DELETION_TIMEOUT, work).await }) {
            Ok(Ok(()) | Err(object_store::Error::NotFound { .. })) => Ok(()),
            Ok(Err(error)) => Err(failure::of("delete", &self.shown, &error)),
            Err(late) => Err(failure::of("delete", &self.shown, &late)),
        }
    }

    fn list(&self) -> Result<ListResult> {
        self.wait("list", self.store.objects.list_with_delimiter(Some(&self.path)))
    }

    fn wait<T>(
        &self,
        verb: &str,
        work: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        self.store.runtime.block_on(work).map_err(|error| failure::of(verb, &self.shown, &error))
    }

    fn wait_or_stop<T>(
        &self,
        verb: &str,
        work: impl Future<Output = object_store::Result<T>>,
        stop: &Stop,
    ) -> Result<T> {
        let mut work = pin!(work);
        loop {
            stop.check()?;
            let tick = async { timeout(TICK, &mut work).await.ok().transpose() };
            if let Some(done) = self.wait(verb, tick)? {
                return Ok(done);
            }
        }
    }
}

/// Makes the path absolute and removes `..`, which an object's path cannot have. Its last parts
/// need not exist.
fn resolve(location: &str) -> io::Result<PathBuf> {
    let whole = path::absolute(location)?;
    let existing = whole.ancestors().find(|start| start.exists()).unwrap_or(&whole);
    let rest = whole.components().skip(existing.components().count());
    Ok(existing.canonicalize()?.components().chain(rest).collect())
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
    }
}
