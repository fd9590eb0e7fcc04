//! Everything that the event loop waits on, and its name in the poll.

use mio::Token;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// By the index of its [`crate::engine::clients::ClientId`].
    Client(usize),
    Listener(usize),
    Signals,
    /// Another thread has something for this one.
    Waker,
    BusListener,
    BusLink(usize),
}

/// A token has the kind of source in its low bits, and the index above them.
const KINDS: usize = 16;

impl From<Source> for Token {
    fn from(source: Source) -> Token {
        let (kind, index) = match source {
            Source::Client(index) => (0, index),
            Source::Listener(index) => (1, index),
            Source::Signals => (2, 0),
            Source::Waker => (3, 0),
            Source::BusListener => (8, 0),
            Source::BusLink(index) => (9, index),
        };
        Token(index * KINDS + kind)
    }
}

impl From<Token> for Source {
    fn from(Token(token): Token) -> Source {
        let index = token / KINDS;
        match token % KINDS {
            0 => Source::Client(index),
            1 => Source::Listener(index),
            2 => Source::Signals,
            3 => Source::Waker,
            8 => Source::BusListener,
            9 => Source::BusLink(index),
            _ => unreachable!("every token is made from a source"),
        }
    }
}

/// Readiness is reported once, when it begins: read or write until the socket would block.
#[derive(Clone, Copy, Debug)]
pub struct Ready {
    pub source: Source,
    pub readable: bool,
    pub writable: bool,
    /// The peer has closed its side, or the connection has failed.
    pub closed: bool,
}

impl From<&mio::event::Event> for Ready {
    fn from(event: &mio::event::Event) -> Ready {
        let closed = event.is_read_closed() || event.is_error();
        Ready {
            source: event.token().into(),
            readable: event.is_readable() || closed,
            writable: event.is_writable() || closed,
            closed,
        }
    }
}
