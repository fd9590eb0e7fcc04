//! Reads the arguments of commands.

use std::borrow::Cow;
use std::ops::Deref;

use super::{Args, Error, Result};
use crate::number::parse_i64;
use crate::slot::Slot;

#[inline]
pub fn int(arg: &[u8]) -> Result<i64> {
    parse_i64(arg).ok_or(Error::NOT_INTEGER)
}

pub fn slot(arg: &[u8]) -> Result<Slot> {
    parse_i64(arg).and_then(Slot::new).ok_or(Error::fixed("ERR Invalid or out of range slot"))
}

/// An argument as it is shown in an error.
pub fn lossy(arg: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(arg)
}

/// An argument in lower case, to `match` against option names.
pub struct Keyword {
    bytes: [u8; 32],
    len: usize,
}

/// An argument that is too long to be a keyword, or is not text, reads as the empty one.
pub fn keyword(arg: &[u8]) -> Keyword {
    let mut word = Keyword { bytes: [0; _], len: 0 };
    if let Some(bytes) = word.bytes.get_mut(..arg.len()) {
        bytes.copy_from_slice(arg);
        bytes.make_ascii_lowercase();
        word.len = arg.len();
    }
    word
}

impl Deref for Keyword {
    type Target = str;

    fn deref(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len]).unwrap_or_default()
    }
}

/// Walks the options at the end of a command.
pub struct Options<'a>(&'a Args<'a>);

impl<'a> Options<'a> {
    pub fn new(args: &'a Args<'a>) -> Options<'a> {
        Options(args)
    }

    pub fn keyword(&mut self) -> Option<Keyword> {
        self.0.split_off_first().map(|arg| keyword(arg))
    }

    /// The argument that the option just read must have.
    pub fn value(&mut self) -> Result<&'a [u8]> {
        self.0.split_off_first().copied().ok_or(Error::SYNTAX)
    }

    pub fn int(&mut self) -> Result<i64> {
        int(self.value()?)
    }

    pub fn rest(&self) -> &'a Args<'a> {
        self.0
    }
}

/// A command that is kept for later: queued in a transaction, or blocked.
#[derive(Clone, Debug)]
pub struct OwnedArgs(Box<[Box<[u8]>]>);

impl OwnedArgs {
    pub fn new(args: &Args) -> OwnedArgs {
        OwnedArgs(args.iter().map(|&arg| arg.into()).collect())
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.0.get(index).map(|arg| &**arg)
    }

    pub fn borrow(&self) -> Vec<&[u8]> {
        self.0.iter().map(|arg| &**arg).collect()
    }

    pub fn memory_usage(&self) -> usize {
        size_of_val(&*self.0) + self.0.iter().map(|arg| arg.len()).sum::<usize>()
    }
}
