//! The cursor of a SCAN of the whole cluster.
//!
//! It holds one node's cursor, which master that is, and a mark of the layout. A node's cursor means
//! nothing on another, and keys may have moved to a master that is already done. So under another
//! layout the scan starts over, which SCAN allows: it may give a key twice, but must miss none.

const SHARD_BITS: u32 = 10;
const MARK_BITS: u32 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cursor {
    pub shard: usize,
    pub within: u64,
}

impl Cursor {
    pub fn read(cursor: u64, fingerprint: u64, shards: usize) -> Self {
        let shard = (cursor >> MARK_BITS) as usize % (1 << SHARD_BITS);
        let is_current = cursor % (1 << MARK_BITS) == mark(fingerprint) && shard < shards;
        if is_current {
            Self { shard, within: cursor >> (SHARD_BITS + MARK_BITS) }
        } else {
            Self::default()
        }
    }

    /// The result is never zero. Returns `None` if the node's cursor is too large.
    pub fn write(self, fingerprint: u64) -> Option<u64> {
        let high = self.within.checked_mul(1 << (SHARD_BITS + MARK_BITS))?;
        Some(high | (self.shard as u64) << MARK_BITS | mark(fingerprint))
    }
}

fn mark(fingerprint: u64) -> u64 {
    1 + fingerprint % ((1 << MARK_BITS) - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_holds_under_its_own_layout_and_starts_over_under_another() {
        let cursor = Cursor { shard: 499, within: 1 << 40 };
        let written = cursor.write(7).unwrap();
        assert_eq!(Cursor::read(written, 7, 500), cursor);
        assert_eq!(Cursor::read(written, 8, 500), Cursor::default());
        assert_ne!(Cursor::default().write(0), Some(0));
        assert_eq!(Cursor { shard: 0, within: 1 << 44 }.write(7), None);
    }
}
