//! A master stops running for longer than the node timeout, and then goes on.

use slotwise_e2e::{Client, Cluster, Engine, Server, cmd, eventually, eventually_eq};

use super::{wait_until_follows, wait_until_master};

const WRITES: usize = 1000;

/// A client that the first master has served, and whose key `b` its replica has.
fn client_of_first_master(cluster: &Cluster, replica: usize) -> Client {
    eventually_eq(|| cluster[0].call("SET b old"), "OK");
    cluster[replica].catch_up_with(&cluster[0]);
    let mut client = cluster[0].client();
    client.call("PING");
    client
}

fn freeze_and_queue_writes(master: &Server, client: &mut Client) {
    master.freeze();
    (0..WRITES).for_each(|index| client.send(cmd!["SET", format!("{{b}}{index}"), index]));
}

fn count_acknowledged(client: &mut Client) -> usize {
    let replies = (0..WRITES).map_while(|_| client.try_receive().ok());
    replies.filter(|reply| *reply == "OK").count()
}

#[test]
fn a_master_that_was_replaced_while_frozen_acknowledges_no_queued_write() {
    let cluster = Cluster::mixed(&[Engine::Node; 4], 3, "");
    let mut client = client_of_first_master(&cluster, 3);
    freeze_and_queue_writes(&cluster[0], &mut client);
    wait_until_master(&cluster, 3);
    // Nothing on the bus can then tell the master that it has been replaced.
    (1..4).for_each(|index| cluster[index].freeze());
    cluster[0].thaw();
    assert_eq!(count_acknowledged(&mut client), 0);
    (1..4).for_each(|index| cluster[index].thaw());
    wait_until_follows(&cluster, 0, 3);
}

#[test]
fn a_frozen_master_that_was_not_replaced_executes_its_queued_writes() {
    let cluster = Cluster::start(Engine::Node, 1, 1, "");
    let (mut client, id) = (client_of_first_master(&cluster, 1), cluster.id(0));
    freeze_and_queue_writes(&cluster[0], &mut client);
    eventually("the replica suspects it", || {
        cluster.members(1).iter().any(|member| member.id == id && member.has("fail?"))
    });
    cluster[0].thaw();
    assert_eq!(count_acknowledged(&mut client), WRITES);
}

#[test]
fn a_write_that_was_executed_just_before_a_stall_is_not_acknowledged_after_it() {
    let cluster = Cluster::mixed(&[Engine::Node; 4], 3, "");
    let (mut client, id) = (client_of_first_master(&cluster, 3), cluster.id(0));
    // One segment, so that both run in one turn. The freeze then lasts as long as the test needs.
    client.send_raw("SET b new\r\nDEBUG SLEEP 10\r\n");
    eventually("the master is suspected", || {
        cluster.members(1).iter().any(|it| it.id == id && (it.has("fail?") || it.has("fail")))
    });
    cluster[0].freeze();
    wait_until_master(&cluster, 3);
    cluster[0].thaw();
    let reply = client.try_receive();
    assert!(reply.is_err(), "{reply:?}");
    wait_until_follows(&cluster, 0, 3);
}

#[test]
fn a_slow_command_closes_no_client_whose_writes_were_answered_before_it() {
    let mut cluster = Cluster::start(Engine::Node, 1, 1, "--cluster-node-timeout 1000");
    let mut client = client_of_first_master(&cluster, 1);
    cluster[1].kill();
    client.ok("SET b new");
    client.ok("DEBUG SLEEP 1");
}
