//! The open end of the log.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::offsets::{self, StreamOffset};
use crate::persist::Disk;
use crate::persist::file::close_elsewhere;
use crate::task::{Task, Waker};

/// Up to this size, copying commands behind their note costs less than a second system call.
const MAX_COPIED_BYTES: usize = 16 * 1024;

pub struct Appender {
    file: Arc<File>,
    len: u64,
    /// Files that came before this one, and may have bytes that are not synced.
    earlier: Vec<Arc<File>>,
    /// The latest replication offset that this run has noted in the file.
    noted: Option<StreamOffset>,
    disk: Disk,
}

impl Appender {
    pub(super) fn at_end_of(disk: &Disk, file: File) -> io::Result<Self> {
        Ok(Self {
            len: file.metadata()?.len(),
            file: Arc::new(file),
            earlier: Vec::new(),
            disk: disk.clone(),
            noted: None,
        })
    }

    /// Writes all of `bytes` or none, so that a failed call can be repeated.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        // Should the part that was written stay, it is a torn end until the repeat overwrites it.
        self.file.write_all_at(bytes, self.len).inspect_err(|_| _ = self.file.set_len(self.len))?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Appends commands, which may be none, and notes the replication offset that they lead to.
    /// Returns by how much the file has grown. A failed call can be repeated.
    pub(crate) fn append_at(
        &mut self,
        commands: &[u8],
        to: Option<StreamOffset>,
    ) -> io::Result<u64> {
        let start = self.len;
        match to.filter(|_| !commands.is_empty() || to != self.noted) {
            Some(position) => {
                let note = offsets::note(commands.len(), position, self.noted);
                if commands.len() <= MAX_COPIED_BYTES {
                    self.append(&[note.as_bytes(), commands].concat())?;
                } else {
                    self.append(note.as_bytes())?;
                    self.append(commands).inspect_err(|_| {
                        self.len = start;
                        _ = self.file.set_len(start);
                    })?;
                }
                self.noted = to;
            }
            None if commands.is_empty() => {}
            None => {
                self.append(commands)?;
                self.noted = None;
            }
        }
        Ok(self.len - start)
    }

    /// Goes on in another file. The next sync covers this one too.
    pub fn continue_in(&mut self, next: Appender) {
        self.earlier.push(std::mem::replace(&mut self.file, next.file));
        (self.len, self.noted) = (next.len, None);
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
