//! Lazy freeing: big values are freed on a background thread, so that deleting one takes no longer
//! than deleting a small one.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, mpsc};
use std::thread;

use super::stream::Group;
use super::table::Table;
use super::{Db, Entry, ValueRef};

/// Up to these sizes, freeing a value here costs less than sending it to the thread.
const MAX_INLINE_ELEMENTS: usize = 128;
const MAX_INLINE_STRING: usize = 8 << 20;

static PENDING: AtomicUsize = AtomicUsize::new(0);
static FREED: AtomicUsize = AtomicUsize::new(0);

/// Something to drop, and how many keys it stands for.
type Garbage = (Box<dyn Send>, usize);

static QUEUE: LazyLock<mpsc::Sender<Garbage>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::channel::<Garbage>();
    let free = move || {
        for (garbage, keys) in receiver {
            drop(garbage);
            FREED.fetch_add(keys, Relaxed);
            PENDING.fetch_sub(keys, Relaxed);
        }
    };
    thread::Builder::new().name("reclaim".into()).spawn(free).expect("a thread can be started");
    sender
});

/// How many keys wait to be freed.
pub fn pending() -> usize {
    PENDING.load(Relaxed)
}

/// How many keys the thread has freed.
pub fn freed() -> usize {
    FREED.load(Relaxed)
}

pub fn reset_freed() {
    FREED.store(0, Relaxed);
}

#[inline]
pub fn release(entry: Entry) {
    let big = match entry.value() {
        ValueRef::String(string) => string.len() > MAX_INLINE_STRING,
        ValueRef::Stream(stream) => stream.len() + stream.group_parts() > MAX_INLINE_ELEMENTS,
        collection => collection.elements() > MAX_INLINE_ELEMENTS,
    };
    if big {
        send(Box::new(entry), 1);
    }
}

pub fn release_group(group: Group) {
    if group.parts() > MAX_INLINE_ELEMENTS {
        send(Box::new(group), 0);
    }
}

pub fn release_db(db: Db) {
    if !db.is_empty() {
        let keys = db.len();
        send(Box::new(db), keys);
    }
}

pub(super) fn release_table(table: Table<Entry>) {
    let keys = table.len();
    send(Box::new(table), keys);
}

/// Frees temporary data in the background. It does not count as a freed key.
pub(crate) fn release_scratch(scratch: impl Send + 'static) {
    send(Box::new(scratch), 0);
}

fn send(garbage: Box<dyn Send>, keys: usize) {
    PENDING.fetch_add(keys, Relaxed);
    QUEUE.send((garbage, keys)).expect("the thread runs as long as the process");
}
