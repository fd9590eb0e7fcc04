//! The append-only file, in the layout of Redis 7.0.
//!
//! ```text
//! appendonlydir/appendonly.aof.manifest     lists the parts, in order
//!               appendonly.aof.4.base.rdb   the data at one instant
//!               appendonly.aof.7.incr.aof   the commands since
//! ```
//!
//! The manifest alone says what the log is, and it changes by one rename. A part is complete and
//! synced before it is listed, apart from the end of the last, and is deleted only once it is no
//! longer listed. So a crash at any point leaves a log that replays to a prefix of the writes, and
//! to all that were synced.
//!
//! Commands carry no checksum, so [`Records`] is strict about their framing. It distinguishes a
//! tail that a crash has torn, which may be truncated, from corruption, which may not.

mod appender;
mod directory;
mod manifest;
mod offsets;
mod records;

pub use appender::Appender;
pub use directory::{Directory, Increment, Standing};
pub(crate) use offsets::{StreamOffset, stream_offset};
pub use records::{Record, Records, position_note, time_note};
