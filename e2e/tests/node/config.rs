//! Config files, the command line and CONFIG.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use slotwise_e2e::{Client, Cluster, Engine, Port, Server, cmd, eventually};

fn with_file(contents: impl AsRef<[u8]>, flags: &str) -> Server {
    let mut server = Server::prepare(Engine::Node, flags);
    server.set_config_file(contents);
    server
}

fn started_with_file(contents: impl AsRef<[u8]>) -> Server {
    let mut server = with_file(contents, "");
    server.restart();
    server
}

#[test]
fn every_directive_of_redis_is_known_and_has_its_default() {
    let (mut node, mut redis) = (with_file("", ""), Server::prepare(Engine::Redis, ""));
    redis.set_config_file("");
    node.restart();
    redis.restart();
    let (ours, theirs) = (node.call("CONFIG GET *"), redis.call("CONFIG GET *").texts());
    // The limit on open files may have lowered maxclients, and 7.2 hides aof-disable-auto-gc.
    let apart = ["port", "dir", "maxclients", "aof-disable-auto-gc"];
    for [name, value] in theirs.as_chunks().0.iter().filter(|[name, _]| !apart.contains(&&**name)) {
        assert_eq!(ours.field(name), value, "{name}");
    }
}

#[test]
fn a_file_of_all_that_redis_reports_loads() {
    let settings = Server::redis("").call("CONFIG GET *").texts();
    let line = |[name, value]: &[String; 2]| format!("{name} {value:?}\r\n");
    let file: String = settings.as_chunks().0.iter().map(line).collect();
    let server = started_with_file(format!("\u{feff}{file}slave-priority 7\r\n"));
    assert_eq!(server.call("CONFIG GET replica-priority"), ["replica-priority", "7"]);
}

#[test]
fn a_bad_file_is_refused_with_the_place_and_the_cause() {
    for (file, cause) in [
        ("timeout 5\nmaxmemroy 1gb\n", "line 2: maxmemroy: unknown directive"),
        ("maxmemory lots\n", "line 1: maxmemory: argument must be a memory value"),
        ("tls-port 6380\n", "tls-cert-file: must be set to use TLS"),
        ("user ann on +nosuch\n", "user ann: Error in ACL SETUSER modifier '+nosuch'"),
        ("rename-command nosuch x\n", "rename-command nosuch: no such command"),
        ("rename-command get set\n", "rename-command get: the new name is taken"),
        ("aclfile absent.acl\n", "absent.acl"),
        ("logfile absent/node.log\n", "logfile: cannot open"),
    ] {
        let log = with_file(file, "").fail_to_start();
        assert!(log.contains(cause), "{log}");
    }
}

#[test]
fn config_set_changes_all_or_nothing() {
    let server = Server::node("");
    let mut client = server.client();
    client.ok("CONFIG SET maxmemory 1gb timeout 500");
    for (rest, cause) in [
        ("timeout soon", "(possibly related to argument 'timeout') - argument couldn't be parsed"),
        ("databases 2", "can't set immutable config"),
        ("dbfilename other.rdb", "can't set protected config"),
        ("MaxMemory 3gb", "duplicate parameter"),
        ("nosuch 1", "Unknown option"),
    ] {
        client.fails(format!("CONFIG SET maxmemory 2gb {rest}"), cause);
    }
    let expected = ["maxmemory", "1073741824", "timeout", "500"];
    assert_eq!(client.call("CONFIG GET maxmemory time?ut maxmemor?"), expected);
}

#[test]
fn the_port_moves_and_a_port_in_use_leaves_the_old_one_open() {
    let (server, other, free) = (Server::node(""), Server::node(""), Port::reserve());
    let mut client = server.client();
    client.fails(format!("CONFIG SET port {}", other.port()), "Unable to listen on this port");
    assert_eq!(server.call("PING"), "PONG");
    client.ok(format!("CONFIG SET port {}", free.number()));
    assert_eq!(Client::connect(free.number()).info("process_id"), server.pid().to_string());
}

#[test]
fn a_rewritten_file_keeps_its_comments_and_starts_either_server() {
    let mut server = started_with_file("# ours\nsave ''\nslave-read-only yes\n");
    let path = server.dir().join("server.conf");
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    let password = "two words\"\nmaxmemory 1";
    let mut client = server.client();
    client.ok("CONFIG SET replica-read-only no save '900 1 60 500'");
    client.ok(cmd!["CONFIG", "SET", "requirepass", password]);
    client.ok("ACL SETUSER ann on >secret ~app:* +get (+set ~out:*)");
    client.ok("CONFIG REWRITE");

    let text = fs::read_to_string(&path).unwrap();
    assert!(text.starts_with("# ours\nsave 900 1\nsave 60 500\nreplica-read-only no\n"), "{text}");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    for engine in [Engine::Node, Engine::Redis] {
        server.reconfigure(engine, "");
        server.restart();
        let mut client = server.client();
        client.ok(cmd!["AUTH", password]);
        assert_eq!(client.call("CONFIG GET maxmemory"), ["maxmemory", "0"]);
        client.ok("AUTH ann secret");
        client.ok("SET out:1 v");
        client.fails("SET app:1 v", "NOPERM");
    }
}

