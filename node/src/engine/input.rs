//! Bytes that have been received and not yet executed.

/// The least room that a buffer is given for a read.
pub const READ_SIZE: usize = 16 * 1024;

#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    /// How much of `bytes` has been consumed.
    start: usize,
    /// How much has been consumed since the connection opened.
    position: u64,
}

impl From<Vec<u8>> for Input {
    fn from(bytes: Vec<u8>) -> Input {
        Input { bytes, ..Input::default() }
    }
}

impl Input {
    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// The offset of the first unread byte in all that the peer has sent.
    #[inline]
    pub fn position(&self) -> u64 {
        self.position
    }

    #[inline]
    pub fn consume(&mut self, count: usize) {
        self.start += count;
        self.position += count as u64;
    }

    /// The buffer, for a read to append to.
    #[inline]
    pub fn room(&mut self) -> &mut Vec<u8> {
        // Moving the rest only once it is the smaller part keeps the cost per byte constant.
        if self.start >= self.unread().len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        &mut self.bytes
    }

    /// Gives back all the room if nothing is unread and the buffer has grown, or is `idle`.
    pub fn trim(&mut self, idle: bool) {
        if self.unread().is_empty() && (idle || self.bytes.capacity() > 4 * READ_SIZE) {
            (self.bytes, self.start) = (Vec::new(), 0);
        }
    }
}
