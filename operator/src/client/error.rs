//! Failures, sorted by what the caller can do about them.

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The arguments or the environment are wrong.
    #[error("{0}")]
    Usage(String),
    /// A node or the store cannot be reached, or broke off.
    #[error("{0}")]
    Unavailable(String),
    /// Slots or roles are changing.
    #[error("{0}")]
    Unsettled(String),
    /// A backup is missing, partial or corrupt.
    #[error("{0}")]
    Damaged(String),
    /// The target holds data.
    #[error("{0}")]
    Occupied(String),
    /// Some of the data cannot be carried over.
    #[error("{0}")]
    Unsupported(String),
    /// A node or the store refused: a wrong password, a missing permission, too little memory.
    #[error("{0}")]
    Refused(String),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// The reason in a machine-readable result, and the exit code.
    pub fn class(&self) -> (&'static str, u8) {
        match self {
            Self::Usage(_) => ("Usage", 2),
            Self::Unavailable(_) => ("Unavailable", 3),
            Self::Unsettled(_) => ("Unsettled", 4),
            Self::Damaged(_) => ("Damaged", 5),
            Self::Occupied(_) => ("Occupied", 6),
            Self::Unsupported(_) => ("Unsupported", 7),
            Self::Refused(_) => ("Refused", 8),
            Self::Interrupted => ("Interrupted", 130),
        }
    }

    /// Whether the same command may succeed later with nothing changed by the user.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Unsettled(_) | Self::Interrupted)
    }

    /// Names the file or node whose data is at fault.
    pub fn within(self, origin: &str) -> Self {
        match self {
            Self::Damaged(why) => Self::Damaged(format!("{origin} is damaged: {why}")),
            Self::Unsupported(why) => Self::Unsupported(format!("{origin}: {why}")),
            other => other,
        }
    }
}

/// Shortens and escapes untrusted bytes, so that they are safe to print on a terminal.
pub fn printable(bytes: &[u8]) -> String {
    const MAX_BYTES: usize = 200;
    let shown = bytes[..bytes.len().min(MAX_BYTES)].escape_ascii().to_string().replace("\\'", "'");
    if bytes.len() > MAX_BYTES { shown + "..." } else { shown }
}
