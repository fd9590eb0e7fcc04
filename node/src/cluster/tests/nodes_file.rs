use super::*;

/// Spells out the IDs in a file: `<a>` becomes forty of that letter.
fn expand(text: &str) -> String {
    ('a'..='e').fold(text.to_owned(), |text, it| {
        text.replace(&format!("<{it}>"), &it.to_string().repeat(40))
    })
}

fn restore(file: &[u8]) -> Result<Cluster, NodesFileError> {
    Cluster::restore(Time::default(), settings(), Rng::with_seed(0), file)
}

const FILE: &str = "\
<a> :7000@17000 myself,master - 0 0 3 connected 0-100 200 [5->-<b>] [300-<-<b>]
<b> ::1:7001@17001,b.example master,fail - 0 0 4 disconnected 300-16383
<c> 127.0.0.1:7002@9000 slave,nofailover <b> 0 0 4 disconnected
<d> :0@0 slave,noaddr - 0 0 0 disconnected
vars currentEpoch 6 lastVoteEpoch 5 shardId <e>
";

#[test]
fn a_file_is_written_back_as_it_was_read() {
    let file = expand(FILE);
    assert_eq!(restore(file.as_bytes()).unwrap().nodes_file(), file);
}

#[test]
fn the_file_of_redis_7_2_is_read() {
    let file = expand(
        "<b> 127.0.0.1:7001@17001,,tls-port=0,shard-id=<e> master,fail? - 17 16 9 connected 0-16383\r\n\
         <a> 127.0.0.1:7000@17000,a.example,tls-port=0,shard-id=<e> myself,slave <b> 0 0 9 connected\r\n\
         vars currentEpoch 2 lastVoteEpoch 0\r\n",
    );
    let mut node = restore(file.as_bytes()).unwrap();
    assert_eq!(node.myself().shard.unwrap().to_string(), expand("<e>"));
    assert_eq!(node.summary().current_epoch, Epoch(9));
    let replication_role =
        Output::Assume(ReplicationRole::Follow(Some("127.0.0.1:7001".parse().unwrap())));
    assert!(std::iter::from_fn(|| node.poll_output()).any(|output| output == replication_role));
}

#[test]
fn a_damaged_file_is_refused_with_the_line_and_the_cause() {
    for (good, bad, expected) in [
        ("300-16383", "300-16384", "line 2: \"300-16384\" is not a valid slot"),
        ("0-100", "100-0", "line 1: \"100-0\" is not a valid slot"),
        (",nofailover", ",odd", "line 3: \"odd\" is not a valid flag"),
        ("7002@", "70002@", "line 3: \"127.0.0.1:70002@9000\" is not a valid address"),
        (" 0 disconnected", "", "line 4: a node has at least 8 fields, not 6"),
        ("Epoch 6", "Epoch -6", "line 5: \"-6\" is not a valid epoch"),
        ("myself,", "", "no line has the flag 'myself'"),
        ("slave,noaddr", "myself", "line 4: a second line has the flag 'myself'"),
    ] {
        let error = restore(expand(&FILE.replace(good, bad)).as_bytes()).err();
        assert_eq!(error.map(|error| error.to_string()).as_deref(), Some(expected));
    }
}

#[test]
fn whatever_damage_is_accepted_gives_a_node_that_runs_and_saves_a_readable_file() {
    let file = expand(&FILE.replace("300-16383", "300-310")).into_bytes();
    let mut accepted = 0;
    for seed in 0..1000 {
        let (mut rng, mut bytes) = (Rng::with_seed(seed), file.clone());
        let at = rng.usize(..bytes.len());
        match rng.u8(..3) {
            0 => bytes.truncate(at),
            1 => bytes[at] = rng.choice(*b" \n\0\xff-,:@[]19a").unwrap(),
            _ => drop(bytes.drain(at..rng.usize(at..bytes.len()))),
        }
        if let Ok(mut node) = restore(&bytes) {
            accepted += 1;
            node.handle_tick(Time::default() + TICK);
            assert!(restore(node.nodes_file().as_bytes()).is_ok(), "seed {seed}");
        }
    }
    assert!((50..950).contains(&accepted), "{accepted} accepted");
}
