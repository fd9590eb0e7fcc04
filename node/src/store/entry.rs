//! A key, its value and its expiry in one allocation behind one thin pointer.
//!
//! ```text
//! short string:   Header | key | string | expiry?
//! anything else:  Header | Value | key | expiry?
//! ```
//!
//! A 16-byte key with a 32-byte string and an expiry takes 64 bytes.
#![allow(unsafe_code, reason = "the layout varies from one entry to the next")]

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::{fmt, slice};

use super::access::AccessStamp;
use super::prefetch::prefetch;
use super::table::Item;
use super::value::{Value, ValueRef};

/// The entry holds a [`Value`], not an inline string.
const OBJECT: u8 = 1;
/// The entry ends with an expiry.
const VOLATILE: u8 = 2;
/// See [`Entry::mark`].
const MARK: u8 = 4;

const EXPIRY_SIZE: usize = size_of::<i64>();

#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Header {
    flags: u8,
    access: [u8; 3],
    /// With [`OBJECT`], the length of the key. Otherwise the low half is the length of the key, and
    /// the high half is the length of the string.
    lengths: u32,
}

const _: () = assert!(align_of::<Value>() <= align_of::<Header>());

impl Header {
    #[inline]
    fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The offsets at which the key starts, the key ends, and the string after it ends.
    #[inline]
    fn offsets(self) -> [usize; 3] {
        let lengths = self.lengths as usize;
        let (start, key, string) = if self.has(OBJECT) {
            (size_of::<Header>() + size_of::<Value>(), lengths, 0)
        } else {
            (size_of::<Header>(), lengths & 0xffff, lengths >> 16)
        };
        [start, start + key, start + key + string]
    }

    #[inline]
    fn layout(self) -> Layout {
        let size = self.offsets()[2] + if self.has(VOLATILE) { EXPIRY_SIZE } else { 0 };
        Layout::from_size_align(size, align_of::<Header>()).expect("a key is under 4 GiB")
    }
}

/// Invariant: the pointer owns an allocation of `Header::layout`, every part of it initialised.
pub struct Entry(NonNull<Header>);

// SAFETY: an entry owns its bytes and its `Value` as a `Box` would, and `Value` is `Send`.
unsafe impl Send for Entry where Value: Send {}
// SAFETY: nothing is changed through `&Entry`, and `Value` is `Sync`.
unsafe impl Sync for Entry where Value: Sync {}

impl Entry {
    /// The longest key there can be.
    pub const MAX_KEY_LEN: usize = u32::MAX as usize;

    #[inline]
    pub fn string(key: &[u8], string: &[u8], expires_at_ms: Option<i64>) -> Entry {
        match (u16::try_from(key.len()), u16::try_from(string.len())) {
            (Ok(key_len), Ok(string_len)) => {
                let lengths = u32::from(key_len) | u32::from(string_len) << 16;
                Entry::build(lengths, None, key, string, expires_at_ms)
            }
            _ => Entry::new(key, string.to_vec(), expires_at_ms),
        }
    }

    /// Panics if the key is longer than [`Entry::MAX_KEY_LEN`].
    pub fn new(key: &[u8], value: impl Into<Value>, expires_at_ms: Option<i64>) -> Entry {
        let key_len = u32::try_from(key.len()).expect("a key is under 4 GiB");
        Entry::build(key_len, Some(value.into()), key, &[], expires_at_ms)
    }

