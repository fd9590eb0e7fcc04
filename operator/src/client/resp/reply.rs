//! A RESP2 reply as a value. The commands of a replication stream are read the same way.

use super::header::{Body, Header};
use super::number;

const MAX_LINE_BYTES: usize = 64 * 1024;
const MAX_DEPTH: usize = 8;

#[derive(Debug, PartialEq)]
pub enum Reply {
    Nil,
    Integer(i64),
    /// A simple or a bulk string.
    Bytes(Vec<u8>),
    Error(Vec<u8>),
    Array(Vec<Reply>),
}

#[derive(Debug, PartialEq)]
pub enum ParseError {
    /// The whole reply takes at least this many bytes.
    Incomplete(usize),
    Malformed,
}

impl Reply {
    /// The reply that `bytes` start with, and its length.
    pub fn parse(bytes: &[u8]) -> Result<(Self, usize), ParseError> {
        let mut at = 0;
        parse_at(bytes, &mut at, 0).map(|reply| (reply, at))
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(bytes) = self { bytes } else { &[] }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    pub fn items(&self) -> &[Reply] {
        if let Self::Array(items) = self { items } else { &[] }
    }

    pub fn words(&self) -> Vec<&[u8]> {
        self.items().iter().map(Self::bytes).collect()
    }
}

fn parse_at(bytes: &[u8], at: &mut usize, depth: usize) -> Result<Reply, ParseError> {
    let rest = &bytes[*at..];
    let header = match Header::parse(rest) {
        Ok(Some(header)) => header,
        Ok(None) if rest.len() <= MAX_LINE_BYTES => {
            return Err(ParseError::Incomplete(bytes.len() + 1));
        }
        _ => return Err(ParseError::Malformed),
    };
    *at += header.len();
    Ok(match (header.kind, header.body) {
        (b'+', _) => Reply::Bytes(header.line.to_vec()),
        (b'-', _) => Reply::Error(header.line.to_vec()),
        (b':', _) => Reply::Integer(number(header.line).ok_or(ParseError::Malformed)?),
        (b'$' | b'*', Body::None) => Reply::Nil,
        (b'$', Body::Bytes(length)) => {
            let end = at.checked_add(length).ok_or(ParseError::Malformed)?;
            let body = bytes.get(*at..end).ok_or(ParseError::Incomplete(end))?;
            *at = end;
            Reply::Bytes(body.strip_suffix(b"\r\n").ok_or(ParseError::Malformed)?.to_vec())
        }
        (b'*', Body::Values(count)) if depth < MAX_DEPTH => {
            let mut items = Vec::new();
            for left in (0..count).rev() {
                // Asking for the least that the rest can take keeps long arrays from being reread
                // for every packet.
                items.push(parse_at(bytes, at, depth + 1).map_err(|error| match error {
                    ParseError::Incomplete(least) => {
                        ParseError::Incomplete(least.saturating_add(3 * left))
                    }
                    ParseError::Malformed => ParseError::Malformed,
                })?);
            }
            Reply::Array(items)
        }
        _ => return Err(ParseError::Malformed),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_prefix_of_a_reply_asks_for_more_but_not_for_too_much() {
        let bytes = b"*5\r\n$4\r\na\r\nb\r\n*1\r\n:-7\r\n$-1\r\n-ERR no\r\n+\r\n";
        for cut in 0..bytes.len() {
            let Err(ParseError::Incomplete(least)) = Reply::parse(&bytes[..cut]) else {
                panic!("{cut}")
            };
            assert!((cut + 1..=bytes.len()).contains(&least), "{cut}: {least}");
        }
        let (reply, len) = Reply::parse(bytes).unwrap();
        assert_eq!((reply.items()[0].bytes(), len), (&b"a\r\nb"[..], bytes.len()));
        assert_eq!(reply.items()[1], Reply::Array(vec![Reply::Integer(-7)]));
    }

    #[test]
    fn what_is_not_resp_is_refused() {
        let deep = "*1\r\n".repeat(100);
        for bad in ["HTTP/1.1\r\n", "$18446744073709551615\r\n", "$1\r\nabc", "\n", &deep] {
            assert_eq!(Reply::parse(bad.as_bytes()), Err(ParseError::Malformed), "{bad}");
        }
    }
}
