//! No client can make the proxy hold much, or harm another.

use std::io::Write;

use slotwise_e2e::{Cluster, Engine, Proxy, cmd, eventually, eventually_some};

const MIB: usize = 1 << 20;

fn with_flags(node: &str, proxy: &str) -> (Cluster, Proxy) {
    let cluster = Cluster::start(Engine::Node, 1, 0, node);
    let proxy = Proxy::with(&cluster[0].address().to_string(), |it| _ = it.args(proxy.split(' ')));
    (cluster, proxy)
}

#[test]
fn requests_and_replies_past_the_limit_are_refused_by_name() {
    let (_cluster, proxy) = with_flags("", "--buffer-limit 2");
    let mut client = proxy.client();
    client.ok(cmd!["SETRANGE", "huge", 3 * MIB, "x"]);
    let replies = client.pipeline(["GET huge", "STRLEN huge"]);
    assert!(replies[0].as_error().unwrap().contains("past the proxy's buffer limit"));
    assert_eq!(replies[1], 3 * MIB as i64 + 1);
    client.send_raw(format!("*2\r\n$4\r\nECHO\r\n${}\r\n", 3 * MIB));
    assert!(
        String::from_utf8_lossy(&client.until_closed()).contains("longer than the 2097152 bytes")
    );
}

#[test]
fn a_pipeline_may_ask_for_far_more_than_the_limit_if_it_is_read() {
    let (_cluster, proxy) = with_flags("", "--buffer-limit 2");
    let mut client = proxy.client();
    client.ok(cmd!["SET", "key", vec![b'x'; 100_000]]);
    assert!(
        client.pipeline((0..500).map(|_| "GET key")).iter().all(|it| it.bytes().len() == 100_000)
    );
}

#[test]
fn no_reply_that_cannot_be_had_again_is_lost_for_the_others_in_its_pipeline() {
    let (_cluster, proxy) = with_flags("", "--buffer-limit 1");
    let value = vec![b'x'; 300_000];
    let key = |n: usize| format!("key{n}");
    for take in [&["GETDEL $"][..], &["SET $ new GET"], &["GET $", "DEL other $"]] {
        let mut client = proxy.client();
        (0..40).for_each(|n| _ = client.ok(cmd!["SET", key(n), value.clone()]));
        let requests = (0..40).flat_map(|n| take.iter().map(move |it| it.replace('$', &key(n))));
        client.send_raw(Vec::from_iter(requests).join("\r\n") + "\r\n");
        let replies = Vec::from_iter((0..40 * take.len()).map(|_| client.receive()));
        assert!(replies.iter().step_by(take.len()).all(|it| it.bytes() == value), "{take:?}");
    }
}

#[test]
fn a_client_that_never_reads_is_closed_and_others_go_on() {
    let (_cluster, proxy) = with_flags("", "--buffer-limit 1");
    let (deaf, mut other) = (proxy.client(), proxy.client());
    other.ok(cmd!["SET", "key", vec![b'x'; 10_000]]);
    let requests = "GET key\r\n".repeat(100_000);
    eventually("it is closed", || deaf.socket().write_all(requests.as_bytes()).is_err());
    assert_eq!(other.call("STRLEN key"), 10_000);
}

#[test]
fn past_the_total_limit_those_that_hold_the_most_are_closed_whatever_they_hold() {
    let word = format!("${MIB}\r\n{}\r\n", "x".repeat(MIB));
    let hoards = [
        ("unread replies", "GET key\r\n".repeat(14)),
        ("half a request", format!("*9\r\n$3\r\nDEL\r\n{}", word.repeat(3))),
        ("half a request of many words", format!("*99999\r\n{}", "$0\r\n\r\n".repeat(60_000))),
        ("a transaction", format!("MULTI\r\n*2\r\n$4\r\nECHO\r\n{word}")),
        ("a blocked request", format!("*3\r\n$5\r\nBLPOP\r\n{word}$1\r\n0\r\n")),
        ("a name", format!("*3\r\n$6\r\nCLIENT\r\n$7\r\nSETNAME\r\n{word}")),
        ("a channel", format!("*2\r\n$9\r\nSUBSCRIBE\r\n{word}")),
    ];
    for (what, requests) in hoards {
        let (_cluster, proxy) = with_flags("", "--total-buffer-limit 16");
        let mut modest = proxy.client();
        modest.ok(cmd!["SETRANGE", "key", MIB, "x"]);
        let greedy = [(); 24].map(|()| proxy.client());
        greedy.iter().for_each(|it| _ = it.socket().write_all(requests.as_bytes()));
        let mut figure = |name| modest.info(name).parse::<usize>().unwrap();
        eventually(&format!("{what} are too much"), || figure("evicted_clients") >= 8);
        drop(greedy);
        eventually(&format!("{what} are given back"), || figure("mem_clients_normal") < MIB);
    }
}

