//! The compact encodings that are read but never written: ziplists, zipmaps and intsets.

use super::Fault;
use super::listpack::{Element, signed_le};

const END: u8 = 0xff;
/// In place of a one-byte length, says that four bytes follow.
const WIDE_LENGTH: u8 = 0xfe;

/// `<total bytes: u32> <offset of the last entry: u32> <count: u16> <entry>... 0xff`, where each
/// entry starts with the size of the one before it.
pub fn ziplist(bytes: &[u8]) -> Result<Vec<Element<'_>>, Fault> {
    read_ziplist(bytes).ok_or(Fault::Malformed("a ziplist is damaged"))
}

/// `<count: u8> (<length> <field> <length> <padding: u8> <value> <padding bytes>)... 0xff`.
/// Fields and values alternate in the result.
pub fn zipmap(bytes: &[u8]) -> Result<Vec<Element<'_>>, Fault> {
    read_zipmap(bytes).ok_or(Fault::Malformed("a zipmap is damaged"))
}

/// `<width: u32> <count: u32> <integer>...`, in rising order.
pub fn intset(bytes: &[u8]) -> Result<Vec<Element<'_>>, Fault> {
    read_intset(bytes).ok_or(Fault::Malformed("an intset is damaged"))
}

fn read_ziplist(bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = bytes;
    let (total_len, last_at) = (take_u32(&mut rest)?, take_u32(&mut rest)?);
    let count = u16::from_le_bytes(take(&mut rest)?);
    let (mut elements, mut previous_len) = (Vec::new(), 0);
    while *rest.first()? != END {
        let len_before = rest.len();
        if take_length(&mut rest)? != previous_len {
            return None;
        }
        elements.push(take_ziplist_element(&mut rest)?);
        previous_len = len_before - rest.len();
    }
    let sound = rest == [END]
        && total_len == bytes.len()
        && last_at == bytes.len() - 1 - previous_len
        && (count == u16::MAX || usize::from(count) == elements.len());
    sound.then_some(elements)
}

fn take_ziplist_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let [first] = take(rest)?;
    let mut int = |width| rest.split_off(..width).map(|bytes| Element::Int(signed_le(bytes)));
    let len = match first {
        0xc0 => return int(2),
        0xd0 => return int(4),
        0xe0 => return int(8),
        0xf0 => return int(3),
        0xfe => return int(1),
        0xf1..=0xfd => return Some(Element::Int((first - 0xf1).into())),
        0x00..=0x3f => first.into(),
        0x40..=0x7f => u16::from_be_bytes([first & 0x3f, *rest.split_off_first()?]).into(),
        0x80..=0xbf => u32::from_be_bytes(take(rest)?) as usize,
        _ => return None,
    };
    rest.split_off(..len).map(Element::Bytes)
}

fn read_zipmap(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let [count] = take(&mut rest)?;
    let mut elements = Vec::new();
    while *rest.first()? != END {
        let field_len = take_length(&mut rest)?;
        elements.push(Element::Bytes(rest.split_off(..field_len)?));
        let (value_len, [padding]) = (take_length(&mut rest)?, take(&mut rest)?);
        elements.push(Element::Bytes(rest.split_off(..value_len)?));
        rest.split_off(..usize::from(padding))?;
    }
    let sound = rest == [END] && (count >= WIDE_LENGTH || usize::from(count) * 2 == elements.len());
    sound.then_some(elements)
}

fn read_intset(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let (width, count) = (take_u32(&mut rest)?, take_u32(&mut rest)?);
    if !matches!(width, 2 | 4 | 8) || count.checked_mul(width) != Some(rest.len()) {
        return None;
    }
    let members = rest.chunks_exact(width).map(signed_le);
    members.clone().is_sorted_by(|a, b| a < b).then(|| members.map(Element::Int).collect())
}

fn take_length(rest: &mut &[u8]) -> Option<usize> {
    match take(rest)? {
        [END] => None,
        [WIDE_LENGTH] => take_u32(rest),
        [len] => Some(len.into()),
    }
}

fn take_u32(rest: &mut &[u8]) -> Option<usize> {
    take(rest).map(|bytes| u32::from_le_bytes(bytes) as usize)
}

fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

#[cfg(test)]
pub(super) mod tests {
    use super::Element::{Bytes, Int};
    use super::*;

    pub const ZIPLIST: &[u8] = &[
        25, 0, 0, 0, 19, 0, 0, 0, 4, 0, // header
        0, 0x02, b'a', b'b', // "ab"
        4, 0xf8, // 7
        2, 0xfe, 0x80, // -128
        3, 0xf0, 0, 0, 1, // 65536
        END,
    ];
    pub const ZIPMAP: &[u8] = &[1, 1, b'f', 2, 1, b'v', b'w', 0, END];
    pub const INTSET: &[u8] = &[2, 0, 0, 0, 2, 0, 0, 0, 0xff, 0xff, 5, 0];

    #[test]
    fn each_encoding_is_read() {
        assert_eq!(ziplist(ZIPLIST).unwrap(), [Bytes(b"ab"), Int(7), Int(-128), Int(65_536)]);
        assert_eq!(zipmap(ZIPMAP).unwrap(), [Bytes(b"f"), Bytes(b"vw")]);
        assert_eq!(intset(INTSET).unwrap(), [Int(-1), Int(5)]);
    }

    #[test]
    fn a_header_that_contradicts_the_entries_is_refused() {
        let changed = |bytes: &[u8], at: usize| {
            let mut bytes = bytes.to_vec();
            bytes[at] ^= 0x80;
            bytes
        };
        for at in [0, 4, 8, 14] {
            assert!(ziplist(&changed(ZIPLIST, at)).is_err(), "byte {at}");
        }
        assert!(zipmap(&changed(ZIPMAP, 0)).is_err());
        for at in [0, 4, 11] {
            assert!(intset(&changed(INTSET, at)).is_err(), "byte {at}");
        }
    }
}
