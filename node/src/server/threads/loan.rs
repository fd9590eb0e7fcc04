//! What stands in for a client's socket on the data thread, while another thread has it.

use std::{io, mem};

use super::{READ_AHEAD, ThreadCommand, Threads};
use crate::engine::READ_SIZE;
use crate::engine::clients::ClientId;
use crate::server::stream::{MAX_SEND, Received, Sent, Stream};

#[derive(Default)]
pub struct Loan {
    arrived: Vec<u8>,
    /// What comes after `arrived`, if nothing more will arrive.
    end: Option<io::Result<()>>,
    /// Bytes taken from `arrived` that the thread has not been told of.
    taken: usize,
    /// How much of the client's pending replies the thread has been given.
    handed: usize,
    /// How much of that has left.
    sent: usize,
    /// The socket has been asked for.
    recalled: bool,
    /// It has come back, and waits for the end of the turn.
    pub returned: Option<Stream>,
}

impl Loan {
    pub fn handle_received(&mut self, bytes: &[u8]) {
        self.arrived.extend_from_slice(bytes);
    }

    pub fn handle_ended(&mut self, end: io::Result<()>) {
        self.end = Some(end);
    }

    pub fn handle_sent(&mut self, count: usize) {
        self.sent += count;
    }

    /// Appends what has arrived to `buffer`, as a read would.
    pub fn receive(
        &mut self,
        id: ClientId,
        buffer: &mut Vec<u8>,
        threads: &mut Threads,
    ) -> io::Result<Received> {
        let count = self.arrived.len();
        if buffer.is_empty() && count > 0 {
            mem::swap(buffer, &mut self.arrived);
        } else {
            buffer.append(&mut self.arrived);
        }
        self.taken += count;
        if self.taken >= READ_AHEAD / 2 {
            threads.command(id, ThreadCommand::Allow(mem::take(&mut self.taken)));
        }
        match self.end {
            None => Ok(Received::Drained(count)),
            Some(_) if count > 0 => Ok(Received::Full(count)),
            Some(_) => self.end.replace(Ok(())).transpose().map(|_| Received::Closed),
        }
    }

    /// Hands over more of the client's `pending` replies.
    pub fn send(
        &mut self,
        id: ClientId,
        pending: &[u8],
        threads: &mut Threads,
    ) -> io::Result<Sent> {
        if let Some(Err(error)) = self.end.take_if(|end| end.is_err()) {
            return Err(error);
        }
        if self.recalled {
            return Ok(Sent::UntilFull);
        }
        let window = &pending[..pending.len().min(MAX_SEND)];
        if let Some(bytes @ [_, ..]) = window.get(self.handed..) {
            let draft = threads.draft_for(id);
            draft.bytes.extend_from_slice(bytes);
            draft.push(id, ThreadCommand::Send(bytes.len()));
            self.handed = window.len();
        }
        Ok(if self.handed < pending.len() { Sent::UntilFull } else { Sent::All })
    }

    /// How many of the client's pending bytes have left since the last call.
    pub fn take_sent(&mut self) -> usize {
        self.handed -= self.sent;
        mem::take(&mut self.sent)
    }

    pub fn recall(&mut self, id: ClientId, threads: &mut Threads) {
        if !mem::replace(&mut self.recalled, true) {
            threads.command(id, ThreadCommand::Return);
        }
    }

    /// Gives back all the room if nothing waits and the buffer has grown, or is `idle`.
    pub fn trim(&mut self, idle: bool) {
        if self.arrived.is_empty() && (idle || self.arrived.capacity() > 4 * READ_SIZE) {
            self.arrived = Vec::new();
        }
    }
}
