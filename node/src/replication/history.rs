//! Which data this server holds, named by a stream of writes and a distance along it.

use std::fmt;

use super::backlog::Backlog;
use crate::number::parse_i64;

/// Names one stream of writes. Every master that starts writing takes a new one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReplicationId([u8; 40]);

impl ReplicationId {
    /// What INFO shows in place of a missing ID.
    pub const NONE: Self = Self([b'0'; 40]);

    pub fn random() -> Self {
        let mut bytes = [0; 40];
        getrandom::fill(&mut bytes).expect("the system provides randomness");
        Self(bytes.map(|byte| b"0123456789abcdef"[usize::from(byte & 0xf)]))
    }

    pub(super) fn drawn(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| rng.digit(16) as u8))
    }

    pub fn to_bytes(self) -> [u8; 40] {
        self.0
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let bytes: [u8; 40] = text.try_into().ok()?;
        bytes.iter().all(u8::is_ascii_hexdigit).then(|| Self(bytes.map(|b| b.to_ascii_lowercase())))
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for ReplicationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Two servers at one position hold the same data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicationPosition {
    pub id: ReplicationId,
    /// How many bytes of the stream have been applied.
    pub offset: u64,
}

impl ReplicationPosition {
    pub fn parse(id: &[u8], offset: &[u8]) -> Option<Self> {
        Some(Self { id: ReplicationId::parse(id)?, offset: parse_i64(offset)?.try_into().ok()? })
    }

    /// From the arguments of PSYNC, which count the first byte that is wanted, from one.
    pub fn parse_wanted(id: &[u8], next_byte: &[u8]) -> Option<Self> {
        let Self { id, offset } = Self::parse(id, next_byte)?;
        Some(Self { id, offset: offset.checked_sub(1)? })
    }
}

pub struct ReplicationHistory {
    position: ReplicationPosition,
    /// The stream that the present one branched from, and where.
    parent: Option<ReplicationPosition>,
    /// Without one, writes are not recorded and `position` describes nothing. The ID is then one
    /// that no other server has been told.
    backlog: Option<Backlog>,
}

impl ReplicationHistory {
    /// A history that nobody shares, and that does not record writes yet.
    pub fn unrecorded(offset: u64) -> Self {
        Self::unrecorded_as(ReplicationId::random(), offset)
    }

    pub(super) fn unrecorded_as(id: ReplicationId, offset: u64) -> Self {
        let position = ReplicationPosition { id, offset };
        Self { position, parent: None, backlog: None }
    }

    /// The history of data that was loaded from a snapshot taken at `position`.
    pub fn starting_at(position: ReplicationPosition) -> Self {
        Self { position, parent: None, backlog: Some(Backlog::starting_at(position.offset)) }
    }

    pub fn position(&self) -> ReplicationPosition {
        self.position
    }

    /// The position, if it describes the data.
    pub fn recorded_position(&self) -> Option<ReplicationPosition> {
        self.backlog.as_ref().map(|_| self.position)
    }

    pub fn parent(&self) -> Option<ReplicationPosition> {
        self.parent
    }

    pub fn backlog(&self) -> Option<&Backlog> {
        self.backlog.as_ref()
    }

    pub fn start_recording(&mut self) {
        self.backlog.get_or_insert_with(|| Backlog::starting_at(self.position.offset));
    }

    pub fn append(&mut self, bytes: &[u8]) {
        if let Some(backlog) = &mut self.backlog {
            backlog.append(bytes);
            self.position.offset += bytes.len() as u64;
        }
    }

    /// Goes on under another ID. Those who followed the old one can continue up to here.
    pub fn branch(&mut self, id: ReplicationId) {
        self.parent = self.recorded_position();
        self.position.id = id;
    }

    /// Whether the backlog alone can bring a replica from `position` to the present.
    pub fn can_continue_from(&self, position: ReplicationPosition) -> bool {
        let leads_to =
            |end: ReplicationPosition| position.id == end.id && position.offset <= end.offset;
        self.backlog.as_ref().is_some_and(|backlog| backlog.start() <= position.offset)
            && (leads_to(self.position) || self.parent.is_some_and(leads_to))
    }

    pub fn trim_to(&mut self, offset: u64) {
        if let Some(backlog) = &mut self.backlog {
            backlog.trim_to(offset);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_of_the_old_master_continues_only_from_before_the_branch() {
        let (old, new) = (ReplicationId::random(), ReplicationId::random());
        let mut history =
            ReplicationHistory::starting_at(ReplicationPosition { id: old, offset: 10 });
        history.append(b"12345");
        history.branch(new);
        history.append(b"678");
        let continues = |id, offset| history.can_continue_from(ReplicationPosition { id, offset });
        assert_eq!([9, 10, 15, 16].map(|at| continues(old, at)), [false, true, true, false]);
        assert_eq!([18, 19].map(|at| continues(new, at)), [true, false]);
        assert!(!continues(ReplicationId::random(), 15));
    }

    #[test]
    fn nobody_continues_from_a_history_that_missed_writes() {
        let mut history = ReplicationHistory::unrecorded(0);
        history.append(b"lost");
        assert_eq!(history.recorded_position(), None);
        assert!(!history.can_continue_from(history.position()));
    }

    #[test]
    fn psync_counts_from_one() {
        let id = "a".repeat(40);
        let wanted = |next: &str| ReplicationPosition::parse_wanted(id.as_bytes(), next.as_bytes());
        assert_eq!(wanted("1").map(|position| position.offset), Some(0));
        assert_eq!(
            [wanted("0"), wanted("-1"), ReplicationPosition::parse_wanted(b"?", b"1")],
            [None; 3]
        );
    }
}
