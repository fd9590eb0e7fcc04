//! Data of every type, in every encoding, all over the slots.

use std::fs;
use std::path::Path;

use slotwise_e2e::{Cluster, ClusterClient, Command, Engine, Server, cmd, eventually_eq};

pub const MARKER: &str = "slotwise:unfinished";
pub const LIBRARY: &str = "#!lua name=kept\nredis.register_function{function_name='seven', \
                           callback=function() return 7 end, flags={'no-writes'}}";

/// No test here waits for a failure to be detected, so none should suffer a false one.
pub fn cluster(engine: Engine, masters: usize, replicas_each: usize, flags: &str) -> Cluster {
    Cluster::start(engine, masters, replicas_each, &format!("--cluster-node-timeout 15000 {flags}"))
}

/// Fills a standalone server, or the masters of a cluster. Returns how many keys that made.
pub fn fill(masters: &[Server]) -> usize {
    let mut client = ClusterClient::new(masters.iter().map(Server::address));
    // With three masters, one tag falls to each.
    for command in ["{a}", "{b}", "{c}"].into_iter().flat_map(values) {
        assert_eq!(client.call(&command).as_error(), None, "{command:?}");
    }
    (0..100).for_each(|n| assert_eq!(client.call(cmd!["SET", format!("key:{n}"), n]), "OK"));
    masters.iter().for_each(|master| _ = master.client().ok(cmd!["FUNCTION", "LOAD", LIBRARY]));
    count(masters)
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

pub fn count(masters: &[Server]) -> usize {
    masters.iter().map(|master| master.call("DBSIZE").int() as usize).sum()
}

#[track_caller]
pub fn assert_functions(masters: &[Server]) {
    masters.iter().for_each(|master| assert_eq!(master.call("FCALL_RO seven 0"), 7));
}

/// Has a master keep whoever asks for a snapshot waiting, until [`release`].
pub fn hold(master: &Server) {
    master.client().ok("CONFIG SET repl-diskless-sync-delay 600");
}

pub fn wait_until_asked(master: &Server) {
    eventually_eq(|| master.client().info("connected_slaves"), "1");
}

pub fn release(master: &Server) {
    master.client().ok("CONFIG SET repl-diskless-sync-delay 0");
}

/// What a folder holds, sorted.
pub fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.map(|it| it.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}
