//! Messages between two threads, a batch at a time.

use std::mem;
use std::sync::{Mutex, MutexGuard};

use crate::engine::clients::ClientId;
use crate::task::Waker;

/// Room for bytes that a batch keeps between uses.
const KEPT_BYTES: usize = 256 * 1024;

/// Messages about clients. Those that carry bytes give a length, and the bytes of all lie end to end.
pub struct Mail<T> {
    pub messages: Vec<(ClientId, T)>,
    pub bytes: Vec<u8>,
}

impl<T> Default for Mail<T> {
    fn default() -> Self {
        Mail { messages: Vec::new(), bytes: Vec::new() }
    }
}

impl<T> Mail<T> {
    pub fn push(&mut self, id: ClientId, message: T) {
        self.messages.push((id, message));
    }

    /// Hands over each message, and the bytes from which it has to split its own.
    pub fn open(&mut self, mut handle: impl FnMut(ClientId, T, &mut &[u8])) {
        let mut rest = &self.bytes[..];
        self.messages.drain(..).for_each(|(id, message)| handle(id, message, &mut rest));
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
    }
}

/// The bytes of the message that is being handled.
pub fn enclosed<'a>(rest: &mut &'a [u8], len: usize) -> &'a [u8] {
    rest.split_off(..len).expect("a message is posted with its bytes")
}

/// Batches are swapped in and out, so their room goes round and none is allocated.
pub struct Mailbox<T> {
    waiting: Mutex<Mail<T>>,
    recipient: Waker,
}

impl<T> Mailbox<T> {
    pub fn new(recipient: Waker) -> Self {
        Mailbox { waiting: Mutex::default(), recipient }
    }

    /// Leaves `mail` empty.
    pub fn post(&self, mail: &mut Mail<T>) {
        if mail.messages.is_empty() {
            return;
        }
        let mut waiting = self.lock();
        if waiting.messages.is_empty() {
            mem::swap(&mut *waiting, mail);
            drop(waiting);
            self.wake();
        } else {
            // The recipient has been woken for what waits, and has yet to look.
            waiting.messages.append(&mut mail.messages);
            waiting.bytes.append(&mut mail.bytes);
            mail.bytes.shrink_to(KEPT_BYTES);
        }
    }

    /// Fills `mail`, which is empty.
    pub fn collect(&self, mail: &mut Mail<T>) {
        mem::swap(&mut *self.lock(), mail);
    }

    pub fn wake(&self) {
        self.recipient.wake();
    }

    fn lock(&self) -> MutexGuard<'_, Mail<T>> {
        self.waiting.lock().expect("a panic ends the process")
    }
}
