//! Scenarios share the hosts and the operator, a few at a time, or have them to themselves.

use std::sync::{Condvar, Mutex};

/// More at once would only wait for the processor.
const SEATS: usize = 4;

static FREE: Mutex<usize> = Mutex::new(SEATS);
static RELEASED: Condvar = Condvar::new();

#[derive(Default)]
pub struct Turn {
    seats: usize,
}

impl Turn {
    pub fn shared() -> Self {
        Self::take(1)
    }

    pub fn alone() -> Self {
        Self::take(SEATS)
    }

    fn take(seats: usize) -> Self {
        *RELEASED.wait_while(FREE.lock().unwrap(), |free| *free < seats).unwrap() -= seats;
        Self { seats }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        *FREE.lock().unwrap() += self.seats;
        RELEASED.notify_all();
    }
}
