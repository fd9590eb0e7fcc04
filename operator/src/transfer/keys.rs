//! The slots of keys, and the keys that have a meaning of their own.

use std::sync::LazyLock;

use crc::{CRC_16_XMODEM, Crc};

use crate::topology::{Slot, SlotSet};

/// A target holds this key from before the first write of a restore or an import until after the
/// last. Its value says which.
pub const UNFINISHED: &[u8] = b"slotwise:unfinished";

/// What the name starts with of the key that a node keeps in a slot that is moving whole.
const MOVE_MARKER: &[u8] = b"\0slotwise:provisional\0";

static CRC16: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
static SLOTS: LazyLock<Vec<Slot>> = LazyLock::new(|| SlotSet::all().iter().collect());

/// For each slot, a number that falls in it as a hash tag.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut tags = vec![0; Slot::COUNT];
    (0..1 << 17).for_each(|tag: u32| tags[index(slot_of(tag.to_string().as_bytes()))] = tag);
    tags
});

pub fn slot_of(key: &[u8]) -> Slot {
    let after_brace = memchr::memchr(b'{', key).map(|open| &key[open + 1..]);
    let tag = after_brace.and_then(|rest| Some(&rest[..memchr::memchr(b'}', rest)?]));
    let hashed = tag.filter(|tag| !tag.is_empty()).unwrap_or(key);
    SLOTS[usize::from(CRC16.checksum(hashed)) % Slot::COUNT]
}

pub fn index(slot: Slot) -> usize {
    slot.number().into()
}

pub fn is_move_marker(key: &[u8]) -> bool {
    key.strip_prefix(MOVE_MARKER).is_some_and(|rest| rest.len() == 2)
}

/// A name in `slot` for a copy that lasts one command.
pub fn scratch(slot: Slot, number: usize) -> Vec<u8> {
    format!("{{{}}}slotwise:scratch:{number}", TAGS[index(slot)]).into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_tag_counts_and_only_if_it_is_not_empty() {
        assert_eq!(slot_of(b"foo").number(), 12182);
        assert_eq!(slot_of(b"a{foo}b{bar}").number(), 12182);
        assert_ne!(slot_of(b"{}{foo}").number(), 12182);
    }

    #[test]
    fn every_slot_has_scratch_keys() {
        assert!(SlotSet::all().iter().all(|slot| slot_of(&scratch(slot, 1)) == slot));
    }
}
