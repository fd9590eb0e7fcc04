//! Listpacks: the flat lists in which RDB keeps streams and, since Redis 7.0, small collections.
//!
//! ```text
//! <total bytes: u32> <count: u16> <element>... 0xff
//! element = <header> <data> <size of header and data, to be read from the right>
//! ```

use std::borrow::Cow;

use super::Fault;
use crate::number::parse_i64;

const HEADER_LEN: usize = 6;
const END: u8 = 0xff;
/// Stored as the count when there are too many elements for that field.
const UNCOUNTED: u16 = u16::MAX;
const DAMAGED: Fault = Fault::Malformed("a listpack is damaged");

/// A string. The compact encodings store one that spells an integer as that integer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    pub fn to_bytes(self) -> Cow<'a, [u8]> {
        match self {
            Self::Int(value) => Cow::Owned(itoa::Buffer::new().format(value).into()),
            Self::Bytes(bytes) => Cow::Borrowed(bytes),
        }
    }

    pub fn to_i64(self) -> Option<i64> {
        match self {
            Self::Int(value) => Some(value),
            Self::Bytes(bytes) => parse_i64(bytes),
        }
    }
}

/// Iterates over a listpack. [`Reader::new`] validates every element first.
#[derive(Clone)]
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(listpack: &'a [u8]) -> Result<Self, Fault> {
        let &[a, b, c, d, e, f, ref elements @ .., END] = listpack else { return Err(DAMAGED) };
        let (total_len, count) = (u32::from_le_bytes([a, b, c, d]), u16::from_le_bytes([e, f]));
        let (mut rest, mut found) = (elements, 0);
        while !rest.is_empty() {
            take_element(&mut rest).ok_or(DAMAGED)?;
            found += 1;
        }
        let sound = total_len as usize == listpack.len()
            && (count == UNCOUNTED || usize::from(count) == found);
        if sound { Ok(Self { rest: elements }) } else { Err(DAMAGED) }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// The next element, where the format calls for one.
    pub fn element(&mut self) -> Result<Element<'a>, Fault> {
        self.next().ok_or(Fault::Malformed("a listpack has too few elements"))
    }

    /// The next element, where the format calls for a number.
    pub fn int(&mut self) -> Result<i64, Fault> {
        self.element()?.to_i64().ok_or(Fault::Malformed("a listpack has text in place of a number"))
    }
}

impl<'a> Iterator for Reader<'a> {
    type Item = Element<'a>;

    fn next(&mut self) -> Option<Element<'a>> {
        take_element(&mut self.rest)
    }
}

fn take_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let len_before = rest.len();
    let first = *rest.split_off_first()?;
    let element = match first {
        0x00..=0x7f => Element::Int(first.into()),
        0x80..=0xbf => Element::Bytes(rest.split_off(..usize::from(first & 0x3f))?),
        0xc0..=0xdf => {
            let bits = i16::from_be_bytes([first, *rest.split_off_first()?]);
            Element::Int((bits << 3 >> 3).into())
        }
        0xe0..=0xef => {
            let len = u16::from_be_bytes([first & 0x0f, *rest.split_off_first()?]);
            Element::Bytes(rest.split_off(..usize::from(len))?)
        }
        0xf0 => {
            let len = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
            Element::Bytes(rest.split_off(..len as usize)?)
        }
        0xf1 => Element::Int(signed_le(rest.split_off(..2)?)),
        0xf2 => Element::Int(signed_le(rest.split_off(..3)?)),
        0xf3 => Element::Int(signed_le(rest.split_off(..4)?)),
        0xf4 => Element::Int(signed_le(rest.split_off(..8)?)),
        _ => return None,
    };
    let mut trailer = trailer(len_before - rest.len());
    trailer.all(|byte| rest.split_off_first() == Some(&byte)).then_some(element)
}

/// A little-endian two's complement number of one to eight bytes.
pub(super) fn signed_le(bytes: &[u8]) -> i64 {
    let mut wide = [0; 8];
    wide[8 - bytes.len()..].copy_from_slice(bytes);
    i64::from_le_bytes(wide) >> (64 - 8 * bytes.len())
}

