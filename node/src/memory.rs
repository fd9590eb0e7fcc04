//! The allocator, and how much of it is in use.
//!
//! `maxmemory` is checked before every write, and jemalloc's own statistics are too slow for that,
//! so allocations are counted here. The data thread has a counter to itself, which spares it a
//! locked instruction on each.
#![allow(unsafe_code, reason = "an allocator is an unsafe trait")]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use tikv_jemallocator::Jemalloc;

/// Each wraps around: one thread often frees what another allocated, and only the sum has meaning.
#[repr(align(64))]
struct Counter(AtomicUsize);

static DATA_THREAD: Counter = Counter(AtomicUsize::new(0));
static OTHER_THREADS: Counter = Counter(AtomicUsize::new(0));

thread_local! {
    static IS_DATA_THREAD: Cell<bool> = const { Cell::new(false) };
}

/// jemalloc reads this before its first allocation. It keeps 128 bytes about each slab, which is 3%
/// of the size classes whose slabs are otherwise a single page.
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS: &u8 = &b"slab_sizes:32-32:4|64-64:4|128-128:4|256-256:4|512-512:4|1024-1024:4\0"[0];

/// jemalloc, counted.
pub struct Allocator;

// SAFETY: every call goes to jemalloc unchanged, and counting does not allocate.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the ones that jemalloc needs.
        counted(unsafe { Jemalloc.alloc(layout) }, 0, layout.size())
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for `alloc`.
        counted(unsafe { Jemalloc.alloc_zeroed(layout) }, 0, layout.size())
    }

    #[inline]
    unsafe fn realloc(&self, old: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as for `alloc`.
        counted(unsafe { Jemalloc.realloc(old, layout, size) }, layout.size(), size)
    }

    #[inline]
    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        // SAFETY: as for `alloc`.
        unsafe { Jemalloc.dealloc(counted(old, layout.size(), 0), layout) }
    }
}

#[inline]
fn counted(block: *mut u8, old_size: usize, new_size: usize) -> *mut u8 {
    if !block.is_null() {
        let change = size_class(new_size).wrapping_sub(size_class(old_size));
        if IS_DATA_THREAD.get() {
            DATA_THREAD.0.store(DATA_THREAD.0.load(Relaxed).wrapping_add(change), Relaxed);
        } else {
            OTHER_THREADS.0.fetch_add(change, Relaxed);
        }
    }
    block
}

/// The least step between two size classes. `.cargo/config.toml` halves jemalloc's default.
const QUANTUM: usize = match option_env!("JEMALLOC_SYS_WITH_LG_QUANTUM") {
    Some(digit) => 1 << (digit.as_bytes()[0] - b'0'),
    None => 16,
};

/// What jemalloc sets aside for `size` bytes: four steps to each doubling, but none under the
/// quantum or over a page.
#[inline]
pub(crate) fn size_class(size: usize) -> usize {
    let step_bits = (size.saturating_sub(1) | (4 * QUANTUM)).ilog2() - 2;
    size.next_multiple_of(1 << step_bits.min(12))
}

/// Makes the calling thread the data thread, unless another is already, and has jemalloc return
/// freed pages to the system even while that thread is idle.
pub fn claim_data_thread() {
    static CLAIMED: AtomicBool = AtomicBool::new(false);
    IS_DATA_THREAD.set(!CLAIMED.swap(true, Relaxed));
    if let Err(error) = tikv_jemalloc_ctl::background_thread::write(true) {
        tracing::debug!("Freed memory returns to the system only under load: {error}");
    }
}

/// Returns freed pages to the system now, rather than over the next seconds.
pub fn purge() -> tikv_jemalloc_ctl::Result<()> {
    for arena in 0..tikv_jemalloc_ctl::arenas::narenas::read()? {
        let delay = format!("arena.{arena}.dirty_decay_ms\0");
        // SAFETY: the setting is an `ssize_t`. An arena that was never used answers with an error.
        unsafe {
            if let Ok(usual) = tikv_jemalloc_ctl::raw::read::<isize>(delay.as_bytes()) {
                tikv_jemalloc_ctl::raw::write(delay.as_bytes(), 0isize)?;
                tikv_jemalloc_ctl::raw::write(delay.as_bytes(), usual)?;
            }
        }
    }
    Ok(())
}

/// Has the calling thread allocate where the data thread does. Keys that it makes then leave holes
/// that later keys can fill.
pub fn join_data_arena() {
    // The first thread to allocate gets the first arena, and goes on to be the data thread.
    // SAFETY: the setting is an `unsigned`.
    if let Err(error) = unsafe { tikv_jemalloc_ctl::raw::write(b"thread.arena\0", 0u32) } {
        tracing::debug!("Loaded keys stay in an arena of their own: {error}");
    }
}

/// Bytes that do not count toward `maxmemory` for as long as this exists, because evicting keys
/// would add to them rather than free them.
#[derive(Debug, Default)]
pub struct Exemption(usize);

static EXEMPT: AtomicUsize = AtomicUsize::new(0);

impl Exemption {
    pub fn extend(&mut self, bytes: usize) {
        self.0 += bytes;
        EXEMPT.fetch_add(bytes, Relaxed);
    }

    /// The sum of all that exist.
    #[inline]
    pub fn total() -> usize {
        EXEMPT.load(Relaxed)
    }
}

impl Drop for Exemption {
    fn drop(&mut self) {
        EXEMPT.fetch_sub(self.0, Relaxed);
    }
}

/// Bytes allocated and not yet freed.
#[inline]
pub fn used() -> usize {
    DATA_THREAD.0.load(Relaxed).wrapping_add(OTHER_THREADS.0.load(Relaxed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn size_classes_are_those_of_jemalloc() {
        for size in (9..40_000).step_by(7).chain([100_000, 3_000_000]) {
            let layout = Layout::from_size_align(size, 8).unwrap();
            // SAFETY: the layout is not empty, and the block is measured and freed once.
            let usable = unsafe {
                let block = Jemalloc.alloc(layout);
                let usable = tikv_jemallocator::usable_size(block);
                Jemalloc.dealloc(block, layout);
                usable
            };
            assert_eq!(size_class(size), usable, "{size}");
        }
    }
}
