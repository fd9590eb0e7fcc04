//! The encoding of one element.

use std::ops::Deref;
use std::{fmt, hash};

use crate::number::parse_i64;

// A header below `TINY_INT` is the length of the text that follows.
/// 0 to 127, in the header itself.
const TINY_INT: u8 = 80;
/// Up to 8191: five bits in the header and eight after it.
const SMALL_INT: u8 = 208;
/// A signed integer in one to eight bytes.
const WIDE_INT: u8 = 240;
/// Text after a length of one, two or eight bytes.
const TEXT_8: u8 = 248;
const TEXT_16: u8 = 249;
const TEXT_64: u8 = 250;
/// No item starts with this byte, so a container can give it a meaning of its own.
pub(super) const ESCAPE: u8 = 255;

/// An element as it is stored. [`Item::new`] gives equal items for equal bytes, and only for those.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Item<'a> {
    Text(&'a [u8]),
    Int(i64),
}

impl<'a> Item<'a> {
    pub const EMPTY: Self = Self::Text(&[]);

    #[inline]
    pub fn new(bytes: &'a [u8]) -> Self {
        parse_i64(bytes).map_or(Self::Text(bytes), Self::Int)
    }

    /// Reads the item at the start of `bytes`, and returns what follows it.
    #[inline(always)]
    pub fn read(bytes: &'a [u8]) -> (Self, &'a [u8]) {
        let (header, rest) = (bytes[0], &bytes[1..]);
        let (len, rest) = match header {
            ..TINY_INT => (usize::from(header), rest),
            TINY_INT..SMALL_INT => return (Self::Int(i64::from(header - TINY_INT)), rest),
            SMALL_INT..WIDE_INT => {
                let value = i64::from(header - SMALL_INT) << 8 | i64::from(rest[0]);
                return (Self::Int(value), &rest[1..]);
            }
            WIDE_INT..TEXT_8 => {
                let (value, rest) = rest.split_at(usize::from(header - WIDE_INT) + 1);
                return (Self::Int(read_signed(value)), rest);
            }
            TEXT_8 => (usize::from(rest[0]), &rest[1..]),
            TEXT_16 => (usize::from(u16::from_le_bytes([rest[0], rest[1]])), &rest[2..]),
            _ => (read_signed(&rest[..8]) as usize, &rest[8..]),
        };
        let (text, rest) = rest.split_at(len);
        (Self::Text(text), rest)
    }

    /// What follows the item at the start of `bytes`.
    #[inline(always)]
    pub fn skip(bytes: &[u8]) -> &[u8] {
        match bytes[0] {
            header @ ..TINY_INT => &bytes[1 + usize::from(header)..],
            header @ WIDE_INT..TEXT_8 => &bytes[2 + usize::from(header - WIDE_INT)..],
            _ => Item::read(bytes).1,
        }
    }

    /// The header, the number that follows it, and that number's width in bytes.
    #[inline]
    fn prefix(self) -> (u8, i64, usize) {
        match self {
            Self::Int(value @ 0..128) => (TINY_INT + value as u8, 0, 0),
            Self::Int(value @ 128..8192) => (SMALL_INT + (value >> 8) as u8, value, 1),
            Self::Int(value) => {
                let width = signed_width(value);
                (WIDE_INT + width as u8 - 1, value, width)
            }
            Self::Text(text) => match text.len() {
                len if len < usize::from(TINY_INT) => (len as u8, 0, 0),
                len @ ..0x100 => (TEXT_8, len as i64, 1),
                len @ ..0x1_0000 => (TEXT_16, len as i64, 2),
                len => (TEXT_64, len as i64, 8),
            },
        }
    }

    /// How many bytes [`Item::write`] takes.
    #[inline]
    pub fn size(self) -> usize {
        let text = if let Self::Text(text) = self { text.len() } else { 0 };
        1 + self.prefix().2 + text
    }

    /// Writes the item at the start of `out`, and returns what is left of it.
    #[inline]
    pub fn write(self, out: &mut [u8]) -> &mut [u8] {
        let (header, number, width) = self.prefix();
        let (prefix, out) = out.split_at_mut(1 + width);
        prefix[0] = header;
        prefix[1..].copy_from_slice(&number.to_le_bytes()[..width]);
        let Self::Text(text) = self else { return out };
        let (body, out) = out.split_at_mut(text.len());
        body.copy_from_slice(text);
        out
    }

    #[inline]
    pub fn element(self) -> Element<'a> {
        Element(match self {
            Self::Text(text) => Spelling::Stored(text),
            Self::Int(value) => {
                let mut buffer = itoa::Buffer::new();
                let text = buffer.format(value).as_bytes();
                let mut digits = [0; 20];
                digits[..text.len()].copy_from_slice(text);
                Spelling::Digits(digits, text.len() as u8)
            }
        })
    }
}

/// The fewest bytes that hold `value` with its sign.
#[inline]
pub(super) fn signed_width(value: i64) -> usize {
    (64 - (value ^ (value >> 63)).leading_zeros() as usize) / 8 + 1
}

/// Reads a little-endian signed integer of one to eight bytes.
#[inline]
pub(super) fn read_signed(bytes: &[u8]) -> i64 {
    let (&top, low) = bytes.split_last().expect("an integer has at least one byte");
    low.iter().rev().fold(i64::from(top as i8), |value, &byte| value << 8 | i64::from(byte))
}

/// A new shared buffer to write items into.
pub(super) fn shared_buffer<B: for<'a> From<&'a [u8]> + From<Vec<u8>>>(len: usize) -> B {
    static ZEROS: [u8; 16 * 1024] = [0; _];
    ZEROS.get(..len).map_or_else(|| vec![0; len].into(), B::from)
}

/// The items that were written one after the other into a buffer.
#[derive(Clone, Default)]
pub struct Items<'a>(pub(super) &'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = Item<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Item<'a>> {
        if self.0.is_empty() {
            return None;
        }
        let (item, rest) = Item::read(self.0);
        self.0 = rest;
        Some(item)
    }

    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<Item<'a>> {
        for _ in 0..skipped {
            self.0.first()?;
            self.0 = Item::skip(self.0);
        }
        self.next()
    }
}

/// The bytes of a field, value or member. It is not a plain slice because integers are stored in
/// binary and spelled out only when read.
#[derive(Clone, Copy)]
pub struct Element<'a>(Spelling<'a>);

#[derive(Clone, Copy)]
enum Spelling<'a> {
    Stored(&'a [u8]),
    Digits([u8; 20], u8),
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Spelling::Stored(text) => text,
            Spelling::Digits(digits, len) => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Element<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Element<'_> {}

impl hash::Hash for Element<'_> {
    fn hash<H: hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Element<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_on_either_side_of_every_boundary_read_back() {
        let powers = (0..64).flat_map(|bit| [1i64 << bit, (1i64 << bit).wrapping_sub(1)]);
        let numbers = powers.flat_map(|value| [value, !value]).map(|value| value.to_string());
        let texts = [0, 79, 80, 255, 256, 65_535, 65_536].map(|len| "x".repeat(len));
        for text in numbers.chain(texts).chain(["007", "-0", "+1"].map(String::from)) {
            let item = Item::new(text.as_bytes());
            let mut buffer = vec![0; item.size()];
            assert!(item.write(&mut buffer).is_empty());
            assert_eq!(Item::read(&buffer), (item, &[][..]));
            assert_eq!(&*item.element(), text.as_bytes());
        }
    }
}
