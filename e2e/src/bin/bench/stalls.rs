//! The longest that a client waits while the server has much to do at once.

use std::time::{Duration, Instant};

use slotwise_e2e::{Client, PATIENCE};

use crate::keys::{self, VALUE};
use crate::load::{self, IS_INTEGER, IS_OK, Shape};
use crate::subject::Subject;
use crate::trial::{Goal, Row, Trial};

pub const TRIALS: &[Trial] = &[
    Trial::of(&[brief("Wait: longest ms while one table grows", growth)]),
    Trial::of(&[brief("Wait: longest ms while all keys expire at once", expiry)]),
    Trial::of(&[brief("Wait: longest ms while a huge hash is deleted", deletion)]),
];

const ONE_WRITER: Shape = Shape { clients: 1, pipeline: 32 };

const fn brief(name: &'static str, measure: fn(&mut Subject) -> f64) -> Row {
    Row { name, goal: Some(Goal::Within(5.0)), measure }
}

/// The keys share a hash tag, so that the node too has them all in one table.
fn growth(subject: &mut Subject) -> f64 {
    let sets = (0..subject.keys).map(|index| format!("SET {{key}}:{index:010} {VALUE}"));
    milliseconds(ONE_WRITER.run(subject.server(), ONE_WRITER.batches(sets), IS_OK))
}

/// The server is kept from looking for expired keys until all of them are.
fn expiry(subject: &mut Subject) -> f64 {
    let mut client = subject.server().client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    keys::fill_with(subject, |index| format!("SET key:{index:012} {VALUE} PX 1"));
    longest_wait(client, "DEBUG SET-ACTIVE-EXPIRE 1", |client| client.call("DBSIZE") == 0)
}

/// From the DEL until the memory has been freed.
fn deletion(subject: &mut Subject) -> f64 {
    let add = |index| format!("HSET huge field:{index} {index}");
    load::fill(subject.server(), 2 * subject.keys, add, IS_INTEGER);
    longest_wait(subject.server().client(), "DEL huge", |client| {
        client.call("INFO memory").line("lazyfree_pending_objects").expect("INFO has it") == "0"
    })
}

/// Sends the request that starts the work, and then asks without a pause whether it `is_done`.
fn longest_wait(mut client: Client, start: &str, is_done: fn(&mut Client) -> bool) -> f64 {
    let started = Instant::now();
    client.ok(start);
    let mut longest = started.elapsed();
    loop {
        let sent = Instant::now();
        let is_done = is_done(&mut client);
        longest = longest.max(sent.elapsed());
        if is_done {
            return milliseconds(longest);
        }
        assert!(started.elapsed() < PATIENCE, "the work of {start} does not end");
    }
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}
