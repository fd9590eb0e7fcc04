//! Work that would hold up the data thread, done on a thread of its own.
//!
//! Threads would keep a simulation from repeating itself. Its [`Waker`] therefore defers each task,
//! which then runs on the thread that polls it, at a moment that the simulation chooses.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::{io, thread};

/// What a deferred task may have waiting for it, as it cannot take anything until it has all.
const DEFERRED_QUEUE_LEN: usize = 256;

/// Says where tasks run, and tells the data thread that there is something to look at.
#[derive(Clone)]
pub struct Waker {
    wake: Arc<dyn Fn() + Send + Sync>,
    /// If tasks are deferred, whether one that is polled runs now.
    is_due: Option<fn() -> bool>,
}

impl Waker {
    pub fn new(wake: impl Fn() + Send + Sync + 'static) -> Self {
        Self { wake: Arc::new(wake), is_due: None }
    }

    #[cfg(test)]
    pub(crate) fn deferring(self, is_due: fn() -> bool) -> Self {
        Self { is_due: Some(is_due), ..self }
    }

    pub fn wake(&self) {
        (self.wake)();
    }

    /// The length of a queue to or from a task, where a thread would need `threaded`.
    pub(crate) fn queue_len(&self, threaded: usize) -> usize {
        if self.is_due.is_some() { DEFERRED_QUEUE_LEN } else { threaded }
    }
}

impl Default for Waker {
    /// For when nothing sleeps.
    fn default() -> Self {
        Self::new(|| {})
    }
}

/// Dropping a task does not stop it. Its result is then dropped too.
pub struct Task<T> {
    result: Receiver<T>,
    deferred: Deferred,
}

/// Work that no thread has taken.
struct Deferred {
    work: Cell<Option<Box<dyn FnOnce() + Send>>>,
    waker: Waker,
}

impl Deferred {
    fn run(&self) {
        if let Some(work) = self.work.take() {
            work();
        }
    }
}

impl Drop for Deferred {
    fn drop(&mut self) {
        self.run();
    }
}

impl<T: Send + 'static> Task<T> {
    pub fn spawn(
        name: &str,
        waker: &Waker,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Self> {
        let ((sender, result), theirs) = (mpsc::sync_channel(1), waker.clone());
        let work = move || {
            if sender.send(work()).is_ok() {
                theirs.wake();
            }
        };
        let deferred = Deferred { work: Cell::new(None), waker: waker.clone() };
        if waker.is_due.is_some() {
            deferred.work.set(Some(Box::new(work)));
            waker.wake();
        } else {
            thread::Builder::new().name(name.into()).spawn(work)?;
        }
        Ok(Self { result, deferred })
    }

    /// The result, once.
    pub fn poll(&self) -> Option<T> {
        match self.deferred.waker.is_due.map(|is_due| is_due()) {
            Some(true) => self.deferred.run(),
            Some(false) => self.deferred.waker.wake(),
            None => {}
        }
        self.result.try_recv().ok()
    }

    /// The result, unless it has been taken.
    pub fn wait(&self) -> Option<T> {
        self.deferred.run();
        self.result.recv().ok()
    }
}
