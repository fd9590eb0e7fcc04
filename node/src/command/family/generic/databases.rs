//! Commands on whole databases.

use crate::command::prelude::*;

const ALL_SHARDS_SUCCEED: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("dbsize", 1, dbsize, "Count the keys in the database.")
        .flags(flags!(READONLY | FAST))
        .acl(acl!(KEYSPACE))
        .tips(&["request_policy:all_shards", "response_policy:agg_sum"]),
    DataCommand::new("flushdb", -1, flushdb, "Empty the database.")
        .flags(flags!(WRITE))
        .acl(acl!(KEYSPACE | DANGEROUS))
        .tips(ALL_SHARDS_SUCCEED),
    DataCommand::new(
        "flushall",
        -1,
        |cx, args, out| flush(cx, args, None, out),
        "Empty every database.",
    )
    .flags(flags!(WRITE))
    .acl(acl!(KEYSPACE | DANGEROUS))
    .tips(ALL_SHARDS_SUCCEED),
    DataCommand::new("swapdb", 3, swapdb, "Exchange the contents of two databases.")
        .flags(flags!(WRITE | FAST))
        .acl(acl!(KEYSPACE | DANGEROUS)),
];

/// Reads a database's number, without checking that there is such a database.
pub fn db_index(arg: &[u8]) -> Result<i64> {
    let index = int(arg)?;
    if i32::try_from(index).is_err() {
        return Err(err!(
            "value is out of range, value must between {} and {}",
            i32::MIN,
            i32::MAX
        ));
    }
    Ok(index)
}

pub fn check_db(cx: &dyn Context, index: i64) -> Result<usize> {
    let db = usize::try_from(index).ok().filter(|&db| db < cx.databases());
    db.ok_or_else(|| err!("DB index is out of range"))
}

fn dbsize(cx: &mut dyn Context, _: &Args, out: &mut Reply) -> Result {
    out.int(cx.stored().shown_lens().0);
    Ok(())
}

fn flushdb(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    let db = cx.db();
    flush(cx, args, Some(db), out)
}

/// SYNC and ASYNC do the same: the keys go at once, and their memory shortly after.
fn flush(cx: &mut dyn Context, args: &Args, db: Option<usize>, out: &mut Reply) -> Result {
    match args {
        [_] => {}
        [_, mode] if matches!(&*keyword(mode), "sync" | "async") => {}
        _ => return Err(Error::SYNTAX),
    }
    cx.flush(db);
    out.ok();
    Ok(())
}

fn swapdb(cx: &mut dyn Context, args: &Args, out: &mut Reply) -> Result {
    if cx.config().cluster_enabled {
        return Err(err!("SWAPDB is not allowed in cluster mode"));
    }
    let first = db_index(args[1]).map_err(|_| err!("invalid first DB index"))?;
    let second = db_index(args[2]).map_err(|_| err!("invalid second DB index"))?;
    cx.swap_dbs(check_db(cx, first)?, check_db(cx, second)?);
    out.ok();
    Ok(())
}
