//! A disk that loses or tears what was not synced.
//!
//! A node's files are real ones, in memory where the system offers that, so the node's own file
//! code runs unchanged. Its syncs only tell this module what is safe. After a crash the directory
//! is made anew from an [`Image`] of what that crash leaves.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use tempfile::TempDir;

use crate::cluster::Durability;
use crate::persist::Syncs;

/// The content of each file, or nothing for a directory. Parents come first.
pub struct Image {
    files: Vec<(PathBuf, Option<Vec<u8>>)>,
    nodes_conf: String,
    /// Whether all of it has been read back from the disk, and so is synced.
    is_synced: bool,
}

pub struct SimulatedDisk {
    root: TempDir,
    state: Mutex<DiskState>,
}

#[derive(Default)]
struct DiskState {
    /// By inode, which the open file keeps from being used again: how much has been synced.
    lengths: BTreeMap<u64, (File, u64)>,
    /// The names in each directory as of its latest sync.
    listings: BTreeMap<PathBuf, Listing>,
    nodes_conf: String,
    synced_nodes_conf: String,
    /// It says that it has synced files, and has not.
    lies: bool,
}

type Listing = BTreeMap<PathBuf, Arc<File>>;

impl SimulatedDisk {
    pub fn new() -> SimulatedDisk {
        let root = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        SimulatedDisk { root, state: Mutex::default() }
    }

    pub fn path(&self) -> &Path {
        self.root.path()
    }

    pub fn start_lying(&self) {
        self.state().lies = true;
    }

    pub fn nodes_conf(&self) -> String {
        self.state().nodes_conf.clone()
    }

    pub fn save_nodes_conf(&self, text: &str, durability: Durability) {
        let mut state = self.state();
        state.nodes_conf = text.into();
        if durability >= Durability::PowerLoss {
            state.synced_nodes_conf = text.into();
        }
    }

    pub fn sync_nodes_conf(&self) {
        let mut state = self.state();
        state.synced_nodes_conf = state.nodes_conf.clone();
    }

    /// What is left if the process dies now: all that it has written.
    pub fn after_crash(&self) -> Image {
        let mut files = Vec::new();
        collect(self.path(), &|dir| list(dir).unwrap(), &mut |file| content(file), &mut files);
        Image { files, nodes_conf: self.nodes_conf(), is_synced: false }
    }

    /// What is left if the power fails now. Directories are all as they are, or all as they were
    /// synced. Each file has what was synced, and none, some or all of the rest.
    pub fn after_power_cut(&self, rng: &mut Rng) -> Image {
        let (state, keeps_names, mut files) = (self.state(), rng.bool(), Vec::new());
        let names = |dir: &Path| match keeps_names {
            true => list(dir).unwrap(),
            false => state.listings.get(dir).cloned().unwrap_or_default(),
        };
        let mut tear = |file: &File| {
            let mut bytes = content(file);
            let inode = file.metadata().unwrap().ino();
            let synced = state.lengths.get(&inode).map_or(0, |it| it.1 as usize).min(bytes.len());
            let kept = [synced, synced, rng.usize(synced..=bytes.len()), bytes.len()];
            bytes.truncate(kept[rng.usize(..kept.len())]);
            bytes
        };
        collect(self.path(), &names, &mut tear, &mut files);
        Image { files, nodes_conf: state.synced_nodes_conf.clone(), is_synced: true }
    }

    /// Takes back whatever has been done since `image` was taken.
    pub fn restore(&self, image: Image) {
        // The kernel outlives a process, and still has to write what that left to it.
        let was_safe = (!image.is_synced).then(|| self.safe_lengths());
        for entry in fs::read_dir(self.path()).unwrap().map(|entry| entry.unwrap().path()) {
            fs::remove_file(&entry).or_else(|_| fs::remove_dir_all(&entry)).unwrap();
        }
        let mut state = self.state();
        (state.lengths, state.listings) = Default::default();
        for (path, bytes) in &image.files {
            let Some(bytes) = bytes else {
                fs::create_dir(path).unwrap();
                continue;
            };
            fs::write(path, bytes).unwrap();
            let (file, len) = (File::open(path).unwrap(), bytes.len() as u64);
            let safe = was_safe.as_ref().and_then(|it| it.get(path)).map_or(len, |&it| len.min(it));
            state.lengths.insert(file.metadata().unwrap().ino(), (file, safe));
        }
        let directories = image.files.iter().filter(|it| it.1.is_none()).map(|it| it.0.as_path());
        for dir in directories.chain([self.path()]) {
            state.listings.insert(dir.into(), list(dir).unwrap());
        }
        state.nodes_conf = image.nodes_conf;
    }

