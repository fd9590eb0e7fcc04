//! Registers as runs of equal ranks.
//!
//! ```text
//! 00nnnnnn            n + 1 zeros
//! 01nnnnnn nnnnnnnn   n + 1 zeros
//! 1rrrrrnn            n + 1 registers of rank r + 1
//! ```
//!
//! The same registers can be cut into runs in many ways. Ours are cut where Redis cuts them, so that
//! a master and its replica hold equal strings whichever server each is.

use std::ops::Range;
use std::{fmt, iter};

use smallvec::SmallVec;

use super::{Corrupt, REGISTERS};

const MAX_RANK: u8 = 32;
const MAX_RANKED_LEN: usize = 4;
const MAX_SHORT_ZEROS: usize = 64;
/// How many steps, from the run before an edit, are spent on joining equal neighbours.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy)]
pub struct Run {
    pub(super) rank: u8,
    pub(super) len: usize,
    /// In bytes.
    size: usize,
}

impl Run {
    fn new(rank: u8, len: usize) -> Self {
        Self { rank, len, size: 1 + usize::from(len > MAX_SHORT_ZEROS) }
    }

    pub(super) fn zeros(len: usize) -> Self {
        Self::new(0, len)
    }

    #[inline]
    fn read(bytes: &[u8]) -> Option<Self> {
        let first = *bytes.first()?;
        let low = usize::from(first & 0x3f);
        Some(match first {
            0x00..0x40 => Self { rank: 0, len: low + 1, size: 1 },
            0x40..0x80 => {
                Self { rank: 0, len: (low << 8 | usize::from(*bytes.get(1)?)) + 1, size: 2 }
            }
            0x80.. => Self { rank: (first >> 2 & 0x1f) + 1, len: (low & 3) + 1, size: 1 },
        })
    }

    pub(super) fn bytes(self) -> impl Iterator<Item = u8> {
        let [high, low] = (self.len as u16 - 1).to_be_bytes();
        let last = if self.rank == 0 { low } else { 0x80 | (self.rank - 1) << 2 | low };
        [0x40 | high, last].into_iter().skip(2 - self.size)
    }
}

/// As PFDEBUG DECODE shows it.
impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.rank, self.size) {
            (0, 1) => write!(f, "z:{}", self.len),
            (0, _) => write!(f, "Z:{}", self.len),
            (rank, _) => write!(f, "v:{rank},{}", self.len),
        }
    }
}

pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    iter::from_fn(move || Run::read(body).inspect(|run| body = &body[run.size..]))
}

/// Whether the body is whole runs that cover every register once.
pub fn check(body: &[u8]) -> Result<(), Corrupt> {
    let Place { at, run, before, .. } = seek(body, REGISTERS - 1)?;
    if before + 1 == run.len && at + run.size == body.len() { Ok(()) } else { Err(Corrupt) }
}

/// Where a register is.
struct Place {
    previous_run: usize,
    at: usize,
    run: Run,
    /// How many registers of the run come before it.
    before: usize,
}

fn seek(body: &[u8], index: usize) -> Result<Place, Corrupt> {
    let (mut previous_run, mut at, mut before) = (0, 0, index);
    loop {
        while let Some(&eight) = body[at..].first_chunk()
            && let Some(len) = len_of_short_runs(u64::from_le_bytes(eight))
            && len <= before
        {
            (previous_run, at, before) = (at + 7, at + 8, before - len);
        }
        let run = Run::read(&body[at..]).ok_or(Corrupt)?;
        if before < run.len {
            return Ok(Place { previous_run, at, run, before });
        }
        (previous_run, at, before) = (at, at + run.size, before - run.len);
    }
}

/// How many registers eight bytes cover, if each byte is a whole run. That is the common case
/// unless the counter is nearly empty, and seeking is nearly all the work of PFADD.
fn len_of_short_runs(bytes: u64) -> Option<usize> {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    const EACH_PAIR: u64 = u64::MAX / 0xffff;
    let ranked = bytes >> 7 & EACH_BYTE;
    if bytes >> 6 & EACH_BYTE & !ranked != 0 {
        return None;
    }
    let lens = (bytes & (EACH_BYTE * 0x3f) & !(ranked * 0x3c)) + EACH_BYTE;
    let pairs = (lens & (EACH_PAIR * 0xff)) + (lens >> 8 & (EACH_PAIR * 0xff));
    Some((pairs.wrapping_mul(EACH_PAIR) >> 48) as usize)
}

/// The change that raising a register needs.
pub enum Plan {
    Nothing,
    Edit(Edit),
    /// The rank is too great for a run, or the edit would exceed the size limit.
    Outgrown,
}

/// One run cut into as many as three. Offsets are into the body.
pub struct Edit {
    previous_run: usize,
    replaced: Range<usize>,
    replacement: SmallVec<[u8; 5]>,
}

pub fn plan_raise(body: &[u8], index: usize, rank: u8, room: usize) -> Result<Plan, Corrupt> {
    if rank > MAX_RANK {
        return Ok(Plan::Outgrown);
    }
    let Place { previous_run, at, run, before } = seek(body, index)?;
    if run.rank >= rank {
        return Ok(Plan::Nothing);
    }
    let pieces = [(run.rank, before), (rank, 1), (run.rank, run.len - before - 1)];
    let pieces = pieces.into_iter().filter(|&(_, len)| len > 0);
    let replacement: SmallVec<_> =
        pieces.flat_map(|(rank, len)| Run::new(rank, len).bytes()).collect();
    if replacement.len() > run.size.saturating_add(room) {
        return Ok(Plan::Outgrown);
    }
    Ok(Plan::Edit(Edit { previous_run, replaced: at..at + run.size, replacement }))
}

impl Edit {
    pub fn apply(self, string: &mut Vec<u8>, body_start: usize) {
        let Range { start, end } = self.replaced;
        string.splice(body_start + start..body_start + end, self.replacement);
        let mut at = body_start + self.previous_run;
        for _ in 0..JOIN_STEPS {
            let Some(run) = Run::read(&string[at..]) else { return };
            let joinable = |next: &Run| {
                run.rank > 0 && next.rank == run.rank && run.len + next.len <= MAX_RANKED_LEN
            };
            match Run::read(&string[at + run.size..]).filter(joinable) {
                Some(next) => {
                    string.splice(at..at + 2, Run::new(run.rank, run.len + next.len).bytes());
                }
                None => at += run.size,
            }
        }
    }
}
