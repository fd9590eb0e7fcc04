//! The account of what cannot be carried over.

use std::fmt;
use std::sync::{Mutex, MutexGuard};

use serde::{Deserialize, Serialize};

use super::error::printable;
use super::{Error, Result};

/// Any further kinds are counted as one.
const MAX_KINDS: usize = 32;

pub struct Omissions {
    are_allowed: bool,
    found: Mutex<Vec<Omission>>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Omission {
    what: String,
    /// Keys and commands.
    count: u64,
    first_key: Option<String>,
}

impl Omissions {
    pub fn new(are_allowed: bool) -> Self {
        Self { are_allowed, found: Mutex::default() }
    }

    /// Fails unless omissions are allowed.
    pub fn add(&self, what: &str, key: Option<&[u8]>) -> Result {
        let mut found = self.found();
        let is_listed = found.len() < MAX_KINDS || found.iter().any(|known| known.what == what);
        let what = if is_listed { what } else { "more besides" };
        match found.iter_mut().find(|known| known.what == what) {
            Some(known) => known.count += 1,
            None => {
                found.push(Omission { what: what.into(), count: 1, first_key: key.map(printable) });
            }
        }
        if self.are_allowed { Ok(()) } else { Err(refusal(&listed(&found))) }
    }

    pub fn list(&self) -> Vec<Omission> {
        self.found().clone()
    }

    fn found(&self) -> MutexGuard<'_, Vec<Omission>> {
        self.found.lock().expect("counting does not panic")
    }
}

pub fn refusal(what: &str) -> Error {
    Error::Unsupported(format!("cannot carry over {what}; --leave-behind goes on without"))
}

pub fn listed(omissions: &[Omission]) -> String {
    omissions.iter().map(Omission::to_string).collect::<Vec<_>>().join(", ")
}

/// The end of a sentence, or nothing if there are none.
pub fn remark(omissions: &[Omission]) -> String {
    if omissions.is_empty() {
        String::new()
    } else {
        format!("; left behind: {}", listed(omissions))
    }
}

impl fmt::Display for Omission {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.first_key, self.count - 1) {
            (None, _) => write!(f, "{}", self.what),
            (Some(key), 0) => write!(f, "{} (\"{key}\")", self.what),
            (Some(key), more) => write!(f, "{} (\"{key}\" and {more} more)", self.what),
        }
    }
}
