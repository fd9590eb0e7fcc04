//! The numbers of the RDB format.
//!
//! ```text
//! "REDIS" <version: 4 digits> <record>... 0xff <CRC64>
//! record = <opcode> <operands> | <type> <key> <value>
//! ```

/// The version that is written.
pub const VERSION: u16 = 10;
/// The newest version whose every type is understood: that of Redis 7.2 and Valkey 8.
pub const NEWEST_KNOWN_VERSION: u16 = 11;
pub const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

/// Whose type numbers a file uses. After RDB version 11, Redis and Valkey assign different ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Common,
    Redis,
    Valkey,
}

impl Dialect {
    /// Describes a type or an opcode that this server does not support.
    pub fn name_of(self, tag: u8) -> Option<&'static str> {
        Some(match (self, tag) {
            (Self::Redis, 22..=25) | (Self::Valkey, 22) => "a hash with expiring fields",
            (Self::Redis, 26 | 27) => "a stream in the format of Redis 8.6 or later",
            (Self::Redis, 28) => "an array",
            (Self::Redis, 29..=32 | 242) => "a hash with a template",
            (Self::Redis, 34 | 35) => "a set with expiring members",
            (Self::Redis, 243) => "a module's metadata on a key",
            (Self::Valkey, 23) => "a path hash",
            (Self::Valkey, 243) => "a slot import that is under way",
            _ => return None,
        })
    }
}

pub mod opcode {
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const PRERELEASE_FUNCTION: u8 = 246;
    pub const MODULE_DATA: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DB_SIZES: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// The types of value, each in its encodings.
pub mod tag {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const PRERELEASE_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
}

/// The aux fields that say where in a replication stream the data was taken.
pub mod aux {
    pub const REPLICATION_ID: &[u8] = b"repl-id";
    pub const REPLICATION_OFFSET: &[u8] = b"repl-offset";
    pub const REPLICATION_DB: &[u8] = b"repl-stream-db";
}
