//! Reads clients' requests.
//!
//! A request is forwarded unchanged, over a connection that other clients share. So this parser is
//! at least as strict as a server, which would close that connection on a bad request.

use std::ops::Range;

use crate::client::resp::encode;
use crate::client::resp::inline;

const MAX_INLINE_BYTES: usize = 64 * 1024;
const KEPT_WORDS: usize = 1024;
const MAX_HEADER_BYTES: usize = "$9999999999\r\n".len();

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("a length is missing or wrong")]
    Length,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("the request is longer than the {0} bytes that the proxy takes from this client")]
    TooLong(usize),
}

/// An incremental parser, which resumes where the input last ended.
#[derive(Default)]
pub struct Parser {
    words: Vec<Range<usize>>,
    /// How many words the current request has. `None` between requests.
    count: Option<usize>,
    at: usize,
    /// An inline request, in RESP.
    rewritten: Vec<u8>,
}

/// It has no words if the client sent an empty line.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub bytes: &'a [u8],
    words: &'a [Range<usize>],
}

/// A [`Request`] that outlives the input.
pub struct OwnedRequest {
    bytes: Vec<u8>,
    words: Vec<Range<usize>>,
}

impl Parser {
    /// The request that `input` starts with and its length there, if all of it has arrived.
    pub fn next<'a>(
        &'a mut self,
        input: &'a [u8],
        max_bytes: usize,
    ) -> Result<Option<(Request<'a>, usize)>, Malformed> {
        if self.count.is_none() {
            self.words.clear();
            self.words.shrink_to(KEPT_WORDS);
            self.rewritten = Vec::new();
        }
        match input.first() {
            None => Ok(None),
            Some(b'*') => Ok(self
                .advance(input, max_bytes)?
                .map(|length| (Request { bytes: &input[..length], words: &self.words }, length))),
            Some(_) => self.inline(input),
        }
    }

    /// The memory that the parser holds for the last request, until the next is parsed.
    pub fn held_bytes(&self) -> usize {
        size_of_val(&self.words[..]) + self.rewritten.len()
    }

    fn advance(&mut self, input: &[u8], max_bytes: usize) -> Result<Option<usize>, Malformed> {
        let count = match self.count {
            Some(count) => count,
            None => {
                let Some((count, length)) = header(input, b'*')? else { return Ok(None) };
                self.at = length;
                *self.count.insert(count)
            }
        };
        while self.words.len() < count {
            let Some((size, length)) = header(&input[self.at..], b'$')? else { return Ok(None) };
            let word = self.at + length..self.at + length + size;
            if word.end > max_bytes {
                return Err(Malformed::TooLong(max_bytes));
            }
            match input.get(word.end..word.end + 2) {
                None => return Ok(None),
                Some(b"\r\n") => self.at = word.end + 2,
                Some(_) => return Err(Malformed::Length),
            }
            self.words.push(word);
        }
        self.count = None;
        Ok(Some(self.at))
    }

    fn inline(&mut self, input: &[u8]) -> Result<Option<(Request<'_>, usize)>, Malformed> {
        let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_INLINE_BYTES)]) else {
            let is_endless = input.len() >= MAX_INLINE_BYTES;
            return if is_endless { Err(Malformed::TooLong(MAX_INLINE_BYTES)) } else { Ok(None) };
        };
        let words = inline::split(&input[..end]).ok_or(Malformed::Quotes)?;
        let mut bytes = Vec::new();
        encode(&Vec::from_iter(words.iter().map(Vec::as_slice)), &mut bytes);
        self.advance(&bytes, usize::MAX)?;
        self.rewritten = bytes;
        Ok(Some((Request { bytes: &self.rewritten, words: &self.words }, end + 1)))
    }
}

/// The number in a line such as `$12`, and the line's length.
fn header(input: &[u8], kind: u8) -> Result<Option<(usize, usize)>, Malformed> {
    let mut number = 0;
    for (at, &byte) in input.iter().enumerate().take(MAX_HEADER_BYTES) {
        match (at, byte) {
            (0, _) if byte == kind => {}
            (1.., b'0'..=b'9') if at == 1 || number > 0 => {
                number = number * 10 + usize::from(byte - b'0');
            }
            (2.., b'\r') if input.get(at + 1).is_none_or(|&next| next == b'\n') => {
                return Ok((at + 1 < input.len()).then_some((number, at + 2)));
            }
            _ => return Err(Malformed::Length),
        }
    }
    if input.len() < MAX_HEADER_BYTES { Ok(None) } else { Err(Malformed::Length) }
}

impl<'a> Request<'a> {
    pub fn len(self) -> usize {
        self.words.len()
    }

    pub fn word(self, index: usize) -> Option<&'a [u8]> {
        self.words.get(index).map(|range| &self.bytes[range.clone()])
    }

    pub fn words(self) -> impl Iterator<Item = &'a [u8]> {
        self.words.iter().map(|range| &self.bytes[range.clone()])
    }

    pub fn hold(self) -> OwnedRequest {
        OwnedRequest { bytes: self.bytes.to_vec(), words: self.words.to_vec() }
    }
}

impl OwnedRequest {
    pub fn held_bytes(&self) -> usize {
        self.bytes.len() + size_of_val(&self.words[..])
    }

    pub fn request(&self) -> Request<'_> {
        Request { bytes: &self.bytes, words: &self.words }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GET: &[u8] = b"*2\r\n$3\r\nGET\r\n$10\r\nsome\r\nkey!\r\n";

    #[test]
    fn a_request_is_read_once_its_last_byte_is_there() {
        let mut parser = Parser::default();
        for end in 0..GET.len() {
            assert!(parser.next(&GET[..end], 100).unwrap().is_none());
        }
        for input in [GET, b"GET \"some\\r\\nkey!\"\r\n"] {
            let (request, length) = parser.next(input, 100).unwrap().unwrap();
            assert_eq!((request.bytes, length), (GET, input.len()));
            assert_eq!(Vec::from_iter(request.words()), [&b"GET"[..], b"some\r\nkey!"]);
        }
    }

    #[test]
    fn a_request_of_many_words_leaves_nothing_behind() {
        let (mut parser, request) =
            (Parser::default(), "*9999\r\n".to_owned() + &"$0\r\n\r\n".repeat(9999));
        assert!(parser.next(request.as_bytes(), usize::MAX).unwrap().is_some());
        assert!(parser.held_bytes() > request.len());
        assert!(parser.next(b"", 0).unwrap().is_none());
        assert_eq!((parser.held_bytes(), parser.words.capacity()), (0, KEPT_WORDS));
    }

    #[test]
    fn what_a_server_might_read_differently_is_refused() {
        let fault = |input: &[u8]| Parser::default().next(input, 100).err();
        for input in
            ["*01\r\n", "*1\r\n$+1\r\n", "*1\r\n$1\r\nabc", "*1\n", "*\r\n", "*1\r\n:1\r\n"]
        {
            assert_eq!(fault(input.as_bytes()), Some(Malformed::Length), "{input:?}");
        }
        assert_eq!(fault(b"*1\r\n$99999999999999999999999"), Some(Malformed::Length));
        assert_eq!(fault(b"*1\r\n$101\r\n"), Some(Malformed::TooLong(100)));
    }
}
