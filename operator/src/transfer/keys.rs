//! Keys that Slotwise reserves as markers.

use std::sync::LazyLock;

use crate::model::topology::Slot;

/// A target holds this key from before the first write of a restore or an import until after the
/// last. Its value says which.
pub const UNFINISHED: &[u8] = b"slotwise:unfinished";

/// The prefix of the key that a node keeps in a slot during a whole-slot migration.
const MOVE_MARKER: &[u8] = b"\0slotwise:provisional\0";

/// For each slot, a number that falls in it as a hash tag.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let mut tags = vec![0; Slot::COUNT];
    (0..1 << 17).for_each(|tag: u32| tags[Slot::of(tag.to_string().as_bytes()).index()] = tag);
    tags
});

pub fn is_move_marker(key: &[u8]) -> bool {
    key.strip_prefix(MOVE_MARKER).is_some_and(|rest| rest.len() == 2)
}

/// A key name in `slot`, for a temporary copy that lasts for one command.
pub fn scratch(slot: Slot, number: usize) -> Vec<u8> {
    format!("{{{}}}slotwise:scratch:{number}", TAGS[slot.index()]).into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::topology::SlotSet;

    #[test]
    fn only_the_first_tag_counts_and_only_if_it_is_not_empty() {
        assert_eq!(Slot::of(b"foo").number(), 12182);
        assert_eq!(Slot::of(b"a{foo}b{bar}").number(), 12182);
        assert_ne!(Slot::of(b"{}{foo}").number(), 12182);
    }

    #[test]
    fn every_slot_has_scratch_keys() {
        assert!(SlotSet::all().iter().all(|slot| Slot::of(&scratch(slot, 1)) == slot));
    }
}
