//! Popping from the first of several keys that has elements, or waiting until one has.

use super::at_least;
use crate::command::prelude::*;
use crate::command::timeout::{Timeout, Wake};
use crate::store::{Collection, End};

/// Keys and then a timeout.
pub const TAKES_FROM_LISTED: &[KeySpec] = &[KeySpec::range(1, -2, 1, key!(RW | ACCESS | DELETE))];
/// A count of keys and then the keys.
pub const TAKES_FROM_COUNTED: &[KeySpec] = &[KeySpec::counted(1, key!(RW | ACCESS | DELETE))];
/// The same after a timeout.
pub const AWAITS_COUNTED: &[KeySpec] = &[KeySpec::counted(2, key!(RW | ACCESS | DELETE))];

/// The arguments of LMPOP and ZMPOP: `numkeys key... end [COUNT count]`.
pub struct MultiPop<'a> {
    pub keys: &'a Args<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub fn parse(args: &'a Args<'a>, parse_end: fn(&[u8]) -> Result<End>) -> Result<Self> {
        let numkeys = at_least(1, args[0], "numkeys should be greater than 0")?;
        let Some((keys, [end, options @ ..])) = args[1..].split_at_checked(numkeys) else {
            return Err(Error::SYNTAX);
        };
        let end = parse_end(end)?;
        let (mut options, mut count) = (Options::new(options), None);
        while let Some(option) = options.keyword() {
            if &*option != "count" || count.is_some() {
                return Err(Error::SYNTAX);
            }
            count = Some(at_least(1, options.value()?, "count should be greater than 0")?);
        }
        Ok(MultiPop { keys, end, count: count.unwrap_or(1) })
    }

    /// Pops or waits, as [`first_or_wait`] decides. `take` writes the elements and returns their
    /// count, which replicas are sent with `plain_command`.
    pub fn run<T: Collection>(
        &self,
        cx: &mut dyn Context,
        args: &Args,
        timeout: Option<Timeout>,
        out: &mut Reply,
        plain_command: &[u8],
        take: impl FnOnce(&mut dyn Context, &[u8], &mut Reply) -> Result<usize>,
    ) -> Result {
        if let Some(key) = first_or_wait::<T>(cx, self.keys, timeout, args, out)? {
            out.array(2);
            out.bulk(key);
            let popped = take(cx, key, out)?;
            cx.replicate_as(&[plain_command, key, itoa::Buffer::new().format(popped).as_bytes()]);
        }
        Ok(())
    }
}

/// The first of `keys` that exists. If none does, the client is left waiting to run `command`
/// again or, without a timeout or where it cannot wait, is answered with a null.
pub fn first_or_wait<'a, T: Collection>(
    cx: &mut dyn Context,
    keys: &Args<'a>,
    timeout: Option<Timeout>,
    command: &Args,
    out: &mut Reply,
) -> Result<Option<&'a [u8]>> {
    for &key in keys {
        if cx.read::<T>(key)?.is_some() {
            return Ok(Some(key));
        }
    }
    match timeout.filter(|_| cx.may_block()) {
        Some(timeout) => cx.block_on_keys(keys, Wake::On(T::KIND), timeout, command),
        None => out.null_array(),
    }
    Ok(None)
}
