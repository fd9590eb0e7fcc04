//! What MIGRATE has the server send to its target, and what comes of it.

use std::time::Duration;

/// Commands for another server, each of which is answered with one line.
pub struct MigrateRequest<'a> {
    pub host: &'a [u8],
    pub port: &'a [u8],
    /// How long the target may be silent.
    pub timeout: Duration,
    /// Must succeed on a connection before it is sent the `commands`.
    pub preparation: Vec<Vec<u8>>,
    pub commands: Vec<Vec<u8>>,
}

/// What came of a [`MigrateRequest`].
#[derive(Default)]
pub struct MigrateOutcome {
    /// Whether each command succeeded, for as many as were answered.
    pub accepted: Vec<bool>,
    /// The first error that the target answered with.
    pub refusal: Option<String>,
    /// Where the connection failed, if it did.
    pub broken: Option<MigrateStage>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MigrateStage {
    Connecting,
    Writing,
    Reading,
}