/// An element's size in groups of seven bits, with the top bit set on all but the leftmost.
fn trailer(size: usize) -> impl Iterator<Item = u8> {
    // From two bytes up, the format moves to the next width one value early.
    let width = match size {
        0..=127 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    };
    (0..width).map(move |index| {
        let group = (size >> (7 * (width - 1 - index))) as u8 & 0x7f;
        if index == 0 { group } else { group | 0x80 }
    })
}

/// Builds a listpack. The caller keeps it under 4 GiB.
pub struct Writer {
    bytes: Vec<u8>,
    count: usize,
}

impl Default for Writer {
    fn default() -> Self {
        Self { bytes: vec![0; HEADER_LEN], count: 0 }
    }
}

impl Writer {
    pub fn push_int(&mut self, value: i64) {
        let start = self.bytes.len();
        let le = value.to_le_bytes();
        let mut tagged = |tag, width| {
            self.bytes.push(tag);
            self.bytes.extend_from_slice(&le[..width]);
        };
        match value {
            0..0x80 => tagged(le[0], 0),
            -0x1000..0x1000 => tagged(0xc0 | le[1] & 0x1f, 1),
            -0x8000..0x8000 => tagged(0xf1, 2),
            -0x80_0000..0x80_0000 => tagged(0xf2, 3),
            -0x8000_0000..0x8000_0000 => tagged(0xf3, 4),
            _ => tagged(0xf4, 8),
        }
        self.end_element(start);
    }

    pub fn push_bytes(&mut self, bytes: &[u8]) {
        if let Some(value) = parse_i64(bytes) {
            return self.push_int(value);
        }
        let start = self.bytes.len();
        let [a, b, c, d] = (bytes.len() as u32).to_le_bytes();
        match bytes.len() {
            0..0x40 => self.bytes.push(0x80 | a),
            0x40..0x1000 => self.bytes.extend([0xe0 | b, a]),
            _ => self.bytes.extend([0xf0, a, b, c, d]),
        }
        self.bytes.extend_from_slice(bytes);
        self.end_element(start);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let total_len = self.bytes.len() as u32;
        let count = u16::try_from(self.count).unwrap_or(UNCOUNTED);
        self.bytes[..4].copy_from_slice(&total_len.to_le_bytes());
        self.bytes[4..HEADER_LEN].copy_from_slice(&count.to_le_bytes());
        self.bytes
    }

    fn end_element(&mut self, start: usize) {
        self.bytes.extend(trailer(self.bytes.len() - start));
        self.count += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elements_come_back_at_every_boundary() {
        let text = vec![b'x'; 16_379];
        let powers = (0..63).map(|bits| 1i64 << bits);
        let ints = powers.flat_map(|power| [power - 1, power, -power, -power - 1]);
        let lens = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379];
        let elements: Vec<_> =
            ints.map(Element::Int).chain(lens.map(|len| Element::Bytes(&text[..len]))).collect();
        let mut writer = Writer::default();
        elements.iter().for_each(|element| writer.push_bytes(&element.to_bytes()));
        assert_eq!(Reader::new(&writer.finish()).unwrap().collect::<Vec<_>>(), elements);
    }

    #[test]
    fn the_layout_is_that_of_the_format() {
        let mut writer = Writer::default();
        writer.push_bytes(b"ab");
        writer.push_int(-2);
        assert_eq!(writer.finish(), [14, 0, 0, 0, 2, 0, 0x82, b'a', b'b', 3, 0xdf, 0xfe, 2, END]);
    }

    #[test]
    fn a_wrong_size_count_or_trailer_is_refused() {
        let sound = [9, 0, 0, 0, 1, 0, 5, 1, END];
        assert_eq!(Reader::new(&sound).unwrap().int().unwrap(), 5);
        for at in [0, 4, 7, 8] {
            let mut damaged = sound;
            damaged[at] ^= 2;
            assert!(Reader::new(&damaged).is_err(), "byte {at}");
        }
    }
}