#[test]
fn a_renamed_command_answers_to_its_new_name_alone_and_still_replicates() {
    let master = Server::node("--rename-command SET put --rename-command config ''");
    let replica = Server::node("--rename-command SET ''");
    replica.follow(&master);
    let mut client = master.client();
    client.fails("SET k v", "unknown command 'SET'");
    client.fails("CONFIG GET port", "unknown command 'CONFIG'");
    client.fails(["EVAL", "return redis.call('set', 'k', 'v')", "0"], "Unknown Redis command");
    client.ok("PUT k v");
    client.ok(["EVAL", "return redis.call('put', 'j', 'w')", "0"]);
    replica.catch_up_with(&master);
    assert_eq!(replica.call("MGET k j"), ["v", "w"]);
}

#[test]
fn the_log_follows_its_level_and_survives_rotation() {
    let server = Server::node("--logfile node.log --loglevel nothing");
    let (mut client, path) = (server.client(), server.dir().join("node.log"));
    client.ok("DEBUG LOG unheard");
    assert_eq!(fs::read_to_string(&path).unwrap(), "");
    fs::remove_file(&path).unwrap();
    client.ok("CONFIG SET loglevel warning");
    client.ok(["DEBUG", "LOG", "two\nlines"]);
    eventually("the log is written again", || path.exists());
    let line = fs::read_to_string(&path).unwrap();
    assert!(line.starts_with(&format!("{}:M ", server.pid())), "{line}");
    assert!(line.ends_with(" # DEBUG LOG: two\\nlines\n"), "{line}");
}

#[test]
fn the_largest_value_of_every_number_overflows_nothing() {
    let cluster = Cluster::start(Engine::Node, 1, 1, "");
    let (master, replica) = (&cluster[0], &cluster[1]);
    for server in [master, replica] {
        let mut client = server.client();
        let settings = client.call("CONFIG GET *").texts();
        let is_number = |[_, value]: &&[String; 2]| value.parse::<i64>().is_ok();
        for [name, _] in settings.as_chunks().0.iter().filter(is_number) {
            // Each is refused where it is out of range, as both are for every port.
            client.call(cmd!["CONFIG", "SET", name, i64::from(i32::MAX)]);
            client.call(cmd!["CONFIG", "SET", name, i64::MAX]);
        }
        client.ok("CONFIG SET min-replicas-to-write 0");
        client.ok(format!(
            "CONFIG SET save '{0} {0}' client-output-buffer-limit 'normal {0} 1 {0}'",
            i64::MAX
        ));
    }
    let mut client = master.client();
    for command in
        ["SET a v EX 100", "HSET b f v", "RPUSH c v", "SADD d v", "XADD e * f v", "PFADD f v"]
    {
        client.ok(command);
    }
    client.ok(["EVAL", "return 1", "0"]);
    replica.catch_up_with(master);
    replica.client().ok("CLUSTER FAILOVER");
    eventually("the replica has taken over", || replica.client().info("role") == "master");
    eventually("the master has stepped down", || client.info("role") == "slave");
    replica.client().ok("INFO everything");
}

/// What Debian's redis.conf sets in a form that CONFIG GET does not report.
#[test]
fn the_forms_of_a_packaged_file_load() {
    let file = "bind 127.0.0.1 -::1\ndaemonize yes\npidfile /run/redis/redis-server.pid\n\
                logfile /var/log/redis/redis-server.log\ndir /var/lib/redis\n \n\
                oom-score-adj-values 0 200 800\nauto-aof-rewrite-min-size 64mb\n\
                client-output-buffer-limit normal 0 0 0\n\
                client-output-buffer-limit replica 256mb 64mb 60\n\
                client-output-buffer-limit pubsub 32mb 8mb 60\n";
    let mut server = with_file(file, "--daemonize no --pidfile node.pid --logfile ''");
    server.restart();
    let limits = "CONFIG GET client-output-buffer-limit";
    assert_eq!(server.call(limits), Server::redis("").call(limits));
}

#[test]
fn tcp_keepalive_arms_the_timer_of_new_connections() {
    let server = Server::node("");
    for (seconds, timer) in [(300, "02"), (0, "00")] {
        server.client().ok(cmd!["CONFIG", "SET", "tcp-keepalive", seconds]);
        let mut client = server.client();
        client.ok("PING");
        let ports = [server.port(), client.socket().local_addr().unwrap().port()];
        let ends = ports.map(|port| format!("0100007F:{port:04X}"));
        eventually("the kernel shows the timer", || {
            let table = fs::read_to_string("/proc/net/tcp").unwrap();
            let mut rows = table.lines().map(|row| Vec::from_iter(row.split_whitespace()));
            rows.any(|row| row[1..3] == ends && row[5].starts_with(timer))
        });
    }
}
