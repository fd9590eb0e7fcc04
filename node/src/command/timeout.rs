//! How long a blocking command waits, and for what.

use super::Result;
use super::error::err;
use crate::number::{parse_f64, parse_i64};
use crate::store::Kind;

/// How long to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timeout {
    /// Zero is for ever.
    ms: i64,
}

impl Timeout {
    pub const NEVER: Timeout = Timeout { ms: 0 };

    pub fn from_seconds(arg: &[u8]) -> Result<Timeout> {
        let seconds =
            parse_f64(arg).ok_or_else(|| err!("timeout is not a float or out of range"))?;
        Timeout::new((seconds * 1000.0).ceil() as i64)
    }

    pub fn from_milliseconds(arg: &[u8]) -> Result<Timeout> {
        Timeout::new(
            parse_i64(arg).ok_or_else(|| err!("timeout is not an integer or out of range"))?,
        )
    }

    /// When a wait that begins at `now_ms` ends, if it does.
    pub(crate) fn deadline_ms(self, now_ms: i64) -> Option<i64> {
        // One more, as part of the present millisecond has gone.
        (self != Timeout::NEVER).then(|| now_ms.saturating_add(self.ms + 1))
    }

    fn new(ms: i64) -> Result<Timeout> {
        /// Leaves room to add the present time.
        const MAX_MS: i64 = i64::MAX - (1 << 42);
        match ms {
            ..0 => Err(err!("timeout is negative")),
            0..=MAX_MS => Ok(Timeout { ms }),
            _ => Err(err!("timeout is out of range")),
        }
    }
}

/// Which changes to a key are worth running the command again for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// Those that leave it holding this type.
    On(Kind),
    /// All, its deletion too.
    Always,
}
