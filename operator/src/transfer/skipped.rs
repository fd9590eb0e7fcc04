//! Counts the keys and commands that a transfer cannot copy, by kind.

use std::fmt;
use std::sync::{Mutex, MutexGuard};

use serde::{Deserialize, Serialize};

use super::{Error, Result};
use crate::client::error::printable;

/// Any further kinds are counted as one.
const MAX_KINDS: usize = 32;

pub struct Skipped {
    is_allowed: bool,
    found: Mutex<Vec<SkippedKind>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct SkippedKind {
    what: String,
    /// The number of keys and commands.
    count: u64,
    first_key: Option<String>,
}

impl Skipped {
    pub fn new(is_allowed: bool) -> Self {
        Self { is_allowed, found: Mutex::default() }
    }

    /// Fails unless `--leave-behind` was given.
    pub fn add(&self, what: &str, key: Option<&[u8]>) -> Result {
        let mut found = self.found();
        let is_listed = found.len() < MAX_KINDS || found.iter().any(|known| known.what == what);
        let what = if is_listed { what } else { "more besides" };
        match found.iter_mut().find(|known| known.what == what) {
            Some(known) => known.count += 1,
            None => {
                found.push(SkippedKind {
                    what: what.into(),
                    count: 1,
                    first_key: key.map(printable),
                });
            }
        }
        if self.is_allowed { Ok(()) } else { Err(refusal(&listed(&found))) }
    }

    pub fn list(&self) -> Vec<SkippedKind> {
        self.found().clone()
    }

    fn found(&self) -> MutexGuard<'_, Vec<SkippedKind>> {
        self.found.lock().expect("counting does not panic")
    }
}

pub fn refusal(what: &str) -> Error {
    Error::Unsupported(format!("cannot carry over {what}; --leave-behind goes on without"))
}

pub fn listed(skipped: &[SkippedKind]) -> String {
    skipped.iter().map(SkippedKind::to_string).collect::<Vec<_>>().join(", ")
}

/// A clause to append to a message, which is empty if nothing was skipped.
pub fn remark(skipped: &[SkippedKind]) -> String {
    if skipped.is_empty() { String::new() } else { format!("; left behind: {}", listed(skipped)) }
}

impl fmt::Display for SkippedKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.first_key, self.count - 1) {
            (None, _) => write!(f, "{}", self.what),
            (Some(key), 0) => write!(f, "{} (\"{key}\")", self.what),
            (Some(key), more) => write!(f, "{} (\"{key}\" and {more} more)", self.what),
        }
    }
}
