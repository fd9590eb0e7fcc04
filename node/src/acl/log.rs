//! Recent denials, for `ACL LOG`. Repeats of one denial share an entry.

use std::collections::VecDeque;

/// A repeat joins an entry that is among this many of the newest and no older than this.
const GROUP_ENTRIES: usize = 10;
const GROUP_MS: u64 = 60_000;

/// Names are truncated to this, because anybody who can connect can try a huge user name.
const MAX_NAME_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub const ALL: [Reason; 4] = [Self::Auth, Self::Command, Self::Key, Self::Channel];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
        }
    }
}

/// Where the refused command came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Connection,
    Transaction,
    Script,
}

impl Origin {
    pub fn name(self) -> &'static str {
        match self {
            Self::Connection => "toplevel",
            Self::Transaction => "multi",
            Self::Script => "lua",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Incident {
    pub reason: Reason,
    pub origin: Origin,
    /// The command, key or channel.
    pub object: Vec<u8>,
    pub username: Vec<u8>,
}

impl Incident {
    pub fn new(reason: Reason, origin: Origin, object: &[u8], username: &[u8]) -> Self {
        let cut = |name: &[u8]| name[..name.len().min(MAX_NAME_BYTES)].to_vec();
        Self { reason, origin, object: cut(object), username: cut(username) }
    }
}

pub struct Entry {
    pub id: u64,
    pub incident: Incident,
    pub count: u64,
    /// The latest client, as `CLIENT INFO` shows it.
    pub client: String,
    pub created_ms: u64,
    pub updated_ms: u64,
}

#[derive(Default)]
pub struct Log {
    /// Newest first.
    entries: VecDeque<Entry>,
    next_id: u64,
    totals: [u64; Reason::ALL.len()],
}

impl Log {
    pub fn record(&mut self, incident: Incident, client: String, now_ms: u64, max_len: usize) {
        self.totals[incident.reason as usize] += 1;
        let repeat = self.entries.iter().take(GROUP_ENTRIES).position(|entry| {
            entry.incident == incident && entry.updated_ms.abs_diff(now_ms) <= GROUP_MS
        });
        let (id, count, created_ms) = match repeat.and_then(|index| self.entries.remove(index)) {
            Some(earlier) => (earlier.id, earlier.count + 1, earlier.created_ms),
            None => {
                self.next_id += 1;
                (self.next_id - 1, 1, now_ms)
            }
        };
        self.entries.push_front(Entry {
            id,
            incident,
            count,
            client,
            created_ms,
            updated_ms: now_ms,
        });
        self.entries.truncate(max_len);
    }

    /// Newest first.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// How many denials there have been for this reason, including those no longer in the log.
    pub fn total(&self, reason: Reason) -> u64 {
        self.totals[reason as usize]
    }

    pub fn reset_totals(&mut self) {
        self.totals = Default::default();
    }
}
