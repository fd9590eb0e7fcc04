//! The flat encodings, in which a small collection is one string.

use super::{damaged, require};
use crate::client::resp::digits;
use crate::transfer::Result;

const END: u8 = 0xff;
const BROKEN: &str = "a packed collection is broken";

/// Called with each element. Integers come as their digits.
pub type Each<'a> = &'a mut dyn FnMut(&[u8]) -> Result;
pub type Unpack = fn(&[u8], Each) -> Result;

pub fn listpack(bytes: &[u8], each: Each) -> Result {
    let mut rest = Rest(bytes);
    require(rest.unsigned(4)? == bytes.len(), BROKEN)?;
    let (stated, mut count) = (rest.unsigned(2)?, 0);
    while rest.0 != [END] {
        let (before, first) = (rest.0.len(), rest.byte()?);
        let low = |bits: u8| usize::from(first) & ((1 << bits) - 1);
        match first {
            0x00..0x80 => each(&digits(first))?,
            0x80..0xc0 => each(rest.take(low(6))?)?,
            0xc0..0xe0 => each(&digits(i16::from_be_bytes([first, rest.byte()?]) << 3 >> 3))?,
            0xe0..0xf0 => {
                let len = low(4) << 8 | rest.unsigned(1)?;
                each(rest.take(len)?)?;
            }
            0xf0 => each(rest.prefixed(4)?)?,
            0xf1..=0xf4 => each(&rest.integer([2, 3, 4, 8][low(3) - 1])?)?,
            _ => return Err(damaged(BROKEN)),
        }
        // The entry's length follows it, for iterating backwards.
        let len = before - rest.0.len();
        rest.take(1 + [128, 16_383, 2_097_151, 268_435_455].partition_point(|&from| from <= len))?;
        count += 1;
    }
    require_count(stated, count)
}

pub fn ziplist(bytes: &[u8], each: Each) -> Result {
    let mut rest = Rest(bytes);
    require(rest.unsigned(4)? == bytes.len(), BROKEN)?;
    let (_tail, stated, mut count) = (rest.take(4)?, rest.unsigned(2)?, 0);
    while rest.0 != [END] {
        let _length_of_previous = rest.short_length()?;
        let first = rest.byte()?;
        let len = match first {
            0x00..0x40 => Some(first.into()),
            0x40..0x80 => Some(u16::from_be_bytes([first & 0x3f, rest.byte()?]).into()),
            0x80 => Some((rest.unsigned(4)? as u32).swap_bytes() as usize),
            _ => None,
        };
        match (len, first) {
            (Some(len), _) => each(rest.take(len)?)?,
            (_, 0xc0 | 0xd0 | 0xe0 | 0xf0) => {
                each(&rest.integer([2, 4, 8, 3][usize::from(first >> 4 & 3)])?)?;
            }
            (_, 0xf1..=0xfd) => each(&digits(first - 0xf1))?,
            (_, 0xfe) => each(&rest.integer(1)?)?,
            _ => return Err(damaged(BROKEN)),
        }
        count += 1;
    }
    require_count(stated, count)
}

pub fn intset(bytes: &[u8], each: Each) -> Result {
    let mut rest = Rest(bytes);
    let (width, count) = (rest.unsigned(4)?, rest.unsigned(4)?);
    require(matches!(width, 2 | 4 | 8) && count.checked_mul(width) == Some(rest.0.len()), BROKEN)?;
    (0..count).try_for_each(|_| each(&rest.integer(width)?))
}

pub fn zipmap(bytes: &[u8], each: Each) -> Result {
    let mut rest = Rest(bytes);
    let _count = rest.byte()?;
    while rest.0 != [END] {
        let len = rest.short_length()?;
        each(rest.take(len)?)?;
        let (len, spare) = (rest.short_length()?, rest.unsigned(1)?);
        each(rest.take(len)?)?;
        rest.take(spare)?;
    }
    Ok(())
}

/// The maximum count means that the real one does not fit in the header.
fn require_count(stated: usize, found: usize) -> Result {
    require(stated == found || stated == usize::from(u16::MAX), BROKEN)
}

struct Rest<'a>(&'a [u8]);

impl<'a> Rest<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or_else(|| damaged(BROKEN))
    }

    fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    fn unsigned(&mut self, width: usize) -> Result<usize> {
        Ok(self.take(width)?.iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
    }

    fn prefixed(&mut self, width: usize) -> Result<&'a [u8]> {
        self.unsigned(width).and_then(|len| self.take(len))
    }

    /// One byte, or 254 and four more.
    fn short_length(&mut self) -> Result<usize> {
        match self.byte()? {
            254 => self.unsigned(4),
            END => Err(damaged(BROKEN)),
            len => Ok(len.into()),
        }
    }

    /// The digits of a signed integer.
    fn integer(&mut self, width: usize) -> Result<Vec<u8>> {
        let mut wide = [0; 8];
        wide[8 - width..].copy_from_slice(self.take(width)?);
        Ok(digits(i64::from_le_bytes(wide) >> (64 - 8 * width)))
    }
}
