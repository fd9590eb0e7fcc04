//! How large a collection may grow and still be one flat array.

/// Every write to a flat array may copy all of it, so this bounds it whatever the settings say.
const MAX_FLAT_BYTES: usize = 256 * 1024;

/// A flat array is walked from its start, but a list is read at both ends, so it is kept short.
const MAX_FLAT_LIST_ENTRIES: usize = 128;

/// The `*-max-listpack-*` and `set-max-intset-entries` settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlatLimits {
    pub hash_entries: usize,
    pub hash_value: usize,
    pub set_entries: usize,
    pub set_value: usize,
    pub intset_entries: usize,
    pub zset_entries: usize,
    pub zset_value: usize,
    /// A number of entries, or -1 to -5 for 4 to 64 KiB.
    pub list_size: i64,
}

impl Default for FlatLimits {
    fn default() -> Self {
        Self {
            hash_entries: 512,
            hash_value: 64,
            set_entries: 128,
            set_value: 64,
            intset_entries: 512,
            zset_entries: 128,
            zset_value: 64,
            list_size: -2,
        }
    }
}

impl FlatLimits {
    pub(in crate::store) fn fits_hash(&self, entries: usize, longest: usize, bytes: usize) -> bool {
        entries <= self.hash_entries && longest <= self.hash_value && bytes <= MAX_FLAT_BYTES
    }

    pub(in crate::store) fn fits_set(&self, entries: usize, longest: usize, bytes: usize) -> bool {
        entries <= self.set_entries && longest <= self.set_value && bytes <= MAX_FLAT_BYTES
    }

    pub(in crate::store) fn fits_intset(&self, entries: usize) -> bool {
        entries <= self.intset_entries.min(MAX_FLAT_BYTES / size_of::<i64>())
    }

    pub(in crate::store) fn fits_zset(&self, entries: usize, longest: usize, bytes: usize) -> bool {
        entries <= self.zset_entries && longest <= self.zset_value && bytes <= MAX_FLAT_BYTES
    }

    /// Takes only `list_size`, because a big list stores that setting to tell when it is small
    /// again.
    pub(in crate::store) fn fits_list(list_size: i64, entries: usize, bytes: usize) -> bool {
        entries <= MAX_FLAT_LIST_ENTRIES
            && match usize::try_from(list_size) {
                Ok(most) => entries <= most.max(1) && bytes <= 8192,
                Err(_) => bytes <= 2048 << list_size.unsigned_abs().min(5),
            }
    }
}

#[cfg(test)]
impl FlatLimits {
    /// Limits from none to generous, so that a property test meets every form and conversion.
    pub(in crate::store) fn arbitrary(rng: &mut fastrand::Rng) -> Self {
        let mut pick = || [0, 12, 128, 100_000][rng.usize(..4)];
        Self {
            hash_entries: pick(),
            hash_value: pick(),
            set_entries: pick(),
            set_value: pick(),
            intset_entries: pick(),
            zset_entries: pick(),
            zset_value: pick(),
            list_size: rng.i64(-6..6),
        }
    }
}
