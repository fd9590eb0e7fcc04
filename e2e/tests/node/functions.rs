//! Function libraries: loading and listing them, and carrying them to and from Redis.

use slotwise_e2e::{Command, Engine, Server, cmd};

const BOTH_WAYS: [(Engine, Engine); 2] =
    [(Engine::Node, Engine::Redis), (Engine::Redis, Engine::Node)];

/// A library with one function, which returns `value`. It is long enough to be compressed.
fn load(library: &str, function: &str, value: i64) -> Command {
    let padding = "-".repeat(200);
    let code = format!(
        "#!lua name={library}\n{padding}\nredis.register_function{{function_name = '{function}', \
         callback = function() return {value} end, flags = {{'no-writes'}}}}"
    );
    cmd!["FUNCTION", "LOAD", "REPLACE", code]
}

#[test]
fn libraries_are_loaded_called_and_refused_as_by_redis() {
    let library = |body: &str| cmd!["FUNCTION", "LOAD", format!("#!lua name=lib\n{body}")];
    let header = |line: &str| cmd!["FUNCTION", "LOAD", format!("{line}\nreturn")];
    let counter = "
        local calls = 0
        redis.register_function('count', function(keys, args)
            calls = calls + 1
            return {calls, keys, args, math.floor(1.5) .. string.upper('a'), redis.call('ping')}
        end)";
    let commands = [
        header("return"),
        header("#!lua"),
        header("#! name=lib"),
        header("#!js name=lib"),
        header("#!lua name=lib name=lib"),
        header("#!lua name=no-dash"),
        header("#!lua name=lib version=2"),
        library("return"),
        library("x x"),
        library("math.floor(1)"),
        library("redis.call('ping')"),
        library("created = 1"),
        library("redis.register_function('f')"),
        library("redis.register_function('f', 1)"),
        library("redis.register_function('a b', function() end)"),
        library("redis.register_function{function_name = 'f'}"),
        library("redis.register_function{function_name = 'f', flags = {'nope'}}"),
        library("for i = 1, 2 do redis.register_function('f', function() end) end"),
        library(counter),
        library(counter),
        load("other", "COUNT", 1),
        "FCALL count 1 key arg".into(),
        "FCALL COUNT 0".into(),
        "FCALL_RO count 0".into(),
        "FCALL count many".into(),
        "FCALL nope 0".into(),
        "FUNCTION STATS".into(),
        "FUNCTION DELETE lib".into(),
        "FUNCTION DELETE lib".into(),
        library("redis.register_function('fail', function()\nreturn KEYS end)"),
        "FCALL fail 0".into(),
        load("other", "one", 1),
        "FUNCTION LIST WITHCODE LIBRARYNAME O*".into(),
        "FUNCTION LIST LIBRARYNAME".into(),
        "FUNCTION RESTORE nonsense".into(),
        "FUNCTION RESTORE nonsense MERGE".into(),
        "FLUSHALL".into(),
        "FCALL_RO one 0".into(),
        "FUNCTION FLUSH ASYNC".into(),
        "FUNCTION LIST".into(),
    ];
    let servers = [Server::node(""), Server::redis("")];
    let [mut node, mut redis] = servers.each_ref().map(|server| server.client().resp3());
    for command in commands {
        assert_eq!(node.call(command.clone()), redis.call(command.clone()), "{command:?}");
    }
}

#[test]
fn a_dump_is_restored_under_each_policy() {
    for (from, to) in BOTH_WAYS {
        let (source, target) = (Server::start(from, ""), Server::start(to, ""));
        source.client().ok(load("a", "f", 1));
        source.client().ok(load("b", "g", 2));
        let payload = source.call("FUNCTION DUMP");
        let restore = |policy| cmd!["FUNCTION", "RESTORE", payload.bytes(), policy];

        let mut client = target.client();
        client.ok(load("a", "f", 3));
        client.ok(load("c", "h", 4));
        client.fails(restore("APPEND"), "Library a already exists");
        client.fails("FCALL g 0", "Function not found");
        client.ok(restore("REPLACE"));
        assert_eq!(client.pipeline(["FCALL f 0", "FCALL g 0", "FCALL h 0"]), [1, 2, 4]);
        client.ok(restore("FLUSH"));
        assert_eq!(client.call("FUNCTION LIST").items().len(), 2);
    }
}

#[test]
fn libraries_are_saved_in_the_snapshot() {
    for (from, to) in BOTH_WAYS {
        let mut server = Server::start(from, "");
        server.client().ok(load("a", "f", 1));
        server.client().ok("SAVE");
        server.reconfigure(to, "");
        server.restart();
        assert_eq!(server.call("FCALL f 0"), 1);
    }
}

#[test]
fn libraries_reach_a_replica_in_the_sync_and_after_it() {
    for (from, to) in BOTH_WAYS {
        let (master, replica) = (Server::start(from, ""), Server::start(to, ""));
        let (mut writer, mut reader) = (master.client(), replica.client());
        reader.ok(load("stale", "old", 0));
        writer.ok(load("a", "f", 1));
        replica.follow(&master);
        assert_eq!(reader.call("FCALL f 0"), 1);
        reader.fails("FCALL old 0", "Function not found");
        reader.fails("FUNCTION FLUSH", "READONLY");

        writer.ok(load("b", "g", 2));
        writer.ok("FUNCTION DELETE a");
        replica.catch_up_with(&master);
        assert_eq!(reader.call("FUNCTION LIST WITHCODE"), writer.call("FUNCTION LIST WITHCODE"));
    }
}

#[test]
fn a_library_written_for_valkey_is_loaded_from_a_file() {
    let mut server = Server::node("");
    let body = "server.register_function('f', function() return server.call('ping') end)";
    server.client().ok(cmd!["FUNCTION", "LOAD", format!("#!lua name=lib\n{body}")]);
    server.client().ok("SAVE");
    server.restart();
    assert_eq!(server.call("FCALL f 0"), "PONG");
}
