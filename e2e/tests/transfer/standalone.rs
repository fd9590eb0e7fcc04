//! Importing a server that knows nothing of slots.

use std::fs;

use slotwise_e2e::{Contents, Engine, Server, cmd, eventually_eq};

use crate::job::{Job, import};
use crate::sample::{self, count};

/// One to a line. Their keys are in different slots.
const ACROSS_SLOTS: &str = "\
    MSET m1 1 m2 2 m3 3
    MSETNX m4 4 m5 5
    DEL key:1 key:2 key:3
    RENAME {a}pair renamed
    RENAMENX {b}stream moved
    COPY {c}list copied
    SMOVE {a}few members a
    RPOPLPUSH {a}list queue
    LMOVE {b}list queue LEFT RIGHT
    BLMOVE {b}list queue RIGHT LEFT 0
    LMPOP 2 absent {c}wide LEFT
    BLMPOP 0 2 absent {b}wide RIGHT COUNT 2
    BLPOP absent {a}wide 0
    BRPOPLPUSH {c}list queue 0
    ZMPOP 2 absent {c}zset MIN COUNT 2
    BZMPOP 0 2 absent {c}zset MAX
    BZPOPMIN absent {c}zset 0
    SPOP {c}set 3
    GETDEL key:4
    HINCRBYFLOAT {a}hash field-1 0.1
    XAUTOCLAIM {c}stream g heir 0 0
    SUNIONSTORE union {a}few {b}integers absent
    SINTERSTORE {a}few {a}few {c}few
    SDIFFSTORE difference {a}set {b}few
    ZUNIONSTORE summed 2 {a}scores {b}integers WEIGHTS 2 3
    ZINTERSTORE common 2 {a}zset {b}zset AGGREGATE MAX
    ZDIFFSTORE rest 2 {a}scores {b}zset
    ZRANGESTORE top {c}zset 0 5
    BITOP XOR mixed {a}bits {b}number
    PFMERGE merged {a}estimate {b}estimate
    SORT {a}integers DESC STORE sorted
    GEOSEARCHSTORE near {a}places FROMLONLAT 2 48 BYRADIUS 500 km
    GEORADIUS {b}places 2 48 500 km STORE nearby
    MULTI
    INCR left
    SETEX right 90000 1
    RENAME right elsewhere
    EXEC
    EVAL \"redis.call('SET', 'one', 1) redis.call('EXPIRE', 'm1', 90000)\" 0
    XREADGROUP GROUP g another COUNT 2 STREAMS {a}stream >
    XADD {c}stream MAXLEN ~ 10 * a b
    GETEX m2 EX 80000
    INCRBYFLOAT {a}soon 0.5
    PUBLISH news unheard";

pub fn commands_that_span_slots_leave_the_same_data(engine: Engine) {
    let (source, target) = ([Server::start(engine, "")], sample::cluster(Engine::Node, 3, 0, ""));
    let mut job = Job::start(&mut import(&source[0], &target[0]));
    job.expect_phase("following");
    let mut client = source[0].client();
    client.pipeline(["SET flushed 1", "FLUSHALL"]);
    sample::fill(&source);
    ACROSS_SLOTS.lines().for_each(|line| _ = client.ok(line));
    let payload = client.ok("DUMP {a}zset");
    client.ok(cmd!["RESTORE", "restored", 70_000_000, payload.bytes()]);
    job.say_cutover();
    job.succeeds();
    Contents::of(&source[0]).assert_same(&Contents::of_all(&target.servers));
    sample::assert_functions(&target.servers);
}

#[test]
fn commands_of_redis_that_span_slots_leave_the_same_data() {
    commands_that_span_slots_leave_the_same_data(Engine::Redis);
}

#[test]
fn commands_of_the_node_that_span_slots_leave_the_same_data() {
    commands_that_span_slots_leave_the_same_data(Engine::Node);
}

#[test]
fn the_target_expires_nothing_before_the_source_does_or_the_import_ends() {
    let (source, target) = (Server::redis(""), sample::cluster(Engine::Node, 1, 0, ""));
    let mut client = source.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let mut job = Job::start(&mut import(&source, &target[0]));
    job.expect_phase("following");
    client.pipeline(["SET overdue 1 PX 1", "SET read 1 PX 1", "SET last 1"]);
    eventually_eq(|| target[0].call("EXISTS last"), 1);
    eventually_eq(|| client.call("EXISTS read"), 0);
    eventually_eq(|| target[0].call("EXISTS read"), 0);
    assert_eq!(target[0].call("EXISTS overdue"), 1);
    // The import does not pass for a replica that could take over.
    assert_eq!(client.pipeline(["SET last 2", "WAIT 1 300"])[1], 0);
    job.say_cutover();
    job.succeeds();
    assert_eq!(target[0].call("KEYS *"), ["last"]);
}

#[test]
fn what_cannot_be_carried_over_is_named_and_stops_the_import_unless_it_may_stay_behind() {
    let (source, target) = (Server::redis(""), sample::cluster(Engine::Node, 2, 0, ""));
    let start = |flags: &[&str]| Job::start(import(&source, &target[0]).args(flags));
    let (mut client, mut second) = (source.client(), source.client());
    client.pipeline(["RPUSH ids 1 2", "MSET weight:1 9 weight:2 8"]);
    second.pipeline(["SELECT 2", "SET early 1"]);
    start(&[]).fails("Unsupported", "database 2 (1 key)");
    assert_eq!(count(&target.servers), 0);

    second.ok("FLUSHDB");
    let mut job = start(&[]);
    job.expect_phase("following");
    second.ok("SET late 1");
    job.fails("Unsupported", r#"database 2 ("late")"#);

    let mut job = start(&["--leave-behind"]);
    job.expect_phase("following");
    second.pipeline(["SET ids other", "DEL ids", "FLUSHDB"]);
    client.ok("SORT ids BY weight:* STORE by-weight");
    let event = job.expect("both are named", |event| event["leftBehind"][1].is_object());
    assert!(event["leftBehind"][1]["what"].as_str().unwrap().contains("SORT"));
    job.say_cutover();
    assert_eq!(job.succeeds()["leftBehind"][0]["count"], 2);
    assert_eq!(count(&target.servers), 3);
}

#[test]
fn an_import_outlasts_the_password_that_it_began_with() {
    let (source, target) = (Server::redis(""), sample::cluster(Engine::Node, 1, 0, ""));
    let (mut client, file) = (source.client(), source.dir().join("password"));
    client.ok("ACL SETUSER reader on >first +@all");
    fs::write(&file, "first").unwrap();
    let mut command = import(&source, &target[0]);
    command.env("SLOTWISE_SOURCE_USERNAME", "reader").env("SLOTWISE_SOURCE_PASSWORD_FILE", &file);
    let mut job = Job::start(&mut command);
    job.expect_phase("following");

    client.ok("ACL SETUSER reader >second");
    fs::write(file.with_extension("new"), "second").unwrap();
    fs::rename(file.with_extension("new"), file).unwrap();
    client.ok("CLIENT KILL TYPE replica");
    job.expect("the link is back", |event| event["shards"][0]["partialSyncs"] == 1);
    client.pipeline(["ACL SETUSER reader <first", "SET late 1"]);
    job.say_cutover();
    assert_eq!(job.succeeds()["keys"], 1);
}
