//! Why bytes could not be decoded.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    /// The bytes contradict the format. The text is a clause, such as "a set repeats a member".
    #[error("{0}")]
    Malformed(&'static str),
    /// The bytes may be valid, but hold something that this server does not support. The text names
    /// it.
    #[error("{0} is not supported")]
    Unsupported(String),
}
