//! Migrations that succeed, while clients use the slots.

use slotwise_e2e::{Client, Contents, Engine, eventually_eq};

use super::*;

const ELEMENTS: usize = 4000;

/// A value of each type that is too big to go whole, and a small one.
fn values() -> Vec<Command> {
    let mut commands = Vec::new();
    for (size, count) in [("big", ELEMENTS), ("small", 3)] {
        let key = |name| format!("{TAG}{size}-{name}");
        let pairs = || (0..count).flat_map(|n| [format!("{n}.25"), format!("item{n}")]);
        commands.extend([
            cmd!["HSET", key("hash")].args(pairs()),
            cmd!["ZADD", key("zset"), "-inf", "least"].args(pairs()),
            cmd!["SADD", key("set")].args(pairs()),
            cmd!["RPUSH", key("list")].args(pairs()),
            cmd!["SET", key("string"), "0123456789".repeat(count)],
            cmd!["PEXPIREAT", key("hash"), 99_999_999_999_999_u64],
        ]);
        // Each has entries that are pending though they are gone.
        for (stream, removal) in [("trimmed", "XTRIM $ MAXLEN 1"), ("stream", "XDEL $ 2-0 3-0")] {
            let key = key(stream);
            commands.extend((1..=count / 2 + 3).map(|n| cmd!["XADD", key, n, "field", n]));
            let steps = ["XGROUP CREATE $ g 0", "XREADGROUP GROUP g c COUNT 900 STREAMS $ >"];
            let steps = steps.into_iter().chain(["XGROUP CREATECONSUMER $ g idle", removal]);
            commands.extend(steps.map(|step| Command::from(step.replace('$', &key))));
        }
    }
    commands
}

fn writes(n: usize) -> Vec<Command> {
    let script = "'return redis.call(\"INCR\", KEYS[1]) + redis.call(\"INCR\", KEYS[2])'";
    let lines = [
        format!("HINCRBY $big-hash count{} 1", n % 7),
        format!("HDEL $big-hash {n}.25"),
        format!("ZINCRBY $big-zset 0.5 item{n}"),
        format!("SMOVE $big-set $small-set item{n}"),
        "LMOVE $big-list $small-list LEFT RIGHT".into(),
        "APPEND $big-string x".into(),
        format!("XADD $big-stream {} f v", 100_000 + n),
        "XREADGROUP GROUP g d COUNT 2 STREAMS $big-stream >".into(),
        format!("MSET $a{n} 1 ${} 2", n % 100),
        format!("RENAME $a{n} $b{n}"),
        format!("EVAL {script} 2 $x $y"),
    ];
    lines.map(|line| Command::from(line.replace('$', TAG))).into()
}

/// Sends commands to the source until the first MOVED, and from then on to the target.
struct Follower {
    clients: [Client; 2],
    moves: usize,
}

impl Follower {
    /// Returns the last reply.
    fn run(&mut self, commands: &[Command]) -> Reply {
        let replies = self.clients[self.moves].pipeline(commands);
        match replies.iter().find_map(Reply::as_error) {
            None => replies[replies.len() - 1].clone(),
            Some(error) => {
                assert!(error.starts_with("MOVED") && self.moves == 0, "{commands:?}: {error}");
                self.moves += 1;
                self.run(commands)
            }
        }
    }
}

