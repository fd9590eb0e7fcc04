//! Bounds the memory that the proxy holds for all its clients together.
//!
//! Each client's buffers are charged to its [`ClientMemory`]. When the total passes the limit, the
//! client that holds the most is evicted. That is seldom the one whose bytes came last, so a few
//! clients with large buffers do not harm the others.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};

use tokio::sync::oneshot;

use super::InUseCount;
use crate::model::units::bytes;

pub struct MemoryBudget {
    pub limit: usize,
    total: Cell<usize>,
    evictions: Cell<u64>,
    /// Counts the evicted clients that have not freed their memory yet.
    leaving: InUseCount,
    /// By client ID.
    clients: RefCell<BTreeMap<u64, Weak<ClientMemory>>>,
}

pub struct ClientMemory {
    memory_budget: Rc<MemoryBudget>,
    id: u64,
    /// The most that one request, or one reply, may take.
    pub max_bytes: usize,
    /// The sum of the client's charges. `None` once it is evicted, as they are about to be dropped.
    held: Cell<Option<usize>>,
    notice: Cell<Option<oneshot::Sender<InUseCount>>>,
}

/// Bytes that count against a client until this is dropped.
pub struct Charge {
    pub memory: Rc<ClientMemory>,
    bytes: Cell<usize>,
}

impl MemoryBudget {
    pub fn new(limit: usize) -> Rc<Self> {
        let (total, evictions, leaving, clients) = Default::default();
        Rc::new(Self { limit, total, evictions, leaving, clients })
    }

    pub fn total(&self) -> usize {
        self.total.get()
    }

    pub fn evictions(&self) -> u64 {
        self.evictions.get()
    }

    /// The receiver is ready once the client is evicted, which must then drop what it holds.
    pub fn open(
        self: &Rc<Self>,
        id: u64,
        max_bytes: usize,
    ) -> (Rc<ClientMemory>, oneshot::Receiver<InUseCount>) {
        let (notice, eviction) = oneshot::channel();
        let (held, notice) = (Cell::new(Some(0)), Cell::new(Some(notice)));
        let memory =
            Rc::new(ClientMemory { memory_budget: self.clone(), id, max_bytes, held, notice });
        self.clients.borrow_mut().insert(id, Rc::downgrade(&memory));
        (memory, eviction)
    }

    /// An evicted client's memory is free only once its task has run. Other clients wait here until
    /// then, or each of them could use the same room.
    pub fn poll_settled(&self, cx: &Context) -> Poll<()> {
        if self.leaving.count() == 0 {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Evicting one client is enough, since the largest holds at least what has just been added.
    #[cold]
    fn evict_largest(&self) {
        let clients = self.clients.borrow();
        let largest = clients.values().filter_map(Weak::upgrade).max_by_key(|it| it.held.get());
        let largest = largest.expect("the total is charged to someone");
        let held = largest.held.take().unwrap_or_default();
        self.total.update(|total| total - held);
        self.evictions.update(|count| count + 1);
        largest.notice.take().map(|notice| notice.send(self.leaving.clone()));
        tracing::warn!(
            "closing client {}, which holds {}: all clients together may hold {}",
            largest.id,
            bytes(held as u64),
            bytes(self.limit as u64),
        );
    }
}

impl ClientMemory {
    pub fn charge(self: &Rc<Self>) -> Charge {
        Charge { memory: self.clone(), bytes: Cell::new(0) }
    }

    pub fn is_evicted(&self) -> bool {
        self.held.get().is_none()
    }
}

impl Drop for ClientMemory {
    fn drop(&mut self) {
        self.memory_budget.clients.borrow_mut().remove(&self.id);
    }
}

impl Charge {
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    /// This may evict any client, including the one that is charged.
    pub fn set(&self, bytes: usize) {
        let (before, ClientMemory { memory_budget, held, .. }) =
            (self.bytes.replace(bytes), &*self.memory);
        let Some(sum) = held.get() else { return };
        held.set(Some(sum - before + bytes));
        memory_budget.total.update(|total| total - before + bytes);
        if memory_budget.total() > memory_budget.limit {
            memory_budget.evict_largest();
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[test]
    fn the_client_that_holds_the_most_is_evicted_and_not_the_last_to_ask() {
        let memory_budget = MemoryBudget::new(100);
        let [(greedy, mut notice), (modest, mut silence)] =
            [1, 2].map(|id| memory_budget.open(id, 50));
        let charges = [(&greedy, 30), (&greedy, 30), (&modest, 40)].map(|(memory, bytes)| {
            let charge = memory.charge();
            charge.set(bytes);
            charge
        });
        assert_eq!((memory_budget.total(), memory_budget.evictions()), (100, 0));

        charges[2].set(41);
        let is_settled =
            || memory_budget.poll_settled(&Context::from_waker(Waker::noop())).is_ready();
        assert!(greedy.is_evicted() && !is_settled());
        assert!(notice.try_recv().is_ok());
        assert!(is_settled());
        assert!(!modest.is_evicted() && silence.try_recv().is_err());
        charges[0].set(1000);
        assert_eq!((memory_budget.total(), memory_budget.evictions()), (41, 1));

        drop((charges, greedy, modest));
        assert_eq!((memory_budget.total(), memory_budget.clients.borrow().len()), (0, 0));
    }
}
