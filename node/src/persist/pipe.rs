//! Carries a snapshot's bytes from the thread that produces them to the data thread, which sends
//! them to replicas. It holds little, so the producer goes no faster than the replicas read.

use std::fs::File;
use std::io::{self, BufReader, Write};
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};

use super::checksum::BUFFER_LEN;
use crate::task::{Task, Waker};

const MAX_CHUNKS: usize = 16;

pub enum Flow {
    Bytes(Vec<u8>),
    /// Nothing for now. The waker is called when there is.
    Pending,
    Complete,
    /// The producer has given up.
    Broken,
}

pub struct PipeReader(Receiver<Flow>);

pub struct PipeWriter {
    sender: SyncSender<Flow>,
    waker: Waker,
}

pub fn pipe(waker: &Waker) -> (PipeWriter, PipeReader) {
    let (sender, receiver) = mpsc::sync_channel(waker.queue_len(MAX_CHUNKS));
    (PipeWriter { sender, waker: waker.clone() }, PipeReader(receiver))
}

impl PipeReader {
    pub fn of_file(file: File, waker: &Waker) -> io::Result<Self> {
        let (mut writer, reader) = pipe(waker);
        Task::spawn("send-snapshot", waker, move || {
            io::copy(&mut BufReader::with_capacity(BUFFER_LEN, file), &mut writer)?;
            writer.complete()
        })?;
        Ok(reader)
    }

    pub fn poll(&self) -> Flow {
        self.0.try_recv().unwrap_or_else(|error| match error {
            TryRecvError::Empty => Flow::Pending,
            TryRecvError::Disconnected => Flow::Broken,
        })
    }
}

impl PipeWriter {
    pub fn complete(self) -> io::Result<()> {
        self.send(Flow::Complete)
    }

    fn send(&self, flow: Flow) -> io::Result<()> {
        self.sender.send(flow).map_err(|_| io::Error::other("no replica is left to read it"))?;
        self.waker.wake();
        Ok(())
    }
}

impl Write for PipeWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(BUFFER_LEN)];
        self.send(Flow::Bytes(chunk.to_vec())).map(|()| chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
