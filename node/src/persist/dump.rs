//! The payloads of DUMP and FUNCTION DUMP: a body in RDB's encoding, then the RDB version and a
//! CRC64 of all that precedes it.

use std::io;

use super::checksum::crc64;
use super::format::{NEWEST_KNOWN_VERSION, VERSION, opcode, tag};
use super::value::{self, ValueReader};
use super::{Decoder, Encoder, Fault};
use crate::store::{Entry, FlatLimits, ValueRef};

/// The payload of one value. `compress` is the `rdbcompression` setting.
pub fn payload(value: ValueRef, compress: bool) -> Vec<u8> {
    build(compress, |body| {
        body.byte(value::tag_of(value))?;
        value::write(body, value)
    })
}

/// The value in the body of a payload, under `key`.
pub fn read_entry(
    body: &[u8],
    key: &[u8],
    expires_at_ms: Option<i64>,
    limits: FlatLimits,
) -> Result<Entry, Fault> {
    let mut input = Decoder::new(body);
    let tag = input.byte()?;
    let entry = ValueReader::new(limits).entry(&mut input, tag, key, expires_at_ms)?;
    entry.ok_or(Fault::Malformed("a collection is empty"))
}

/// Whether the body of a payload has a compact encoding, such as a listpack or an intset.
pub fn is_packed(body: &[u8]) -> bool {
    matches!(body, [tag::HASH_ZIPMAP..=tag::STREAM_3, ..])
}

/// The payload of function libraries, given their source.
pub fn functions(libraries: impl IntoIterator<Item: AsRef<[u8]>>, compress: bool) -> Vec<u8> {
    build(compress, |body| {
        libraries.into_iter().try_for_each(|library| {
            body.byte(opcode::FUNCTION)?;
            body.string(library.as_ref())
        })
    })
}

/// The source of each library in the body of a payload.
pub fn read_functions(body: &[u8]) -> Result<Vec<Vec<u8>>, Fault> {
    let (mut input, mut libraries) = (Decoder::new(body), Vec::new());
    while !input.is_at_end()? {
        if input.byte()? != opcode::FUNCTION {
            return Err(Fault::Malformed("given type is not a function"));
        }
        libraries.push(input.string()?);
    }
    Ok(libraries)
}

fn build(compress: bool, write: impl FnOnce(&mut Encoder<Vec<u8>>) -> io::Result<()>) -> Vec<u8> {
    let mut body = Encoder::new(Vec::new(), compress);
    write(&mut body).expect("writing to memory does not fail");
    seal(body.into_inner())
}

/// Appends the version and the checksum.
pub fn seal(mut body: Vec<u8>) -> Vec<u8> {
    body.extend(VERSION.to_le_bytes());
    body.extend(crc64(&body).to_le_bytes());
    body
}

/// The body of a payload, unless its version is too new or its checksum is wrong.
pub fn unseal(payload: &[u8]) -> Option<&[u8]> {
    let (summed, checksum) = payload.split_last_chunk()?;
    let (body, version) = summed.split_last_chunk()?;
    let sound = u16::from_le_bytes(*version) <= NEWEST_KNOWN_VERSION
        && u64::from_le_bytes(*checksum) == crc64(summed);
    sound.then_some(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_byte_breaks_the_seal() {
        let payload = seal(b"body".to_vec());
        assert_eq!(unseal(&payload), Some(&b"body"[..]));
        for at in 0..payload.len() {
            let mut changed = payload.clone();
            changed[at] ^= 1;
            assert_eq!(unseal(&changed), None);
            assert_eq!(unseal(&payload[..at]), None);
        }
    }
}
