//! A client's connection on the simulated network.

use super::network::{CLIENT_PORT, HostId, Network, OUTSIDE, Segment, SocketId};
use crate::resp::{Frame, encode_command};

/// A reply, as far as the simulation tells them apart.
#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Text(String),
    Number(i64),
    Error(String),
    List(Vec<Answer>),
    Nothing,
}

impl Answer {
    fn of(frame: &Frame) -> Answer {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        match frame {
            Frame::Status(bytes) | Frame::Bulk(bytes) => Answer::Text(text(bytes)),
            Frame::Error(bytes) => Answer::Error(text(bytes)),
            Frame::Int(number) => Answer::Number(*number),
            Frame::Array(items) => Answer::List(items.iter().map(Answer::of).collect()),
            _ => Answer::Nothing,
        }
    }

    pub fn is_ok(&self) -> bool {
        self.error().is_none()
    }

    pub fn error(&self) -> Option<&str> {
        if let Answer::Error(text) = self { Some(text) } else { None }
    }

    /// The words of a text, or of each text in a list.
    pub fn words(&self) -> Vec<&str> {
        match self {
            Answer::Text(text) => text.split_whitespace().collect(),
            Answer::List(items) => items.iter().flat_map(Answer::words).collect(),
            _ => Vec::new(),
        }
    }
}

/// A command in RESP, from its words. `''` is the empty one, and `_` in a word is a space.
pub fn encoded(command: &str) -> Vec<u8> {
    let word = |word: &str| word.replace("''", "").replace('_', " ");
    let mut bytes = Vec::new();
    encode_command(&mut bytes, &Vec::from_iter(command.split(' ').map(word)));
    bytes
}

pub struct Connection {
    pub socket: SocketId,
    pub has_ended: bool,
    unread: Vec<u8>,
}

impl Connection {
    pub fn open(network: &mut Network, host: HostId) -> Connection {
        let socket = network.connect(OUTSIDE, host, CLIENT_PORT);
        Connection { socket, has_ended: false, unread: Vec::new() }
    }

    pub fn handle(&mut self, segment: Segment) {
        match segment {
            Segment::Open => {}
            Segment::Data(bytes) => self.unread.extend_from_slice(&bytes),
            Segment::Closed | Segment::Refused => self.has_ended = true,
        }
    }

    pub fn next_answer(&mut self) -> Option<Answer> {
        let (frame, len) = Frame::parse(&self.unread).expect("a node speaks RESP")?;
        let answer = Answer::of(&frame);
        self.unread.drain(..len);
        Some(answer)
    }
}
