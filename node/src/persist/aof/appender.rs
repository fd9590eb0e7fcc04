//! The open end of the log.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::persist::Disk;
use crate::persist::file::close_elsewhere;
use crate::task::{Task, Waker};

pub struct Appender {
    file: Arc<File>,
    len: u64,
    /// Files that came before this one, and may have bytes that are not synced.
    earlier: Vec<Arc<File>>,
    disk: Disk,
}

impl Appender {
    pub(super) fn at_end_of(disk: &Disk, file: File) -> io::Result<Self> {
        Ok(Self {
            len: file.metadata()?.len(),
            file: Arc::new(file),
            earlier: Vec::new(),
            disk: disk.clone(),
        })
    }

    /// Writes all of `bytes` or none, so that a failed call can be repeated.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        // Should the part that was written stay, it is a torn end until the repeat overwrites it.
        self.file.write_all_at(bytes, self.len).inspect_err(|_| _ = self.file.set_len(self.len))?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Goes on in another file. The next sync covers this one too.
    pub fn continue_in(&mut self, next: Appender) {
        self.earlier.push(std::mem::replace(&mut self.file, next.file));
        self.len = next.len;
    }

    pub fn has_unsynced_predecessor(&self) -> bool {
        !self.earlier.is_empty()
    }

    /// The files before the present one are no longer part of the log.
    pub fn forget_earlier(&mut self) {
        close_elsewhere(std::mem::take(&mut self.earlier));
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.earlier.drain(..).try_for_each(|file| self.disk.sync_data(&file))?;
        self.disk.sync_data(&self.file)
    }

    pub fn sync_in_background(&mut self, waker: &Waker) -> io::Result<Task<io::Result<()>>> {
        let files: Vec<_> = self.earlier.iter().chain([&self.file]).cloned().collect();
        let disk = self.disk.clone();
        Task::spawn("sync-log", waker, move || files.iter().try_for_each(|it| disk.sync_data(it)))
            .inspect(|_| self.earlier.clear())
    }
}