    fn safe_lengths(&self) -> BTreeMap<PathBuf, u64> {
        let state = self.state();
        let listed = state.listings.values().flatten();
        let safe = |file: &File| state.lengths.get(&file.metadata().unwrap().ino()).map(|it| it.1);
        listed.map(|(path, file)| (path.clone(), safe(file).unwrap_or(0))).collect()
    }

    fn state(&self) -> MutexGuard<'_, DiskState> {
        self.state.lock().unwrap()
    }
}

impl Syncs for SimulatedDisk {
    fn sync_file(&self, file: &File) -> io::Result<()> {
        let (metadata, mut state) = (file.metadata()?, self.state());
        if state.lies {
            return Ok(());
        }
        match state.lengths.get_mut(&metadata.ino()) {
            Some((_, len)) => *len = metadata.len(),
            None => {
                // Opened anew, as a copy of the descriptor would keep the node's lock.
                let own = File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))?;
                state.lengths.insert(metadata.ino(), (own, metadata.len()));
            }
        }
        Ok(())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state();
        state.listings.insert(path.into(), list(path)?);
        // A file that has no name, now or as of a sync, can never be read again.
        let listed = state.listings.values().flat_map(Listing::values);
        let listed: Vec<_> = listed.map(|file| file.metadata().unwrap().ino()).collect();
        let has_name = |file: &File| file.metadata().unwrap().nlink() > 0;
        state.lengths.retain(|inode, (file, _)| listed.contains(inode) || has_name(file));
        Ok(())
    }
}

fn list(dir: &Path) -> io::Result<Listing> {
    let open = |path: PathBuf| File::open(&path).map(|file| (path, Arc::new(file)));
    fs::read_dir(dir)?.map(|entry| open(entry?.path())).collect()
}

fn collect(
    dir: &Path,
    names: &impl Fn(&Path) -> Listing,
    read: &mut impl FnMut(&File) -> Vec<u8>,
    files: &mut Vec<(PathBuf, Option<Vec<u8>>)>,
) {
    for (path, file) in names(dir) {
        if file.metadata().unwrap().is_dir() {
            files.push((path.clone(), None));
            collect(&path, names, read, files);
        } else if path.extension().is_some_and(|extension| extension == "part") {
            // A draft's name is random, and a start deletes it unread.
            files.push((path, Some(Vec::new())));
        } else {
            files.push((path, Some(read(&file))));
        }
    }
}

fn content(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn a_power_cut_keeps_what_was_synced_and_loses_or_tears_the_rest() {
    let mut seen = std::collections::BTreeSet::new();
    for seed in 0..40 {
        let disk = SimulatedDisk::new();
        let (log, unnamed) = (disk.path().join("log"), disk.path().join("unnamed"));
        let file = File::create(&log).unwrap();
        file.write_all_at(b"safe", 0).unwrap();
        disk.sync_file(&file).and_then(|()| disk.sync_directory(disk.path())).unwrap();
        file.write_all_at(b"..", 4).unwrap();
        fs::write(&unnamed, "").unwrap();
        disk.restore(disk.after_power_cut(&mut Rng::with_seed(seed)));
        seen.insert((fs::read_to_string(log).unwrap(), unnamed.exists()));
    }
    let expected = ["safe", "safe.", "safe.."].map(|it| [(it.into(), false), (it.into(), true)]);
    assert_eq!(Vec::from_iter(seen), expected.concat());
}
