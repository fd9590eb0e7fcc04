//! Writes replies. Callers say what they mean (a map, a double) and get the nearest thing that the
//! client's protocol has.

use crate::number::format_f64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregate {
    Array,
    Set,
    /// A map's length counts pairs.
    Map,
}

/// A position in a [`Reply`]. It is valid until bytes are sent, or inserted before it.
#[derive(Clone, Copy, Debug)]
pub struct Mark(usize);

/// Encoded replies that wait to be sent.
#[derive(Debug)]
pub struct Reply {
    bytes: Vec<u8>,
    /// How many of `bytes` have been sent.
    sent: usize,
    /// Once `bytes` is longer than this, writes are dropped.
    ceiling: usize,
    protocol: Protocol,
}

impl Default for Reply {
    fn default() -> Reply {
        Reply::new(Protocol::default())
    }
}

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { bytes: Vec::new(), sent: 0, ceiling: usize::MAX, protocol }
    }

    /// Drops further writes once more than `bytes` are pending. Remove the limit before sending.
    #[inline]
    pub fn limit(&mut self, bytes: Option<usize>) {
        self.ceiling = bytes.map_or(usize::MAX, |bytes| self.sent.saturating_add(bytes));
    }

    /// Whether the limit has been passed, so that what is pending may be incomplete. Truncating to
    /// a mark from before that makes it whole again.
    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.bytes.len() > self.ceiling
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with its code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn int(&mut self, value: impl itoa::Integer) {
        self.write(|buffer| number_line(buffer, b':', value));
    }

    /// The integer 1 or 0, in both protocols: how most commands say yes or no.
    pub fn flag(&mut self, value: bool) {
        self.int(u8::from(value));
    }

    pub fn bool(&mut self, value: bool) {
        match self.protocol {
            Protocol::Resp2 => self.flag(value),
            Protocol::Resp3 => self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }),
        }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.write(|buffer| bulk(buffer, bytes.as_ref()));
    }

    pub fn bulk_int(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks<I>(&mut self, items: I)
    where
        I: IntoIterator<IntoIter: ExactSizeIterator, Item: AsRef<[u8]>>,
    {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    pub fn double(&mut self, value: f64) {
        self.line_or_bulk(b',', format_f64(value).as_bytes());
    }

    pub fn big_number(&mut self, digits: impl AsRef<[u8]>) {
        self.line_or_bulk(b'(', digits.as_ref());
    }

    /// Text meant for people, such as that of INFO.
    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim(*b"txt", text.as_ref());
    }

    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.write(|buffer| header(buffer, b'=', text.len() + 4));
        [&format[..], b":", text, b"\r\n"].into_iter().for_each(|part| self.raw(part));
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.aggregate(Aggregate::Array, len);
    }

    pub fn set(&mut self, len: usize) {
        self.aggregate(Aggregate::Set, len);
    }

    pub fn map(&mut self, pairs: usize) {
        self.aggregate(Aggregate::Map, pairs);
    }

    /// Starts an out-of-band message, such as one from Pub/Sub.
    pub fn push(&mut self, len: usize) {
        let kind = if self.is_resp3() { b'>' } else { b'*' };
        self.write(|buffer| header(buffer, kind, len));
    }

    #[inline]
    pub fn aggregate(&mut self, kind: Aggregate, len: usize) {
        let (kind, len) = match (kind, self.protocol) {
            (Aggregate::Map, Protocol::Resp2) => (b'*', len * 2),
            (Aggregate::Map, Protocol::Resp3) => (b'%', len),
            (Aggregate::Set, Protocol::Resp3) => (b'~', len),
            (Aggregate::Set | Aggregate::Array, _) => (b'*', len),
        };
        self.write(|buffer| header(buffer, kind, len));
    }

    /// Appends bytes that are already encoded.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.write(|buffer| buffer.extend_from_slice(bytes));
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark(self.bytes.len())
    }

    /// Inserts an aggregate's header at `mark`, for replies whose length is known only at the end.
    pub fn enclose(&mut self, mark: Mark, kind: Aggregate, len: usize) {
        let mut header = Reply::new(self.protocol);
        header.aggregate(kind, len);
        self.bytes.splice(mark.0..mark.0, header.bytes);
    }

    #[inline]
    pub fn since(&self, mark: Mark) -> &[u8] {
        &self.bytes[mark.0..]
    }

    #[inline]
    pub fn bytes_since(&self, mark: Mark) -> usize {
        self.bytes.len().saturating_sub(mark.0)
    }

    /// Discards all that was written since `mark`.
    pub fn truncate(&mut self, mark: Mark) {
        self.bytes.truncate(mark.0);
    }

    /// What has yet to be sent.
    #[inline]
    pub fn pending(&self) -> &[u8] {
        &self.bytes[self.sent..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.sent
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Records that the first `count` pending bytes have been sent.
    pub fn advance(&mut self, count: usize) {
        self.sent += count;
        // The unsent bytes move only once they are the smaller part, which keeps the cost per byte
        // constant.
        if self.sent >= self.len() {
            self.bytes.drain(..self.sent);
            self.sent = 0;
        }
    }

    pub fn clear(&mut self) {
        self.advance(self.len());
    }

    /// Frees unused capacity beyond `capacity`.
    pub fn shrink_to(&mut self, capacity: usize) {
        self.bytes.shrink_to(capacity);
    }

    fn line_or_bulk(&mut self, resp3_kind: u8, text: &[u8]) {
        if self.is_resp3() { self.line(resp3_kind, text) } else { self.bulk(text) }
    }

    /// Line breaks become spaces, so that text from a user cannot pass for another reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.write(|buffer| {
            buffer.push(kind);
            buffer.extend(text.iter().map(|&b| if b == b'\r' || b == b'\n' { b' ' } else { b }));
            buffer.extend_from_slice(b"\r\n");
        });
    }

    #[inline(always)]
    fn write(&mut self, append: impl FnOnce(&mut Vec<u8>)) {
        if !self.has_overflowed() {
            append(&mut self.bytes);
        }
    }
}

