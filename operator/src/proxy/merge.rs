//! Makes one reply of the replies from several nodes.

use std::collections::BTreeSet;
use std::io::Write;

use crate::client::resp::frame::{content, elements, is_error, is_nil};
use crate::client::resp::number;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Merge {
    /// All the replies are equal.
    Same,
    Sum,
    /// Each element goes back to the place of its key.
    Interleave,
    Union,
    /// The first reply that is not nil.
    Any,
    /// The replies are arrays of numbers, and the result has the minimum at each index.
    Least,
    /// The replies are arrays of names and numbers, and the result has the sum for each name.
    Counts,
}

impl Merge {
    /// `order` has, for each key of the request, which of the replies is about it.
    pub fn apply(self, replies: &[&[u8]], order: &[usize], out: &mut Vec<u8>) {
        if let Some(error) = replies.iter().find(|reply| is_error(reply)) {
            return out.extend_from_slice(error);
        }
        let value = |reply: &[u8]| number::<i64>(content(reply)).unwrap_or(0);
        let mut lists = Vec::from_iter(replies.iter().map(|reply| elements(reply)));
        match self {
            Self::Same | Self::Any => {
                out.extend_from_slice(replies.iter().find(|it| !is_nil(it)).unwrap_or(&replies[0]));
            }
            Self::Sum => integer(replies.iter().map(|reply| value(reply)).sum(), out),
            Self::Interleave => {
                array(order.iter().map(|&part| lists[part].next().unwrap_or(b"$-1\r\n")), out);
            }
            Self::Union => array(BTreeSet::from_iter(lists.into_iter().flatten()).into_iter(), out),
            Self::Least | Self::Counts => {
                let first = Vec::from_iter(lists.remove(0));
                _ = write!(out, "*{}\r\n", first.len());
                for element in first {
                    let others = Vec::from_iter(lists.iter_mut().filter_map(Iterator::next));
                    let values = others.into_iter().chain([element]).map(value);
                    match self {
                        _ if !element.starts_with(b":") => out.extend_from_slice(element),
                        Self::Least => integer(values.min().unwrap_or(0), out),
                        _ => integer(values.sum(), out),
                    }
                }
            }
        }
    }
}

fn array<'a>(elements: impl ExactSizeIterator<Item = &'a [u8]>, out: &mut Vec<u8>) {
    _ = write!(out, "*{}\r\n", elements.len());
    elements.for_each(|element| out.extend_from_slice(element));
}

pub fn integer(value: i64, out: &mut Vec<u8>) {
    _ = write!(out, ":{value}\r\n");
}

pub fn bulk(bytes: &[u8], out: &mut Vec<u8>) {
    _ = write!(out, "${}\r\n", bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

pub fn error(text: &str) -> Vec<u8> {
    format!("-{}\r\n", text.replace(['\r', '\n'], " ")).into_bytes()
}
