//! Strings as arrays of bits, and of integers of any width.

pub mod bits;
pub mod fields;

use super::string::part::grow;
use crate::command::prelude::*;
use crate::number::parse_i64;

/// The offset of a bit, given as a number of steps of `width` bits.
fn bit_offset(cx: &dyn Context, arg: &[u8], width: u32) -> Result<u64> {
    /// A master may allow longer strings than this node does, but not just any length.
    const MAX_LEN_FROM_MASTER: usize = u32::MAX as usize;
    let max_len = match cx.is_from_master() {
        true => cx.config().proto_max_bulk_len.max(MAX_LEN_FROM_MASTER),
        false => cx.config().proto_max_bulk_len,
    };
    parse_i64(arg)
        .and_then(|steps| u64::try_from(steps.checked_mul(width.into())?).ok())
        .filter(|offset| offset / 8 < max_len as u64)
        .ok_or_else(|| err!("bit offset is not an integer or out of range"))
}
