//! Builds and encodes commands.

use std::io::Write;

use super::digits;

/// A command's name and arguments.
pub(crate) type Words<'a> = &'a [&'a [u8]];

/// A command that owns its words. It is not `Debug`, because a word may be a password.
pub(crate) struct Cmd(Vec<Vec<u8>>);

pub(crate) fn cmd<'a>(words: impl IntoIterator<Item = &'a str>) -> Cmd {
    Cmd(Vec::new()).args(words)
}

impl Cmd {
    pub(crate) fn arg(mut self, word: impl AsRef<[u8]>) -> Self {
        self.0.push(word.as_ref().to_vec());
        self
    }

    pub(crate) fn args(self, words: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        words.into_iter().fold(self, Self::arg)
    }

    pub(crate) fn number(self, value: impl ToString) -> Self {
        self.arg(digits(value))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        encode(&Vec::from_iter(self.0.iter().map(Vec::as_slice)), out);
    }
}

pub(crate) fn encode(words: Words, out: &mut Vec<u8>) {
    _ = write!(out, "*{}\r\n", words.len());
    for word in words {
        _ = write!(out, "${}\r\n", word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}
