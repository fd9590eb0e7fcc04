//! Standard output, which may be a file on a full disk, or a pipe or terminal that has closed.
//! None of that keeps the nodes from being run and stopped.

use std::io;

use super::disk;

/// Text that finds this much waiting for room is dropped.
const MAX_BACKLOG_BYTES: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Output {
    backlog: Vec<u8>,
}

impl Output {
    pub(super) fn write(&mut self, text: &str) {
        if self.backlog.len() < MAX_BACKLOG_BYTES {
            self.backlog.extend(text.as_bytes());
        }
        self.flush();
    }

    pub(super) fn is_waiting_for_room(&self) -> bool {
        !self.backlog.is_empty()
    }

    pub(super) fn flush(&mut self) {
        while !self.backlog.is_empty() {
            // The buffer of `io::Stdout` would hide how much has been written.
            match rustix::io::write(io::stdout(), &self.backlog).map_err(io::Error::from) {
                Ok(written @ 1..) => drop(self.backlog.drain(..written)),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if disk::is_full(&error) => return,
                _ => self.backlog.clear(),
            }
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        self.flush();
    }
}
