//! A cluster at rest answers as one server does.

use slotwise_e2e::{Client, Engine, Reply, Server, cmd, every_type};

use crate::{three, wait_until_blocked};

#[rustfmt::skip]
const SCRIPT: &[&str] = &[
    "PING", "PING hi", "ECHO hi", "SELECT 0", "GET", "MSET a", "CLIENT GETNAME",
    "CLIENT SETNAME me", "CLIENT GETNAME", "MSET a 1 b 2 c 3 {a}x 4", "MGET c none a b {a}x a",
    "EXISTS a b none a", "TOUCH a b", "DBSIZE", "OBJECT ENCODING a", "LPUSH a x", "DEL a b none",
    "UNLINK c {a}x", "RANDOMKEY", "HSET h f v", "HGETALL h", "RANDOMKEY", "KEYS h*",
    "ZADD z 1.5 m", "ZUNION 1 z WITHSCORES", "XADD s 1-1 f v", "XREAD COUNT 1 STREAMS s 0",
    "RPUSH l a b", "BLPOP l 0", "LMPOP 1 l LEFT", "BLPOP l 0.01", "EVAL \"return 1\" 0",
    "EVAL \"return redis.call('INCR', KEYS[1])\" 1 n", "SCRIPT LOAD \"return KEYS[1]\"",
    "EVALSHA 4a2267357833227dd98abdedb8cf24b15a986445 1 b",
    "SCRIPT EXISTS 4a2267357833227dd98abdedb8cf24b15a986445 none",
    "EXEC", "DISCARD", "MULTI", "EXEC", "MULTI", "INCR n", "PING", "LPOP n", "EXEC",
    "MULTI", "INCR n", "DISCARD", "MULTI", "INCR n", "INCR", "EXEC", "GET n",
    "WATCH n", "MULTI", "INCR n", "EXEC", "WATCH n", "INCR n", "MULTI", "INCR n", "EXEC",
    "WATCH n", "INCR n", "UNWATCH", "MULTI", "INCR n", "EXEC", "FLUSHALL", "DBSIZE", "RESET",
];

#[test]
fn replies_are_those_of_a_single_redis_in_both_protocols() {
    for engine in [Engine::Node, Engine::Redis] {
        let ((_cluster, proxy), redis) = (three(engine, 0), Server::redis(""));
        for speak in [|client| client, Client::resp3] {
            let [ours, theirs] = [proxy.client(), redis.client()]
                .map(|client| speak(client).pipeline(SCRIPT.iter().copied()));
            for ((command, ours), theirs) in SCRIPT.iter().zip(ours).zip(theirs) {
                assert_eq!(ours.to_string(), theirs.to_string(), "{command}");
            }
        }
    }
}

#[test]
fn long_pipelines_of_many_clients_come_back_in_order() {
    let (_cluster, proxy) = three(Engine::Node, 0);
    std::thread::scope(|scope| {
        for (number, mut client) in (0..8).map(|number| (number, proxy.client())) {
            scope.spawn(move || {
                let replies = client
                    .pipeline((0..5000).map(|n| cmd!["INCR", format!("{number}:{}", n % 50)]));
                assert!(replies.iter().zip(0..).all(|(reply, n)| *reply == n / 50 + 1));
            });
        }
    });
}

#[test]
fn scan_finds_every_key_of_every_shard() {
    let (_cluster, proxy) = three(Engine::Node, 0);
    let mut client = proxy.client();
    assert!(client.pipeline(every_type()).iter().all(|reply| reply.as_error().is_none()));
    let (mut cursor, mut keys) = (String::from("0"), Vec::new());
    loop {
        let page = client.ok(cmd!["SCAN", cursor, "COUNT", 5]);
        keys.extend(page[1].texts());
        cursor = page[0].text();
        if cursor == "0" {
            break;
        }
    }
    keys.sort();
    assert_eq!(client.call("DBSIZE"), keys.len() as i64);
    assert_eq!(keys, client.call("KEYS *").sorted());
    client.fails("SCAN x", "ERR invalid cursor");
    client.fails("SCAN 0 COUNT x", "ERR value is not an integer");
}

