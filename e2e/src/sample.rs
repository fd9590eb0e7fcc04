//! Data of every type, in every encoding.

use crate::{Command, cmd};

/// The commands that write it. With three masters, a full set falls to each.
pub fn every_type() -> impl Iterator<Item = Command> {
    ["{a}", "{b}", "{c}"].into_iter().flat_map(values)
}

fn values(tag: &str) -> Vec<Command> {
    let long = |start: &str, each: fn(usize) -> String| {
        format!("{start} {}", (0..700).map(each).collect::<Vec<_>>().join(" "))
    };
    let mut lines = vec![
        long("RPUSH @list", |n| format!("item-{n} {}", n as i64 * -7919_i64.pow(n as u32 % 4))),
        long("SADD @set", |n| format!("member-{n}")),
        long("HSET @hash", |n| format!("field-{n} {n}")),
        long("ZADD @zset", |n| format!("{n}.1 member-{n}")),
        format!("SET @compressible {} EX 90000", "so-and-".repeat(50_000)),
        format!("RPUSH @wide {} {} ''", "w".repeat(200), "W".repeat(20_000)),
    ];
    lines.extend((1..=120).map(|n| format!("XADD @stream {n}-1 n {n}")));
    let short = "SET @number -70000; SET @soon 007 PX 80000000; SADD @integers 3 -70000 5000000000; \
        SADD @few a 1; HSET @pair a 1; EXPIRE @pair 70000; PEXPIRE @list 60000000; \
        ZADD @scores -inf a 0.1 b 2 c 1e300 d; PFADD @estimate a b c; SETBIT @bits 99 1; \
        GEOADD @places 2.35 48.85 paris; XGROUP CREATE @stream g 0; XGROUP CREATE @empty g $ MKSTREAM; \
        XREADGROUP GROUP g reader COUNT 4 STREAMS @stream >; XDEL @stream 2-1; EXPIRE @stream 50000";
    lines.extend(short.split(';').map(String::from));
    let mut commands: Vec<Command> =
        lines.iter().map(|line| line.replace('@', tag).into()).collect();
    commands.push(cmd!["SET", [tag.as_bytes(), b"\xff\r\n\0"].concat(), noise(1000)]);
    commands
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}
