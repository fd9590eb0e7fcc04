//! RESP, as a client speaks it.
//!
//! Only `header` knows the grammar of replies. On top of it, [`frame`] finds where a reply ends
//! without copying it, which is all that the proxy needs, and [`Reply`] holds one as a value.

mod command;
mod convert;
pub(crate) mod frame;
mod header;
pub(crate) mod inline;
mod reply;

pub(crate) use command::{Cmd, Words, cmd, encode};
pub(crate) use convert::FromReply;
pub(crate) use reply::{ParseError, Reply};

pub(crate) fn number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

pub(crate) fn digits(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}