#[test]
fn a_blocked_client_holds_up_nobody_and_takes_nothing_once_it_has_gone() {
    let (cluster, proxy) = three(Engine::Node, 0);
    let (mut gone, mut waiting, mut other) = (proxy.client(), proxy.client(), proxy.client());
    gone.send("BLPOP b 0");
    wait_until_blocked(&cluster, 0, 1);
    waiting.send("BLPOP b 0");
    wait_until_blocked(&cluster, 0, 2);
    drop(gone);
    wait_until_blocked(&cluster, 0, 1);
    other.ok("RPUSH b job");
    assert_eq!(waiting.receive(), ["b", "job"]);
}

#[test]
fn subscribers_hear_what_they_would_from_a_single_redis() {
    let ((_cluster, proxy), redis) = (three(Engine::Node, 0), Server::redis(""));
    let listen = |mut subscriber: Client, mut publisher: Client| {
        let mut heard = Vec::new();
        let mut hear = |subscriber: &mut Client, count| {
            heard.extend((0..count).map(|_| subscriber.receive().to_string()))
        };
        for (command, count) in [
            ("SUBSCRIBE a b a", 3),
            ("PSUBSCRIBE c*", 1),
            ("SSUBSCRIBE a", 1),
            ("PING", 1),
            ("GET a", 1),
        ] {
            subscriber.send(command);
            hear(&mut subscriber, count);
        }
        assert_eq!(publisher.call("PUBSUB NUMSUB b")[1], 1);
        assert_eq!(publisher.call("PUBSUB CHANNELS").sorted(), ["a", "b"]);
        for command in ["PUBLISH a 1", "PUBLISH b 1", "PUBLISH cat 2", "SPUBLISH a 3"] {
            assert_eq!(publisher.call(command), 1);
            hear(&mut subscriber, 1);
        }
        for command in
            ["UNSUBSCRIBE b", "UNSUBSCRIBE", "UNSUBSCRIBE", "SUNSUBSCRIBE", "PUNSUBSCRIBE", "GET a"]
        {
            subscriber.send(command);
            hear(&mut subscriber, 1);
        }
        heard
    };
    assert_eq!(listen(proxy.client(), proxy.client()), listen(redis.client(), redis.client()));

    let mut client = proxy.client().resp3();
    client.send("SUBSCRIBE a");
    assert!(matches!(client.receive(), Reply::Push(_)));
    assert!(client.call("GET a").is_nil());
}

#[test]
fn what_it_cannot_do_gets_an_error_that_says_so() {
    let (_cluster, proxy) = three(Engine::Node, 0);
    let mut client = proxy.client();
    client.fails("WAIT 1 0", "ERR the proxy cannot run 'wait': clients share");
    client.fails("CLIENT REPLY OFF", "ERR the proxy cannot run 'client|reply'");
    for command in ["MONITOR", "SHUTDOWN", "CLUSTER SLOTS", "CONFIG SET timeout 1", "PSYNC ? -1"] {
        client.fails(command, "ERR the proxy cannot run");
    }
    client.fails("SELECT 1", "ERR a cluster has only database 0");
    client.fails("SUBSCRIBE __keyevent@0__:expired", "ERR the proxy cannot relay keyspace events");
    client.fails("PSUBSCRIBE __key*__:*", "ERR the proxy cannot relay keyspace events");
    client.fails("MSETNX a 1 b 2", "CROSSSLOT");
    client.fails(cmd!["NO\r\n+OK"], "ERR unknown command");
    client.pipeline(["MULTI", "SET a 1"]);
    client.fails("SET b 1", "CROSSSLOT the keys of a transaction");
    client.fails("EXEC", "EXECABORT");
    assert_eq!(client.call("DBSIZE"), 0);
}
