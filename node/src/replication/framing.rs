//! How a snapshot is set apart from the stream that follows it on the same connection.

use super::ReplicationId;
use super::handshake::HandshakeError;
use crate::number::parse_i64;

const MARK_LEN: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// `$<length>`, for a snapshot that is sent from a file. Counts the bytes still to come.
    Length(u64),
    /// `$EOF:<mark>`, for one that is sent as it is made. The mark follows it again.
    Mark([u8; MARK_LEN]),
}

/// What the first bytes of a buffer are.
#[derive(Debug, PartialEq, Eq)]
pub struct Piece {
    /// How many belong to the snapshot.
    pub snapshot_len: usize,
    /// Where the stream starts, once the snapshot is complete.
    pub stream_start: Option<usize>,
}

impl Framing {
    pub fn random_mark() -> Self {
        Self::Mark(ReplicationId::random().to_bytes())
    }

    pub(crate) fn mark_from(rng: &mut fastrand::Rng) -> Self {
        Self::Mark(ReplicationId::drawn(rng).to_bytes())
    }

    /// Reads the line that announces a snapshot, without its line break.
    pub fn parse(line: &[u8]) -> Result<Self, HandshakeError> {
        let framing = match line {
            [b'$', b'E', b'O', b'F', b':', mark @ ..] => mark.try_into().ok().map(Self::Mark),
            [b'$', len @ ..] => parse_i64(len).and_then(|n| n.try_into().ok()).map(Self::Length),
            _ => None,
        };
        framing.ok_or_else(|| HandshakeError::new("PSYNC", line))
    }

    pub fn header(&self) -> Vec<u8> {
        match self {
            Self::Length(len) => format!("${len}\r\n").into_bytes(),
            Self::Mark(mark) => [b"$EOF:", &mark[..], b"\r\n"].concat(),
        }
    }

    pub fn trailer(&self) -> &[u8] {
        match self {
            Self::Length(_) => &[],
            Self::Mark(mark) => mark,
        }
    }

    /// Finds the snapshot's share of `received`. The caller removes that share, and offers the
    /// rest again with whatever arrives next.
    pub fn take(&mut self, received: &[u8]) -> Piece {
        match self {
            Self::Length(left) => {
                let snapshot_len = (*left).min(received.len() as u64) as usize;
                *left -= snapshot_len as u64;
                Piece { snapshot_len, stream_start: (*left == 0).then_some(snapshot_len) }
            }
            Self::Mark(mark) => match memchr::memmem::find(received, mark) {
                Some(at) => Piece { snapshot_len: at, stream_start: Some(at + MARK_LEN) },
                // The last bytes may turn out to be the beginning of the mark.
                None => Piece {
                    snapshot_len: received.len().saturating_sub(MARK_LEN - 1),
                    stream_start: None,
                },
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_snapshot_is_found_however_the_bytes_are_cut() {
        let snapshot: Vec<u8> = (0..=255).collect();
        for sent in [Framing::Length(256), Framing::random_mark()] {
            let wire = [&snapshot, sent.trailer(), b"stream"].concat();
            for read_len in 1..wire.len() {
                let mut framing = Framing::parse(sent.header().trim_ascii_end()).unwrap();
                let (mut reads, mut buffer, mut found) = (wire.chunks(read_len), vec![], vec![]);
                let stream_start = loop {
                    buffer.extend(reads.next().unwrap());
                    let piece = framing.take(&buffer);
                    found.extend_from_slice(&buffer[..piece.snapshot_len]);
                    match piece.stream_start {
                        Some(start) => break start,
                        None => drop(buffer.drain(..piece.snapshot_len)),
                    }
                };
                buffer.extend(reads.flatten());
                assert_eq!((&found, &buffer[stream_start..]), (&snapshot, &b"stream"[..]));
            }
        }
    }

    #[test]
    fn anything_else_in_place_of_a_snapshot_is_refused() {
        for line in ["-ERR no disk", "$-1", "$EOF:short", "$", "*3"] {
            assert!(Framing::parse(line.as_bytes()).is_err(), "{line}");
        }
    }
}
