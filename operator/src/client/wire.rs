//! A connection with a buffer each way, whose two directions advance independently.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncReadExt, AsyncWrite};

use super::dial::Stream;
use super::resp::frame::Scanner;
use super::resp::{Words, encode};

const READ_BYTES: usize = 16 * 1024;
/// A buffer that has grown past this size is shrunk once its contents are consumed.
const KEPT_BYTES: usize = 128 * 1024;

pub struct Wire {
    stream: Stream,
    input: Vec<u8>,
    consumed: usize,
    /// Callers may only append to this.
    pub output: Vec<u8>,
    sent: usize,
    scanner: Scanner,
    /// How much of the input the scanner has seen.
    scanned: usize,
}

impl Wire {
    pub fn new(stream: Stream) -> Self {
        let (input, output, scanner) = Default::default();
        Self { stream, input, consumed: 0, output, sent: 0, scanner, scanned: 0 }
    }

    pub fn input(&self) -> &[u8] {
        &self.input[self.consumed..]
    }

    pub fn consume(&mut self, length: usize) {
        self.consumed += length;
    }

    pub fn unsent(&self) -> usize {
        self.output.len() - self.sent
    }

    /// The memory that the buffers take. Past [`KEPT_BYTES`], their spare capacity has never been
    /// written to.
    pub fn held_bytes(&self) -> usize {
        self.input.len() + self.output.len()
    }

    /// Adds to the output, without a copy if that would be a long one.
    pub fn append(&mut self, bytes: Vec<u8>) {
        match self.output.is_empty() && bytes.len() > KEPT_BYTES {
            true => self.output = bytes,
            false => self.output.extend_from_slice(&bytes),
        }
    }

    /// Ready once all the output has gone.
    pub fn poll_send(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while self.unsent() > 0 {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.output[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                length => self.sent += length,
            }
            discard(&mut self.output, &mut self.sent);
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Ready once there is more input. The end of the stream is an error.
    pub fn poll_receive(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        discard(&mut self.input, &mut self.consumed);
        self.input.reserve(READ_BYTES);
        Poll::Ready(match ready!(pin!(self.stream.read_buf(&mut self.input)).poll(cx))? {
            0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
            _ => Ok(()),
        })
    }

    /// Sends what there is, and reads the next reply.
    pub fn poll_reply(&mut self, cx: &mut Context, max_bytes: usize) -> Poll<io::Result<Vec<u8>>> {
        _ = self.poll_send(cx)?;
        loop {
            let (length, is_whole) =
                self.scanner.scan(&self.input[self.consumed + self.scanned..])?;
            self.scanned += length;
            if is_whole {
                let reply = self.input()[..self.scanned].to_vec();
                self.consumed += std::mem::take(&mut self.scanned);
                return Poll::Ready(Ok(reply));
            }
            if self.input().len() > max_bytes {
                let why = format!("a reply is longer than {max_bytes} bytes");
                return Poll::Ready(Err(io::Error::other(why)));
            }
            ready!(self.poll_receive(cx))?;
        }
    }

    pub async fn call(&mut self, words: Words<'_>, max_bytes: usize) -> io::Result<Vec<u8>> {
        encode(words, &mut self.output);
        poll_fn(|cx| self.poll_reply(cx, max_bytes)).await
    }
}

/// Drops the consumed part of a buffer once it is the larger part, so that no byte is moved often.
fn discard(buffer: &mut Vec<u8>, done: &mut usize) {
    if *done > 0 && *done >= buffer.len() - *done {
        buffer.drain(..std::mem::take(done));
        buffer.shrink_to(KEPT_BYTES);
    }
}