    #[inline]
    fn build(
        lengths: u32,
        object: Option<Value>,
        key: &[u8],
        string: &[u8],
        expires_at_ms: Option<i64>,
    ) -> Entry {
        let flags = if object.is_some() { OBJECT } else { 0 }
            | if expires_at_ms.is_some() { VOLATILE } else { 0 };
        let header = Header { flags, access: [0; 3], lengths };
        let [key_start, key_end, end] = header.offsets();
        assert!(key_end - key_start == key.len() && end - key_end == string.len());
        let layout = header.layout();
        // SAFETY: the layout is never empty and has room for each part at its offset. The header
        // and the value are aligned, and the expiry is written unaligned.
        unsafe {
            let base = NonNull::new(alloc::alloc(layout));
            let base = base.unwrap_or_else(|| alloc::handle_alloc_error(layout));
            base.cast().write(header);
            if let Some(object) = object {
                base.add(size_of::<Header>()).cast().write(object);
            }
            ptr::copy_nonoverlapping(key.as_ptr(), base.add(key_start).as_ptr(), key.len());
            ptr::copy_nonoverlapping(string.as_ptr(), base.add(key_end).as_ptr(), string.len());
            if let Some(expires_at_ms) = expires_at_ms {
                base.add(end).cast().write_unaligned(expires_at_ms);
            }
            Entry(base.cast())
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        self.key_and_string().0
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        self.object().map_or_else(|| ValueRef::String(self.key_and_string().1), Value::as_ref)
    }

    /// Borrows the value for a change. An inline string first moves to a buffer that can grow.
    pub fn value_mut(&mut self) -> &mut Value {
        if self.object().is_none() {
            let (key, string) = self.key_and_string();
            let value = Value::String(Arc::new(string.to_vec()));
            self.rebuild(Entry::new(key, value, self.expires_at_ms()));
        }
        // SAFETY: the entry has a value by now, and `self` is borrowed exclusively.
        unsafe { self.0.add(1).cast().as_mut() }
    }

    /// Replaces the value, of whatever type, and returns the old entry if it could not be reused.
    #[inline]
    pub(super) fn set_string(
        &mut self,
        string: &[u8],
        expires_at_ms: Option<i64>,
    ) -> Option<Entry> {
        let header = self.header();
        let [_, start, end] = header.offsets();
        if header.has(OBJECT) || end - start != string.len() {
            return Some(self.rebuild(Entry::string(self.key(), string, expires_at_ms)));
        }
        // SAFETY: the inline string has this length, and cannot overlap a shared slice while `self`
        // is borrowed exclusively.
        unsafe { ptr::copy_nonoverlapping(string.as_ptr(), self.at(start), string.len()) };
        self.set_expiry(expires_at_ms);
        None
    }

    /// When the key expires, in Unix time.
    #[inline]
    pub fn expires_at_ms(&self) -> Option<i64> {
        let header = self.header();
        // SAFETY: a volatile entry has its expiry at this offset.
        let read = || unsafe { self.at(header.offsets()[2]).cast::<i64>().read_unaligned() };
        header.has(VOLATILE).then(read)
    }

    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        self.expires_at_ms().is_some_and(|at_ms| at_ms < now_ms)
    }

    #[inline]
    pub(super) fn set_expiry(&mut self, expires_at_ms: Option<i64>) {
        let old = self.header();
        if old.has(VOLATILE) != expires_at_ms.is_some() {
            let new = Header { flags: old.flags ^ VOLATILE, ..old };
            // SAFETY: the allocation has the old layout. The expiry comes last, so all else stays
            // in place; a `Value` may be moved; and a new expiry is written below.
            let moved = unsafe { alloc::realloc(self.at(0), old.layout(), new.layout().size()) };
            let moved = NonNull::new(moved.cast());
            self.0 = moved.unwrap_or_else(|| alloc::handle_alloc_error(new.layout()));
            *self.header_mut() = new;
        }
        if let Some(at_ms) = expires_at_ms {
            // SAFETY: the entry is volatile by now, so it has room at this offset.
            unsafe { self.at(old.offsets()[2]).cast::<i64>().write_unaligned(at_ms) };
        }
    }

    /// The same value and expiry under another key. A big value is shared until either is written.
    pub fn copy_as(&self, key: &[u8]) -> Entry {
        let mut copy = match self.object() {
            Some(object) => Entry::new(key, object.clone(), self.expires_at_ms()),
            None => Entry::string(key, self.key_and_string().1, self.expires_at_ms()),
        };
        copy.set_access(self.access());
        copy
    }

    #[inline]
    pub fn access(&self) -> AccessStamp {
        AccessStamp(self.header().access)
    }

    #[inline]
    pub fn set_access(&mut self, access: AccessStamp) {
        self.header_mut().access = access.0;
    }

    /// The snapshot bit. It differs from the database's while a snapshot still needs the entry.
    #[inline]
    pub(super) fn mark(&self) -> bool {
        self.header().has(MARK)
    }

    #[inline]
    pub(super) fn set_mark(&mut self, mark: bool) {
        let flags = &mut self.header_mut().flags;
        *flags = *flags & !MARK | if mark { MARK } else { 0 };
    }

    /// The size of the entry's own allocation.
    #[inline]
    pub(super) fn size(&self) -> usize {
        self.header().layout().size()
    }

