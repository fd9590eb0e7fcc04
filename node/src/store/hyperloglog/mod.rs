//! HyperLogLog counters, kept in strings that are byte for byte those of Redis.
//!
//! ```text
//! "HYLL" <encoding: u8> <unused: 3 bytes> <cached count: u64, top bit set if stale> <registers>
//! ```
//!
//! An element's hash picks one of 16,384 registers and gives a rank, and the register keeps the
//! greatest rank that it has seen. Registers start [`sparse`] and turn [`dense`] for good when that
//! is no longer smaller. Clients can write any bytes to a string, so nothing here trusts them.

mod dense;
mod estimate;
mod sparse;
#[cfg(test)]
mod tests;

pub use sparse::Run;

const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const CACHE_AT: usize = 8;
const HEADER_LEN: usize = 16;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// The bit in the last byte of the header that marks the cached count as stale.
const STALE: u8 = 0x80;

/// The string has a HyperLogLog's header, but its registers are invalid.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// A string whose header has been checked: a `&[u8]` to read or a `&mut Vec<u8>` to change.
pub struct HyperLogLog<B>(B);

/// The string of an empty HyperLogLog.
pub fn empty() -> Vec<u8> {
    let mut bytes = MAGIC.to_vec();
    bytes.push(SPARSE);
    bytes.resize(HEADER_LEN, 0);
    bytes.extend(Run::zeros(REGISTERS).bytes());
    bytes
}

impl<B: AsRef<[u8]>> HyperLogLog<B> {
    pub fn new(string: B) -> Option<Self> {
        let (header, body) = string.as_ref().split_at_checked(HEADER_LEN)?;
        let sound = match header[ENCODING_AT] {
            DENSE => body.len() == dense::LEN,
            encoding => encoding == SPARSE,
        };
        (sound && header.starts_with(MAGIC)).then_some(Self(string))
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING_AT] == DENSE
    }

    /// The count in the header, unless a register has changed since it was put there.
    pub fn cached_count(&self) -> Option<u64> {
        let cache: [u8; 8] = *self.0.as_ref()[..HEADER_LEN].last_chunk()?;
        (cache[7] & STALE == 0).then_some(u64::from_le_bytes(cache))
    }

    pub fn count(&self) -> Result<u64, Corrupt> {
        let mut histogram = [0; 64];
        if self.is_dense() {
            dense::ranks(self.body()).for_each(|rank| histogram[usize::from(rank)] += 1);
        } else {
            sparse::check(self.body())?;
            sparse::runs(self.body()).for_each(|run| histogram[usize::from(run.rank)] += run.len);
        }
        Ok(estimate::cardinality(&histogram))
    }

    /// The runs of a sparse counter.
    pub fn runs(&self) -> Option<impl Iterator<Item = Run>> {
        (!self.is_dense()).then(|| sparse::runs(self.body()))
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_LEN..]
    }
}

/// `max_sparse_len` is `hll-sparse-max-bytes`. An error leaves the string as it was.
impl HyperLogLog<&mut Vec<u8>> {
    /// Says whether any register changed.
    pub fn add(&mut self, elements: &[&[u8]], max_sparse_len: usize) -> Result<bool, Corrupt> {
        // Adding one element detects any damage that affects it before it writes. Adding several
        // needs a check first.
        if elements.len() > 1 && !self.is_dense() {
            sparse::check(self.body())?;
        }
        let mut changed = false;
        for element in elements {
            let (index, rank) = estimate::observe(element);
            changed |= self.raise(index, rank, max_sparse_len)?;
        }
        if changed {
            self.forget_count();
        }
        Ok(changed)
    }

    /// Merges `union` into this HyperLogLog, as PFMERGE does.
    pub fn absorb(&mut self, union: &Union, max_sparse_len: usize) -> Result<(), Corrupt> {
        if union.has_dense_part {
            self.make_dense()?;
        } else if !self.is_dense() {
            sparse::check(self.body())?;
        }
        for (index, &rank) in union.ranks.iter().enumerate().filter(|(_, rank)| **rank > 0) {
            self.raise(index, rank, max_sparse_len)?;
        }
        self.forget_count();
        Ok(())
    }

    pub fn cache_count(&mut self, count: u64) {
        self.0[CACHE_AT..HEADER_LEN].copy_from_slice(&count.to_le_bytes());
    }

    pub fn forget_count(&mut self) {
        self.0[HEADER_LEN - 1] |= STALE;
    }

    pub fn make_dense(&mut self) -> Result<(), Corrupt> {
        if !self.is_dense() {
            let mut unpacked = Union::default();
            unpacked.include(self)?;
            self.0.truncate(HEADER_LEN);
            self.0.reserve_exact(dense::LEN);
            self.0.extend(dense::pack(&unpacked.ranks));
            self.0[ENCODING_AT] = DENSE;
        }
        Ok(())
    }

    fn raise(&mut self, index: usize, rank: u8, max_sparse_len: usize) -> Result<bool, Corrupt> {
        if !self.is_dense() {
            let room = max_sparse_len.saturating_sub(self.0.len());
            match sparse::plan_raise(self.body(), index, rank, room)? {
                sparse::Plan::Nothing => return Ok(false),
                sparse::Plan::Outgrown => self.make_dense()?,
                sparse::Plan::Edit(edit) => {
                    edit.apply(self.0, HEADER_LEN);
                    return Ok(true);
                }
            }
        }
        Ok(dense::raise(&mut self.0[HEADER_LEN..], index, rank))
    }
}

/// The registers of any number of counters taken together, a byte each.
pub struct Union {
    ranks: Vec<u8>,
    has_dense_part: bool,
}

impl Default for Union {
    fn default() -> Self {
        Self { ranks: vec![0; REGISTERS], has_dense_part: false }
    }
}

impl Union {
    pub fn include(&mut self, counter: &HyperLogLog<impl AsRef<[u8]>>) -> Result<(), Corrupt> {
        if counter.is_dense() {
            self.has_dense_part = true;
            dense::raise_all(&mut self.ranks, counter.body());
            return Ok(());
        }
        sparse::check(counter.body())?;
        let mut start = 0;
        for run in sparse::runs(counter.body()) {
            if run.rank > 0 {
                self.ranks[start..][..run.len].iter_mut().for_each(|r| *r = run.rank.max(*r));
            }
            start += run.len;
        }
        Ok(())
    }

    pub fn ranks(&self) -> &[u8] {
        &self.ranks
    }

    pub fn count(&self) -> u64 {
        let mut histogram = [0; 64];
        self.ranks.iter().for_each(|&rank| histogram[usize::from(rank)] += 1);
        estimate::cardinality(&histogram)
    }
}