#[test]
fn huge_values_move_while_they_are_written_and_clients_see_one_moved() {
    // Each side has a replica that is Redis, and the target one of its own kind too.
    let (node, redis) = (Engine::Node, Engine::Redis);
    let mut cluster = Cluster::mixed(&[node, node, redis, redis], 2, "");
    let own_kind = cluster.add(node);
    let model = Server::node("");
    let mut expected = model.client();
    for server in [&cluster[0], &model] {
        let sets = (0..100).map(|n| {
            cmd!["SET", format!("{TAG}{n}"), "v".repeat(8000), "EXAT", 99_999_999_999_u64]
        });
        let replies = server.client().pipeline(values().into_iter().chain(sets));
        assert_eq!(replies.iter().find_map(Reply::as_error), None);
    }
    let mut waiter = cluster[0].client();
    waiter.send(format!("BLPOP {TAG}nothing 0"));
    start_slowly(&cluster, 0..=8000, 0, 1);
    cluster[0].client().ok("BGSAVE");
    // Its snapshot has half a copy in it.
    cluster.replicate(own_kind, 1);
    assert!(stored(&cluster[own_kind]) > 0 && cluster[own_kind].call("DBSIZE") == 0);
    limit(&cluster[0], 1_500_000);

    let mut client = Follower { clients: [cluster[0].client(), cluster[1].client()], moves: 0 };
    let mut rounds_after = 0;
    for n in (0..).take_while(|&n| n < 100_000) {
        for command in writes(n) {
            assert_eq!(client.run(std::slice::from_ref(&command)), expected.call(&command));
        }
        let both = ["MULTI", "INCR {b}p", "INCR {b}q", "EXEC"].map(Command::from);
        assert_eq!(client.run(&both), expected.pipeline(&both)[3]);
        rounds_after += client.moves;
        if rounds_after == 3 {
            break;
        }
    }
    assert_eq!((ending(&cluster[0]), ending(&cluster[1])), ("success".into(), "success".into()));
    assert!(waiter.receive().as_error().is_some_and(|error| error.starts_with("MOVED")));
    let job = latest(&cluster[0]);
    assert!(*job.field("slot_ranges") == "0-8000" && job.field("bytes_done").int() > 1_000_000);

    cluster.wait_until_settled();
    let contents = Contents::of(&model);
    Contents::of(&cluster[1]).assert_same(&contents);
    for replica in [3, own_kind] {
        cluster[replica].catch_up_with(&cluster[1]);
        Contents::of(&cluster[replica]).assert_same(&contents);
    }
    // No client has sent these, so each call that the target has passed on is a slice of a value.
    let calls = cluster[3].call("INFO commandstats");
    for command in ["hset", "zadd", "sadd", "rpush"] {
        let line = calls.line(&format!("cmdstat_{command}")).expect(command);
        let count: usize = line.split(['=', ',']).nth(1).unwrap().parse().unwrap();
        assert!(count >= ELEMENTS / 128, "{command}: {line}");
    }
    eventually_eq(|| [0, 2].map(|index| stored(&cluster[index])), [0, 0]);
}

#[test]
fn the_flip_waits_for_the_targets_replica_and_only_the_source_expires_keys() {
    let mut cluster = Cluster::start(Engine::Node, 2, 0, "--cluster-node-timeout 60000");
    let replica = cluster.add(Engine::Node);
    cluster.replicate(replica, 1);
    let mut source = cluster[0].client();
    source.ok("SET {b}kept v");
    cluster[replica].freeze();
    start(&cluster, tagged_slot(), 0, 1);
    eventually_eq(|| latest(&cluster[0]).field("state").text(), "catching-up");

    // The target gets these once the expiries have passed.
    cluster[1].freeze();
    source.pipeline([
        "MULTI",
        "PEXPIRE {b}kept 5",
        "PERSIST {b}kept",
        "SET {b}gone v PX 9",
        "EXEC",
    ]);
    eventually("the key expires", || source.call("EXISTS {b}gone") == 0);
    cluster[1].thaw();
    eventually_eq(|| latest(&cluster[1]).field("state").text(), "waiting-for-replicas");
    assert!(cluster.myself(0).owns(key_slot(TAG)));
    cluster[replica].thaw();
    assert_eq!(ending(&cluster[0]), "success");
    assert_eq!(cluster[1].call("KEYS *"), ["{b}kept"]);
}

#[test]
fn slots_move_in_several_directions_at_once_and_straight_back() {
    let cluster = Cluster::start(Engine::Node, 3, 0, "");
    let writer = slotwise_e2e::Writer::start(cluster.client());
    writer.wait_for_more(300);
    let moves = [(0..=999, 0, 1), (1000..=1999, 0, 2), (6000..=6999, 1, 0), (12000..=12999, 2, 1)];
    for is_back in [false, true] {
        for (slots, from, to) in moves.clone() {
            let (from, to) = if is_back { (to, from) } else { (from, to) };
            start(&cluster, slots, from, to);
        }
        for (slots, from, to) in moves.clone() {
            let owner = if is_back { from } else { to };
            eventually("the slots move", || cluster.myself(owner).owns(*slots.start()));
        }
        cluster.wait_until_settled();
    }
    let acknowledged = writer.stop();
    acknowledged.verify(&mut cluster.client());
    eventually_eq(|| cluster.servers.iter().map(stored).sum::<i64>(), acknowledged.count as i64);
}

#[test]
fn a_long_string_takes_no_more_memory_for_having_moved() {
    let (cluster, key) = (Cluster::start(Engine::Node, 2, 0, ""), format!("{TAG}long"));
    let from = cluster.owner(&key);
    let memory = |index: usize| cluster[index].call(cmd!["MEMORY", "USAGE", key]).int();
    cluster[from].client().ok(cmd!["SET", key, vec![b'x'; 70_000]]);
    let before = memory(from);
    start(&cluster, tagged_slot(), from, 1 - from);
    assert_eq!(ending(&cluster[from]), "success");
    assert_eq!(memory(1 - from), before);
}
