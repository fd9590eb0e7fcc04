//! A connected socket that never blocks.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::io::Errno;
use socket2::Socket;

/// The least room that a buffer is given for a read.
pub const READ_SIZE: usize = 16 * 1024;

/// What one peer is sent in one turn, so that a fast reader of a huge reply leaves time for others.
pub const MAX_SEND: usize = 1 << 20;

pub struct Stream {
    socket: Socket,
}

/// What a read found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Received {
    /// This many bytes, and more may be waiting.
    Full(usize),
    /// This many bytes, perhaps none, were all there was.
    Drained(usize),
    Closed,
}

/// How a send ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sent {
    All,
    /// The poll will say when the socket takes more.
    UntilFull,
    /// The socket would take more now.
    ForThisTurn,
}

impl Stream {
    pub fn new(socket: Socket) -> Stream {
        Stream { socket }
    }

    pub fn socket(&self) -> &Socket {
        &self.socket
    }

    pub fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        registry.register(&mut SourceFd(&self.socket.as_raw_fd()), token, interest)
    }

    pub fn deregister(&self, registry: &Registry) {
        if let Err(error) = registry.deregister(&mut SourceFd(&self.socket.as_raw_fd())) {
            tracing::debug!("Cannot stop polling a socket: {error}");
        }
    }

    /// Reads once, and appends to `buffer`, which grows only as bytes arrive to fill it.
    #[inline]
    pub fn receive(&mut self, buffer: &mut Vec<u8>) -> io::Result<Received> {
        if buffer.capacity() - buffer.len() < READ_SIZE / 2 {
            buffer.reserve(READ_SIZE);
        }
        match rustix::io::read(&self.socket, rustix::buffer::spare_capacity(buffer)) {
            Ok(0) => Ok(Received::Closed),
            Ok(count) if buffer.len() == buffer.capacity() => Ok(Received::Full(count)),
            Ok(count) => Ok(Received::Drained(count)),
            Err(Errno::AGAIN) => Ok(Received::Drained(0)),
            Err(Errno::INTR) => Ok(Received::Full(0)),
            Err(error) => Err(error.into()),
        }
    }

    /// Sends the start of `bytes`, and says how much that was.
    #[inline]
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<(usize, Sent)> {
        let offered = &bytes[..bytes.len().min(MAX_SEND)];
        if offered.is_empty() {
            return Ok((0, Sent::All));
        }
        match self.socket.send(offered) {
            Ok(count) if count == bytes.len() => Ok((count, Sent::All)),
            Ok(count) if count < offered.len() => Ok((count, Sent::UntilFull)),
            Ok(count) => Ok((count, Sent::ForThisTurn)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok((0, Sent::UntilFull)),
            Err(error) if error.kind() == ErrorKind::Interrupted => Ok((0, Sent::ForThisTurn)),
            Err(error) => Err(error),
        }
    }
}