/// Appends a command as clients send it.
pub fn encode_command(buffer: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    header(buffer, b'*', args.len());
    args.iter().for_each(|arg| bulk(buffer, arg.as_ref()));
}

#[inline]
fn bulk(buffer: &mut Vec<u8>, bytes: &[u8]) {
    const MAX_FRAMING: usize = 25;
    buffer.reserve(bytes.len() + MAX_FRAMING);
    header(buffer, b'$', bytes.len());
    buffer.extend_from_slice(bytes);
    buffer.extend_from_slice(b"\r\n");
}

#[inline]
fn header(buffer: &mut Vec<u8>, kind: u8, len: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match len {
        ..10 => buffer.extend_from_slice(&[kind, digit(len), b'\r', b'\n']),
        10..100 => {
            buffer.extend_from_slice(&[kind, digit(len / 10), digit(len % 10), b'\r', b'\n']);
        }
        _ => number_line(buffer, kind, len),
    }
}

fn number_line(buffer: &mut Vec<u8>, kind: u8, value: impl itoa::Integer) {
    buffer.push(kind);
    buffer.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    buffer.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(protocol: Protocol, write: impl Fn(&mut Reply)) -> String {
        let mut reply = Reply::new(protocol);
        write(&mut reply);
        String::from_utf8(reply.pending().to_vec()).unwrap().replace("\r\n", " ")
    }

    #[test]
    fn resp3_types_fall_back_in_resp2() {
        let write = |out: &mut Reply| {
            let start = out.mark();
            out.double(1.5);
            out.null();
            out.bool(true);
            out.text("hi");
            out.enclose(start, Aggregate::Map, 2);
        };
        assert_eq!(written(Protocol::Resp3, write), "%2 ,1.5 _ #t =6 txt:hi ");
        assert_eq!(written(Protocol::Resp2, write), "*4 $3 1.5 $-1 :1 $2 hi ");
    }

    #[test]
    fn an_error_stays_one_line() {
        let mut reply = Reply::default();
        reply.error("ERR no\r\n+OK");
        assert_eq!(reply.pending(), b"-ERR no  +OK\r\n");
    }

    #[test]
    fn a_partial_send_keeps_the_rest_in_order() {
        let mut reply = Reply::default();
        reply.raw(b"abcdef");
        reply.advance(1);
        reply.raw(b"g");
        assert_eq!(reply.pending(), b"bcdefg");
        reply.advance(4);
        assert_eq!(reply.pending(), b"fg");
    }
}
