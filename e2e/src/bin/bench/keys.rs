//! The data that most rows work on: keys of 16 bytes with values of 32.

use crate::load::{self, IS_OK};
use crate::subject::Subject;

pub const VALUE: &str = "abcdefghijklmnopqrstuvwxyzABCDEF";

pub fn set(index: usize) -> String {
    format!("SET key:{index:012} {VALUE}")
}

pub fn get(index: usize) -> String {
    format!("GET key:{index:012}")
}

pub fn fill(subject: &Subject) {
    fill_with(subject, set);
}

/// Makes all the subject's keys, one with each request.
pub fn fill_with(subject: &Subject, set: impl Fn(usize) -> String) {
    load::fill(subject.server(), subject.keys, set, IS_OK);
    assert_eq!(subject.server().call("DBSIZE"), subject.keys as i64);
}

/// Numbers below `end` in no order, the same ones for every server.
pub fn at_random(end: usize) -> impl Iterator<Item = usize> {
    let mut random = fastrand::Rng::with_seed(0);
    std::iter::repeat_with(move || random.usize(..end))
}
