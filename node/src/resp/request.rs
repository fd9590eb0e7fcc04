//! Finds requests in a connection's bytes without copying them.
//!
//! The parser remembers how far it got in a partial request, so parsing takes linear time however
//! the request is split into reads. It allocates only for arguments that have arrived.

use std::ops::Range;

use super::split_words;
use crate::number::parse_i64;

/// The longest inline command, and the longest line that may hold a length.
const MAX_LINE: usize = 64 * 1024;

/// Room for argument positions that is kept from one request to the next.
const KEPT_SPANS: usize = 1024;

/// How large a request may be.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub max_bulk_len: usize,
    /// A client that has yet to authenticate gets just enough room to do so.
    pub authenticated: bool,
}

impl Limits {
    const MAX_ARGS: i64 = i32::MAX as i64;
    const UNAUTHENTICATED_ARGS: i64 = 10;
    const UNAUTHENTICATED_BULK_LEN: usize = 16 * 1024;
}

/// The input is not a valid request. The connection must be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("invalid multibulk length")]
    BadCount,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("too big bulk count string")]
    LengthTooLong,
    #[error("invalid bulk length")]
    BadLength,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
}

/// A whole request. An empty line or array is one with no arguments.
#[derive(Debug)]
pub struct Request<'a> {
    /// The length of the request in the input, in bytes.
    pub length: usize,
    /// Where each argument is: in `unquoted` if there is one, else in the input.
    pub spans: &'a [Range<usize>],
    /// The words of an inline command, end to end.
    pub unquoted: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    pub fn args(&self, input: &'a [u8]) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
        let bytes = self.unquoted.unwrap_or(input);
        self.spans.iter().map(move |span| &bytes[span.clone()])
    }
}

#[derive(Debug, Default)]
pub struct RequestParser {
    /// Arguments still to come in the request under way; zero between requests.
    missing: usize,
    /// The offset at which the next argument starts.
    position: usize,
    spans: Vec<Range<usize>>,
    unquoted: Vec<u8>,
}

impl RequestParser {
    /// Reads the request that `input` starts with. After `None`, call again with the same bytes
    /// and more.
    #[inline]
    pub fn parse(
        &mut self,
        input: &[u8],
        limits: Limits,
    ) -> Result<Option<Request<'_>>, ProtocolError> {
        if self.missing == 0 {
            self.spans.clear();
            self.spans.shrink_to(KEPT_SPANS);
            match input.first() {
                None => return Ok(None),
                Some(b'*') => {}
                Some(_) => return self.parse_inline(input),
            }
            let line = number_line(input, ProtocolError::CountTooLong, ProtocolError::BadCount)?;
            let Some((count, length)) = line else { return Ok(None) };
            if count > Limits::MAX_ARGS {
                return Err(ProtocolError::BadCount);
            }
            if count > Limits::UNAUTHENTICATED_ARGS && !limits.authenticated {
                return Err(ProtocolError::UnauthenticatedCount);
            }
            (self.missing, self.position) = (count.max(0) as usize, length);
        }
        while self.missing > 0 {
            let Some(span) = bulk(input, self.position, limits)? else { return Ok(None) };
            self.position = span.end + 2;
            self.spans.push(span);
            self.missing -= 1;
        }
        Ok(Some(Request { length: self.position, spans: &self.spans, unquoted: None }))
    }

    /// Forgets the request under way, so that the next call may start at another.
    pub fn reset(&mut self) {
        self.missing = 0;
    }

    #[cold]
    fn parse_inline(&mut self, input: &[u8]) -> Result<Option<Request<'_>>, ProtocolError> {
        let Some(end) = find_line_end(b'\n', input, ProtocolError::InlineTooLong)? else {
            return Ok(None);
        };
        self.unquoted.clear();
        for word in split_words(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)? {
            self.spans.push(self.unquoted.len()..self.unquoted.len() + word.len());
            self.unquoted.extend(word);
        }
        Ok(Some(Request { length: end + 1, spans: &self.spans, unquoted: Some(&self.unquoted) }))
    }
}

/// The range of the body of the bulk string at `start`, or `None` until all of it has arrived.
#[inline]
fn bulk(input: &[u8], start: usize, limits: Limits) -> Result<Option<Range<usize>>, ProtocolError> {
    let rest = &input[start..];
    match rest.first() {
        None => return Ok(None),
        Some(b'$') => {}
        Some(&other) => return Err(ProtocolError::NotBulk(other)),
    }
    let line = number_line(rest, ProtocolError::LengthTooLong, ProtocolError::BadLength)?;
    let Some((length, header)) = line else { return Ok(None) };
    let length = usize::try_from(length).ok().filter(|&length| length <= limits.max_bulk_len);
    let length = length.ok_or(ProtocolError::BadLength)?;
    if length > Limits::UNAUTHENTICATED_BULK_LEN && !limits.authenticated {
        return Err(ProtocolError::UnauthenticatedLength);
    }
    let body = start + header;
    Ok((rest.len() - header >= length + 2).then(|| body..body + length))
}