    /// The value, unless it is an inline string.
    #[inline]
    pub(super) fn object(&self) -> Option<&Value> {
        // SAFETY: with this flag a value follows the header.
        self.header().has(OBJECT).then(|| unsafe { self.0.add(1).cast().as_ref() })
    }

    /// Replaces this entry with `new`, keeping the access stamp and the mark. Returns the old
    /// entry.
    fn rebuild(&mut self, mut new: Entry) -> Entry {
        new.set_access(self.access());
        new.set_mark(self.mark());
        std::mem::replace(self, new)
    }

    #[inline]
    fn key_and_string(&self) -> (&[u8], &[u8]) {
        let [start, middle, end] = self.header().offsets();
        // SAFETY: both ranges are initialised bytes of the allocation.
        unsafe {
            let key = slice::from_raw_parts(self.at(start), middle - start);
            (key, slice::from_raw_parts(self.at(middle), end - middle))
        }
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: the allocation starts with a header.
        unsafe { self.0.read() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: the allocation starts with a header, and `self` is borrowed exclusively.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_ptr().cast::<u8>().wrapping_add(offset)
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let header = self.header();
        // SAFETY: the value, if there is one, and the allocation are ours, and are not used again.
        unsafe {
            if header.has(OBJECT) {
                self.0.add(1).cast::<Value>().drop_in_place();
            }
            alloc::dealloc(self.at(0), header.layout());
        }
    }
}

impl Clone for Entry {
    fn clone(&self) -> Entry {
        self.copy_as(self.key())
    }
}

impl Item for Entry {
    fn hash(&self) -> u64 {
        super::key::hash(self.key())
    }

    #[inline]
    fn prefetch(&self) {
        // Most size classes straddle cache lines.
        prefetch(self.at(0));
        prefetch(self.at(55));
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} \"{}\"", self.value().kind().name(), self.key().escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_typical_entry_fits_a_cache_line() {
        assert_eq!(Entry::string(&[0; 16], &[0; 32], Some(1)).size(), 64);
    }

    #[test]
    fn a_value_is_dropped_once_after_its_entry_is_reallocated_copied_and_sent_to_a_thread() {
        let string = Arc::new(b"shared".to_vec());
        let mut entry = Entry::new(b"odd", Value::String(Arc::clone(&string)), None);
        entry.set_expiry(Some(1));
        let copy = entry.copy_as(b"other");
        assert_eq!(Arc::strong_count(&string), 3);

        std::thread::scope(|scope| {
            scope.spawn(move || drop(copy));
            scope.spawn(|| assert_eq!(entry.value().as_string(), Some(&b"shared"[..])));
        });
        entry.set_expiry(None);
        assert_eq!(Arc::strong_count(&string), 2);
        drop(entry.set_string(b"inline", None));
        assert_eq!(Arc::strong_count(&string), 1);
    }

    #[test]
    fn it_holds_what_a_plain_tuple_holds_through_any_changes() {
        fn bytes(rng: &mut fastrand::Rng) -> Vec<u8> {
            vec![rng.u8(..); rng.choice([0, 1, 7, 7, 300, 65_535, 65_536]).unwrap()]
        }
        for seed in 0..if cfg!(miri) { 10 } else { 200 } {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (key, mut string, mut expiry) = (bytes(rng), bytes(rng), None);
            let mut entry = Entry::string(&key, &string, expiry);
            entry.set_access(AccessStamp([1, 2, 3]));
            for _ in 0..20 {
                let (copy, old_string) = (entry.clone(), string.clone());
                let new_expiry = rng.bool().then(|| rng.i64(..));
                match rng.u8(..3) {
                    0 => {
                        (string, expiry) = (bytes(rng), new_expiry);
                        entry.set_string(&string, expiry);
                    }
                    1 => {
                        expiry = new_expiry;
                        entry.set_expiry(expiry);
                    }
                    _ => {
                        string.push(9);
                        let Value::String(buffer) = entry.value_mut() else { panic!() };
                        Arc::make_mut(buffer).push(9);
                    }
                }
                assert!(entry.key() == key && entry.value().as_string() == Some(&string));
                assert_eq!((entry.expires_at_ms(), entry.access().0), (expiry, [1, 2, 3]));
                assert!(copy.value().as_string() == Some(&old_string), "seed {seed}");
            }
        }
    }
}
