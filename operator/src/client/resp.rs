//! As much of RESP2 as replies and a replication stream need.

use std::io::Write;

/// A command's name and arguments.
pub type Words<'a> = &'a [&'a [u8]];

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
pub enum Unread {
    /// It takes at least this many bytes in all.
    Short(usize),
    Malformed,
}

impl Reply {
    /// The reply that `bytes` start with, and its length.
    pub fn parse(bytes: &[u8]) -> Result<(Self, usize), Unread> {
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

fn parse_at(bytes: &[u8], at: &mut usize, depth: usize) -> Result<Reply, Unread> {
    let rest = &bytes[*at..];
    let Some(end) = memchr::memchr(b'\n', rest) else {
        let is_endless = rest.len() > MAX_LINE_BYTES;
        return Err(if is_endless { Unread::Malformed } else { Unread::Short(bytes.len() + 1) });
    };
    let [kind, line @ .., b'\r'] = &rest[..end] else { return Err(Unread::Malformed) };
    *at += end + 1;
    Ok(match (kind, line) {
        (b'+', _) => Reply::Bytes(line.to_vec()),
        (b'-', _) => Reply::Error(line.to_vec()),
        (b':', _) => Reply::Integer(number(line).ok_or(Unread::Malformed)?),
        (b'$' | b'*', b"-1") => Reply::Nil,
        (b'$', _) => {
            let end = number::<usize>(line).and_then(|len| len.checked_add(*at + 2));
            let end = end.ok_or(Unread::Malformed)?;
            let body = bytes.get(*at..end).ok_or(Unread::Short(end))?;
            *at = end;
            Reply::Bytes(body.strip_suffix(b"\r\n").ok_or(Unread::Malformed)?.to_vec())
        }
        (b'*', _) if depth < MAX_DEPTH => {
            let mut items = Vec::new();
            for left in (0..number::<u32>(line).ok_or(Unread::Malformed)?).rev() {
                // Asking for the least that the rest can take keeps long arrays from being reread
                // for every packet.
                items.push(parse_at(bytes, at, depth + 1).map_err(|unread| match unread {
                    Unread::Short(least) => Unread::Short(least.saturating_add(3 * left as usize)),
                    Unread::Malformed => Unread::Malformed,
                })?);
            }
            Reply::Array(items)
        }
        _ => return Err(Unread::Malformed),
    })
}

pub fn number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

pub fn digits(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

pub fn encode(words: Words, out: &mut Vec<u8>) {
    _ = write!(out, "*{}\r\n", words.len());
    for word in words {
        _ = write!(out, "${}\r\n", word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_prefix_of_a_reply_asks_for_more_but_not_for_too_much() {
        let bytes = b"*5\r\n$4\r\na\r\nb\r\n*1\r\n:-7\r\n$-1\r\n-ERR no\r\n+\r\n";
        for cut in 0..bytes.len() {
            let Err(Unread::Short(least)) = Reply::parse(&bytes[..cut]) else { panic!("{cut}") };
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
            assert_eq!(Reply::parse(bad.as_bytes()), Err(Unread::Malformed), "{bad}");
        }
    }
}