/// The number that follows the type byte of the first line, and the length of that line.
#[inline]
fn number_line(
    input: &[u8],
    too_long: ProtocolError,
    invalid: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    // Nearly every length has one digit or two.
    match *input {
        [_, ones @ b'0'..=b'9', b'\r', _, ..] => return Ok(Some(((ones - b'0').into(), 4))),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', _, ..] => {
            return Ok(Some((((tens - b'0') * 10 + (ones - b'0')).into(), 5)));
        }
        _ => {}
    }
    match find_line_end(b'\r', input, too_long)? {
        Some(end) if end + 1 < input.len() => {
            Ok(Some((parse_i64(&input[1..end]).ok_or(invalid)?, end + 2)))
        }
        _ => Ok(None),
    }
}

fn find_line_end(
    end: u8,
    input: &[u8],
    too_long: ProtocolError,
) -> Result<Option<usize>, ProtocolError> {
    match memchr::memchr(end, &input[..input.len().min(MAX_LINE + 1)]) {
        None if input.len() > MAX_LINE => Err(too_long),
        found => Ok(found),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::encode_command;

    const LIMITS: Limits = Limits { max_bulk_len: 1 << 20, authenticated: true };

    /// The requests in `input` when it arrives `step` bytes at a time.
    fn parse_all(input: &[u8], step: usize) -> Result<Vec<Vec<Vec<u8>>>, ProtocolError> {
        let (mut parser, mut requests, mut start) = (RequestParser::default(), Vec::new(), 0);
        for end in (0..input.len()).step_by(step).chain([input.len()]) {
            while let Some(request) = parser.parse(&input[start..end], LIMITS)? {
                requests.push(request.args(&input[start..]).map(Vec::from).collect());
                start += request.length;
            }
        }
        Ok(requests)
    }

    #[test]
    fn inline_and_array_requests_mix() {
        let requests = parse_all(b"set a \"b c\"\r\n\n*-1\r\n*1\r\n$4\r\nping\r\n", 3).unwrap();
        assert_eq!(requests, [vec![&b"set"[..], b"a", b"b c"], vec![], vec![], vec![b"ping"]]);
    }

    #[test]
    fn each_kind_of_damage_has_its_error() {
        let long = |prefix: &str| [prefix.as_bytes(), &[b'1'; MAX_LINE + 1]].concat();
        let cases = [
            (b"*x\r\n".to_vec(), ProtocolError::BadCount),
            (b"*2147483648\r\n".to_vec(), ProtocolError::BadCount),
            (b"*1\r\n:1\r\n".to_vec(), ProtocolError::NotBulk(b':')),
            (b"*1\r\n$-1\r\n".to_vec(), ProtocolError::BadLength),
            (b"*1\r\n$1048577\r\n".to_vec(), ProtocolError::BadLength),
            (b"get \"a\n".to_vec(), ProtocolError::UnbalancedQuotes),
            (long(""), ProtocolError::InlineTooLong),
            (long("*"), ProtocolError::CountTooLong),
            (long("*1\r\n$"), ProtocolError::LengthTooLong),
        ];
        for (input, error) in cases {
            assert_eq!(parse_all(&input, 4096), Err(error));
        }
    }

    #[test]
    fn a_declared_count_allocates_nothing() {
        let mut parser = RequestParser::default();
        assert!(parser.parse(b"*2000000000\r\n$1000000\r\n", LIMITS).unwrap().is_none());
        assert_eq!(parser.spans.capacity(), 0);
    }

    #[test]
    fn where_the_reads_fall_changes_nothing_even_in_damaged_input() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut word = || (0..rng.usize(..130)).map(|_| rng.u8(..)).collect::<Vec<_>>();
            let requests = vec![vec![word(), word(), word()], vec![word()]];
            let mut input = Vec::new();
            requests.iter().for_each(|args| encode_command(&mut input, args));
            let step = rng.usize(1..40);
            assert_eq!(parse_all(&input, step), Ok(requests), "seed {seed}");

            for _ in 0..rng.usize(1..8) {
                let at = rng.usize(..input.len());
                input[at] = *rng.choice(b"*$-019\r\n\"'\\ ").unwrap();
            }
            assert_eq!(parse_all(&input, step), parse_all(&input, input.len()), "seed {seed}");
        }
    }
}
