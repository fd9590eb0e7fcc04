//! Finds where replies end, in RESP2 or RESP3, without keeping or decoding them.

use std::io;

use super::header::{Body, Header};

/// Scans one reply after another. It reads each byte once, however the reply is cut up.
#[derive(Default)]
pub struct Scanner {
    /// How many more values the present reply has.
    values: usize,
    /// How many more bytes the present string has.
    body: usize,
}

impl Scanner {
    /// Returns how many of `bytes` belong to the present reply, and whether they end it. The next
    /// call must start with the rest.
    pub fn scan(&mut self, bytes: &[u8]) -> io::Result<(usize, bool)> {
        let mut at = 0;
        self.values = self.values.max(usize::from(self.body == 0));
        loop {
            let skipped = self.body.min(bytes.len() - at);
            (at, self.body) = (at + skipped, self.body - skipped);
            if self.body > 0 || self.values == 0 {
                return Ok((at, self.body == 0));
            }
            let not_resp = |_| io::Error::new(io::ErrorKind::InvalidData, "the reply is not RESP");
            let Some(header) = Header::parse(&bytes[at..]).map_err(not_resp)? else {
                return Ok((at, false));
            };
            match header.body {
                Body::None => {}
                Body::Bytes(length) => self.body = length,
                Body::Values(count) => self.values += count,
            }
            (at, self.values) = (at + header.len(), self.values - 1);
        }
    }
}

/// Each of the whole replies that `bytes` start with.
pub fn replies(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || match Scanner::default().scan(bytes) {
        Ok((length, true)) => bytes.split_off(..length),
        _ => None,
    })
}

/// The elements of an array, a set or a push.
pub fn elements(reply: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_list = matches!(reply.first(), Some(b'*' | b'~' | b'>'));
    replies(if is_list { after_line(reply) } else { &[] })
}

/// The payload of a string, a number or an error.
pub fn content(reply: &[u8]) -> &[u8] {
    let rest = match reply {
        [b'$', ..] => after_line(reply),
        [b'=', ..] => after_line(reply).get("txt:".len()..).unwrap_or_default(),
        _ => reply.get(1..).unwrap_or_default(),
    };
    rest.strip_suffix(b"\r\n").unwrap_or_default()
}

pub fn is_error(reply: &[u8]) -> bool {
    reply.starts_with(b"-")
}

pub fn is_nil(reply: &[u8]) -> bool {
    matches!(reply, b"$-1\r\n" | b"*-1\r\n" | b"_\r\n")
}

fn after_line(bytes: &[u8]) -> &[u8] {
    memchr::memchr(b'\n', bytes).map_or(&[], |end| &bytes[end + 1..])
}

#[cfg(test)]
mod tests {
    use super::*;

    const REPLIES: [&[u8]; 7] = [
        b"+OK\r\n",
        b"$4\r\n\r\n\r\n\r\n",
        b"$0\r\n\r\n",
        b"*-1\r\n",
        b"*0\r\n",
        b"%2\r\n+a\r\n*2\r\n:1\r\n_\r\n+b\r\n=5\r\ntxt:c\r\n",
        b"|1\r\n+ttl\r\n,1.5\r\n~1\r\n#t\r\n",
    ];

    #[test]
    fn replies_end_in_the_same_places_however_they_arrive() {
        let stream = REPLIES.concat();
        assert_eq!(Vec::from_iter(replies(&stream)), REPLIES);
        for step in 1..stream.len() {
            let (mut scanner, mut found, mut start, mut at) = (Scanner::default(), vec![], 0, 0);
            for arrived in (0..stream.len() + step).step_by(step).map(|it| it.min(stream.len())) {
                loop {
                    let (length, is_whole) = scanner.scan(&stream[at..arrived]).unwrap();
                    at += length;
                    if !is_whole {
                        break;
                    }
                    found.push(&stream[std::mem::replace(&mut start, at)..at]);
                }
            }
            assert_eq!(found, REPLIES, "in pieces of {step}");
        }
    }

    #[test]
    fn what_is_not_resp_is_refused() {
        for bytes in [&b"HTTP/1.1 400\r\n"[..], b"$x\r\n", b"*-2\r\n", b"\n"] {
            assert!(Scanner::default().scan(bytes).is_err());
        }
    }
}
