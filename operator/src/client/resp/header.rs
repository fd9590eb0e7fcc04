//! The grammar of RESP2 and RESP3. Every value starts with a line that says what follows it.

use super::number;

#[derive(Debug, PartialEq)]
pub(super) struct NotResp;

pub(super) struct Header<'a> {
    /// The type byte, such as `$`.
    pub(super) kind: u8,
    /// The rest of the line, without its CRLF.
    pub(super) line: &'a [u8],
    pub(super) body: Body,
}

/// What follows the line and belongs to the same value.
pub(super) enum Body {
    None,
    /// This many bytes, of which the last two are a CRLF.
    Bytes(usize),
    /// This many values.
    Values(usize),
}

impl<'a> Header<'a> {
    /// Reads the header that `bytes` start with. Returns `None` if the line has not ended yet.
    #[inline]
    pub(super) fn parse(bytes: &'a [u8]) -> Result<Option<Self>, NotResp> {
        let Some(end) = memchr::memchr(b'\n', bytes) else { return Ok(None) };
        let [kind, line @ .., b'\r'] = &bytes[..end] else { return Err(NotResp) };
        let count = || number::<u32>(line).map(|it| it as usize).ok_or(NotResp);
        let body = match kind {
            b'$' | b'*' if line == b"-1" => Body::None,
            b'+' | b'-' | b':' | b'_' | b'#' | b',' | b'(' => Body::None,
            b'$' | b'=' | b'!' => {
                Body::Bytes(number::<usize>(line).and_then(|it| it.checked_add(2)).ok_or(NotResp)?)
            }
            b'*' | b'~' | b'>' => Body::Values(count()?),
            b'%' => Body::Values(2 * count()?),
            // An attribute is a map that is followed by the value which it describes.
            b'|' => Body::Values(2 * count()? + 1),
            _ => return Err(NotResp),
        };
        Ok(Some(Self { kind: *kind, line, body }))
    }

    /// The length of the whole line.
    #[inline]
    pub(super) fn len(&self) -> usize {
        1 + self.line.len() + "\r\n".len()
    }
}
