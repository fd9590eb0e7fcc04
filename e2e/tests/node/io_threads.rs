//! What has to stay the same when other threads have the clients' sockets.

use std::net::Shutdown;
use std::{fs, thread};

use slotwise_e2e::{Contents, Server, cmd, eventually, eventually_eq};

fn threaded(flags: &str) -> Server {
    Server::node(&format!("--io-threads 3 {flags}"))
}

fn count(server: &Server, field: &str) -> u64 {
    server.client().info(field).parse().unwrap()
}

/// Bytes in which a piece that is lost, repeated or out of place shows.
fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

#[test]
fn long_pipelines_are_answered_in_order_by_the_threads() {
    let server = threaded("--client-query-buffer-limit 1mb");
    thread::scope(|scope| {
        for number in 0..4 {
            let mut client = server.client();
            scope.spawn(move || {
                let key = format!("{number:0400}");
                let replies = client.pipeline((0..5_000).map(|_| cmd!["INCR", key]));
                assert!(replies.iter().zip(1..).all(|(reply, expected)| *reply == expected));
            });
        }
    });
    assert_eq!(count(&server, "io_threads_active"), 1);
    assert!(count(&server, "io_threaded_reads_processed") > 0);
    assert!(count(&server, "io_threaded_writes_processed") > 0);
}

#[test]
fn a_client_that_has_stopped_sending_gets_all_its_big_replies() {
    let (server, value) = (threaded(""), noise(5_000_000));
    let mut client = server.client();
    client.ok(cmd!["SET", "big", value]);
    (0..3).for_each(|_| client.send("GET big"));
    client.socket().shutdown(Shutdown::Write).unwrap();
    (0..3).for_each(|_| assert!(client.receive().bytes() == value));
    assert_eq!(client.until_closed(), b"");
}

#[test]
fn the_output_limit_counts_what_is_unsent_and_nothing_else() {
    let server = threaded("--client-output-buffer-limit 'normal 300kb 0 0 pubsub 300kb 0 0'");
    let (mut client, mut subscriber, value) = (server.client(), server.client(), noise(200_000));
    client.ok(cmd!["SET", "big", value]);
    (0..50).for_each(|_| assert!(client.call("GET big").bytes() == value));
    subscriber.ok("SUBSCRIBE news");
    while client.call(cmd!["PUBLISH", "news", value]) == 1 {}
    subscriber.until_closed();
    assert_eq!(count(&server, "client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn blocked_clients_are_served_killed_and_forgotten() {
    let server = threaded("");
    let [mut served, mut killed, mut gone] = [(); 3].map(|()| server.client());
    let victim = killed.call("CLIENT ID").int();
    [&mut served, &mut killed, &mut gone].into_iter().for_each(|it| it.send("BLPOP jobs 0"));
    eventually_eq(|| count(&server, "blocked_clients"), 3);
    drop(gone);
    assert_eq!(server.call(cmd!["CLIENT", "KILL", "ID", victim]), 1);
    assert_eq!(killed.until_closed(), b"");
    eventually_eq(|| count(&server, "blocked_clients"), 1);
    server.call("RPUSH jobs one");
    assert_eq!(served.receive(), ["jobs", "one"]);
}

#[test]
fn a_busy_script_is_killed_from_another_thread() {
    let server = threaded("--busy-reply-threshold 10");
    let mut runner = server.client();
    runner.send_raw("PING\r\nEVAL 'while true do end' 0\r\n");
    eventually("the script is busy", || server.call("PING").as_error().is_some());
    runner.send("ECHO after");
    server.client().ok("SCRIPT KILL");
    assert_eq!(runner.receive(), "PONG");
    assert!(runner.receive().as_error().is_some_and(|error| error.contains("killed")));
    assert_eq!(runner.receive(), "after");
}

#[test]
fn acknowledged_writes_are_in_the_log_and_on_the_replica_after_a_crash() {
    let (mut master, replica) = (threaded("--appendonly yes"), threaded(""));
    let mut client = master.client();
    client.ok(cmd!["SET", "big", noise(3_000_000)]);
    replica.follow(&master);
    client.ok("SET synced yes");
    assert_eq!(client.call("WAIT 1 0"), 1);
    (0..200).for_each(|_| drop(client.ok("INCR counter")));
    master.kill();
    eventually_eq(|| replica.call("GET counter"), "200");
    replica.client().ok("REPLICAOF NO ONE");
    master.restart();
    Contents::of(&master).assert_same(&Contents::of(&replica));
}

#[test]
fn replies_of_the_last_turn_leave_before_a_shutdown() {
    let mut server = threaded("");
    let mut client = server.client();
    client.send_raw("SET last word\r\nSHUTDOWN NOSAVE\r\n");
    assert_eq!(client.until_closed(), b"+OK\r\n");
    assert!(server.wait_for_exit().success());
}

#[test]
fn threads_with_idle_clients_sleep() {
    let server = threaded("");
    let mut clients = [(); 4].map(|()| server.client());
    clients.iter_mut().for_each(|client| assert_eq!(client.call("PING"), "PONG"));
    let states = || -> Vec<String> {
        let tasks = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
        let stats = tasks.flat_map(|task| fs::read_to_string(task.unwrap().path().join("stat")));
        stats.filter_map(|stat| Some(stat.split_once("(io-")?.1.get(3..4)?.into())).collect()
    };
    eventually_eq(states, ["S", "S"]);
}
