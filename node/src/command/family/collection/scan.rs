//! HSCAN, SSCAN and ZSCAN.

use super::members::{Attached, Members};
use crate::command::family::generic::scan::{ScanOptions, parse_cursor};
use crate::command::prelude::*;
use crate::number::format_f64;
use crate::resp::Aggregate;

pub fn scan<T: Members>(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let cursor = parse_cursor(args[2])?;
    out.array(2);
    let Some(collection) = cx.read::<T>(args[1])? else {
        out.bulk_int(0);
        out.array(0);
        return Ok(());
    };
    let options = ScanOptions::parse(&args[3..], false)?;
    let (cursor, found) = options.run(cursor, |at, found| collection.step(at, found));
    out.bulk_int(cursor);
    let (start, mut matches) = (out.mark(), 0);
    for (name, attached) in found {
        if options.matches(&name)? {
            matches += 1;
            out.bulk(name);
            match attached {
                Attached::Nothing => {}
                Attached::Value(value) => out.bulk(value),
                Attached::Score(score) => out.bulk(format_f64(score)),
            }
        }
    }
    out.enclose(start, Aggregate::Array, if T::WITH.is_some() { 2 * matches } else { matches });
    Ok(())
}
