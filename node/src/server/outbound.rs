//! A connection to another server, for code that waits: a [`Stream`] as a reader and a writer.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use socket2::Socket;

use super::stream::{Received, Sent, Stream};
use super::tls::Security;
use crate::engine::Input;

const READ_BYTES: usize = 64 * 1024;

pub struct Outbound {
    /// A TLS session is one state for both directions, which two threads may be using.
    stream: Arc<Mutex<Stream>>,
    /// The same socket, to wait on without holding the lock.
    watched: Socket,
    input: Input,
    /// After this long without progress, a read or a write fails with [`ErrorKind::TimedOut`].
    pub read_timeout: Duration,
    pub write_timeout: Duration,
}

impl Outbound {
    /// `timeout` holds for each address that is tried, for the handshake, and from then on.
    pub fn connect(
        to: impl ToSocketAddrs,
        security: &Security,
        timeout: Duration,
    ) -> io::Result<Outbound> {
        let mut socket = Err(io::Error::other("its name has no address"));
        for address in to.to_socket_addrs()? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let socket = Socket::from(socket?);
        socket.set_tcp_nodelay(true)?;
        socket.set_nonblocking(true)?;
        let mut outbound = Outbound {
            watched: socket.try_clone()?,
            stream: Arc::new(Mutex::new(Stream::new(socket, security)?)),
            input: Vec::with_capacity(READ_BYTES).into(),
            read_timeout: timeout,
            write_timeout: timeout,
        };
        outbound.shake_hands(timeout).map_err(|error| {
            io::Error::new(error.kind(), format!("the TLS handshake has failed: {error}"))
        })?;
        Ok(outbound)
    }

    /// A second handle, for another thread to write with while this one reads.
    pub fn writer(&self) -> io::Result<Outbound> {
        let (stream, watched) = (Arc::clone(&self.stream), self.watched.try_clone()?);
        Ok(Outbound { stream, watched, input: Input::default(), ..*self })
    }

    /// Ends the connection, and any wait for it.
    pub fn shut_down(&self) {
        let _ = self.watched.shutdown(Shutdown::Both);
    }

    /// Whether the peer has neither closed the connection nor sent anything that is unread.
    pub fn is_quiet(&mut self) -> bool {
        loop {
            match self.receive() {
                Ok(Received::Full(0)) => {}
                Ok(Received::Drained(0)) => return self.input.unread().is_empty(),
                _ => return false,
            }
        }
    }

    /// The stream of a connection that has no [`Outbound::writer`], and what is unread of it.
    pub fn into_parts(self) -> (Stream, Vec<u8>) {
        let stream = Arc::into_inner(self.stream).expect("there is no second handle");
        (stream.into_inner().expect("a panic ends the process"), self.input.unread().to_vec())
    }

    fn shake_hands(&mut self, timeout: Duration) -> io::Result<()> {
        let began = Instant::now();
        while lock(&self.stream).is_handshaking() {
            let has_unsent = {
                let mut stream = lock(&self.stream);
                stream.send(&[])?;
                stream.has_unsent()
            };
            let event = if has_unsent { PollFlags::OUT } else { PollFlags::IN };
            self.wait(event, timeout.checked_sub(began.elapsed()).ok_or(ErrorKind::TimedOut)?)?;
            if self.receive()? == Received::Closed {
                return Err(io::Error::other("the peer has closed the connection"));
            }
        }
        Ok(())
    }

    fn receive(&mut self) -> io::Result<Received> {
        lock(&self.stream).receive(self.input.room())
    }

    fn wait(&self, event: PollFlags, timeout: Duration) -> io::Result<()> {
        // A time too long to express is for ever.
        match poll(&mut [PollFd::new(&self.watched, event)], timeout.try_into().ok().as_ref()) {
            Ok(0) => Err(ErrorKind::TimedOut.into()),
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

fn lock(stream: &Mutex<Stream>) -> MutexGuard<'_, Stream> {
    stream.lock().expect("a panic ends the process")
}

impl BufRead for Outbound {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.input.unread().is_empty() {
            match self.receive()? {
                Received::Drained(0) => self.wait(PollFlags::IN, self.read_timeout)?,
                Received::Closed => break,
                _ => {}
            }
        }
        Ok(self.input.unread())
    }

    fn consume(&mut self, count: usize) {
        self.input.consume(count);
    }
}

impl Read for Outbound {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl Write for Outbound {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            let (count, sent) = lock(&self.stream).send(bytes)?;
            if count > 0 || sent == Sent::All {
                return Ok(count);
            }
            self.wait(PollFlags::OUT, self.write_timeout)?;
        }
    }

    /// A write of nothing returns only once all that came before it has left.
    fn flush(&mut self) -> io::Result<()> {
        self.write(&[]).map(drop)
    }
}
