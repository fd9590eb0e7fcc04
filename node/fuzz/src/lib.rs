//! What the fuzz targets share. docs/fuzzing.md says how to run them and what each one checks.

use std::io::{self, Read};
use std::path::PathBuf;
use std::{env, fs};

/// Writes a target's valid inputs into the directory that `FUZZ_CORPUS` names, if it is set.
/// libFuzzer reads the corpus after the target's `init` has run.
pub fn write_seeds(seeds: impl IntoIterator<Item: AsRef<[u8]>>) {
    let Some(corpus) = env::var_os("FUZZ_CORPUS").map(PathBuf::from) else { return };
    fs::create_dir_all(&corpus).unwrap();
    for (index, seed) in seeds.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).unwrap();
    }
}

/// An empty directory for a target's files. libFuzzer exits without running destructors, so each
/// run reuses the path, which is under `TMPDIR`.
pub fn scratch_directory(target: &str) -> PathBuf {
    let path = env::temp_dir().join(format!("slotwise-fuzz-{target}"));
    _ = fs::remove_dir_all(&path);
    fs::create_dir(&path).unwrap();
    path.canonicalize().unwrap()
}

/// A reader that returns at most `step` bytes from each call, as a socket may.
pub struct ShortReads<'a> {
    pub bytes: &'a [u8],
    pub step: usize,
}

impl Read for ShortReads<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(self.step);
        self.bytes.read(&mut buffer[..len])
    }
}