#[test]
fn a_client_that_stays_is_charged_for_nothing_that_it_is_done_with() {
    let (_cluster, proxy) = with_flags("", "--total-buffer-limit 64");
    let (mut client, mut other, word) = (proxy.client(), proxy.client(), vec![b'x'; MIB]);
    let mut held = || other.info("mem_clients_normal").parse::<usize>().unwrap();
    client.ok("MULTI");
    client.call(cmd!["SET", "key", word.clone()]);
    eventually("the transaction counts", || held() >= MIB);
    client.call("EXEC");
    client.pipeline(["GET key"; 9]);
    client.call("SUBSCRIBE stays");
    client.call(cmd!["SUBSCRIBE", word.clone()]);
    eventually("the channel counts", || (MIB..MIB + 1024).contains(&held()));
    client.call(cmd!["UNSUBSCRIBE", word]);
    eventually("all is given back", || held() < 1024);
}

#[test]
fn a_client_that_is_closed_for_the_total_limit_is_told_so() {
    let (_cluster, proxy) = with_flags("", "--total-buffer-limit 1");
    let (mut greedy, mut other) = (proxy.client(), proxy.client());
    other.ok(cmd!["SETRANGE", "key", 8 * MIB, "x"]);
    greedy.send("GET key");
    assert!(greedy.until_closed().starts_with(b"-ERR the proxy's buffers are full"));
    assert_eq!(other.call("STRLEN key"), 8 * MIB as i64 + 1);
}

#[test]
fn requests_wait_for_a_node_that_does_not_read_and_then_run_once() {
    let (cluster, proxy) = with_flags("", "--buffer-limit 1");
    let (mut clients, mut other) = ([(); 60].map(|()| proxy.client()), proxy.client());
    clients.iter_mut().chain([&mut other]).for_each(|it| assert_eq!(it.call("STRLEN key"), 0));
    cluster[0].freeze();
    clients.iter_mut().for_each(|it| it.send(cmd!["APPEND", "key", vec![b'x'; 400_000]]));
    eventually("they are under way", || {
        other.info("mem_clients_normal").parse::<usize>().unwrap() > 60 * 2 * 400_000
    });
    cluster[0].thaw();
    let mut lengths = clients.map(|mut it| it.receive().int() / 400_000);
    lengths.sort();
    assert!(lengths.into_iter().eq(1..=60), "{lengths:?}");
}

#[test]
fn a_request_that_a_node_hangs_up_on_costs_only_its_own_client() {
    let (cluster, proxy) = with_flags("--proto-max-bulk-len 1mb", "--max-clients 2");
    let clients = || {
        let mut client = proxy.client();
        client.try_call("PING").is_ok_and(|reply| reply == "PONG").then_some(client)
    };
    let [mut rude, mut other] = [(); 2].map(|()| eventually_some("it has room", clients));
    assert_eq!(proxy.client().until_closed(), b"-ERR max number of clients reached\r\n");

    cluster[0].client().ok("CLIENT PAUSE 600000 WRITE");
    other.send("INCR n");
    assert!(rude.call(cmd!["ECHO", vec![b'x'; 2 * MIB]]).as_error().is_some());
    assert!(rude.call(cmd!["SCAN", 0, "MATCH", vec![b'x'; 2 * MIB]]).as_error().is_some());
    rude.send_raw("*1\r\n$04\r\nPING\r\n");
    assert!(rude.until_closed().starts_with(b"-ERR Protocol error"));
    cluster[0].client().ok("CLIENT UNPAUSE");
    assert_eq!(other.receive(), 1);
}
