//! A master is killed and is back long before anybody would miss it.

use slotwise_e2e::Engine::{Node, Redis};
use slotwise_e2e::{Cluster, Contents, Engine, Server, eventually_eq};

use super::{assert_filled, fill, wait_until_follows};

const NEVER_MISSED: &str = "--cluster-node-timeout 600000";

/// The last server is the first one's replica.
fn filled(engines: &[Engine], flags: &str) -> Cluster {
    let replica = engines.len() - 1;
    let cluster = Cluster::mixed(engines, replica, flags);
    fill(&cluster);
    cluster[replica].catch_up_with(&cluster[0]);
    cluster
}

fn crash(server: &mut Server) {
    server.kill();
    server.restart();
}

fn assert_gives_way(cluster: &Cluster, replica: usize) {
    wait_until_follows(cluster, 0, replica);
    assert_filled(cluster);
    Contents::of(&cluster[0]).assert_same(&Contents::of(&cluster[replica]));
}

#[test]
fn a_master_without_persistence_gives_way_to_its_replica_of_either_kind() {
    for engines in [&[Node, Node][..], &[Node, Redis], &[Node, Redis, Redis, Node]] {
        let mut cluster = filled(engines, NEVER_MISSED);
        crash(&mut cluster[0]);
        assert_gives_way(&cluster, engines.len() - 1);
    }
}

#[test]
fn a_master_with_an_older_snapshot_gives_way_to_its_replica_of_either_kind() {
    for engines in [&[Node, Node][..], &[Node, Node, Redis, Redis]] {
        let (mut cluster, replica) = (filled(engines, NEVER_MISSED), engines.len() - 1);
        cluster[0].client().ok("SAVE");
        assert_eq!(cluster.client().call("SET b newer"), "OK");
        cluster[replica].catch_up_with(&cluster[0]);
        crash(&mut cluster[0]);
        assert_gives_way(&cluster, replica);
        assert_eq!(cluster.client().call("GET b"), "newer");
    }
}

#[test]
fn a_master_whose_first_log_starts_from_an_older_snapshot_gives_way() {
    let mut cluster = filled(&[Node, Node], NEVER_MISSED);
    cluster[0].client().ok("SAVE");
    assert_eq!(cluster.client().call("SET b newer"), "OK");
    cluster[1].catch_up_with(&cluster[0]);
    cluster[0].reconfigure(Node, &format!("--cluster-enabled yes {NEVER_MISSED} --appendonly yes"));
    crash(&mut cluster[0]);
    assert_gives_way(&cluster, 1);
    assert_eq!(cluster.client().call("GET b"), "newer");
}

#[test]
fn a_master_serves_nobody_until_it_has_heard_from_its_replica() {
    let mut cluster = filled(&[Node, Node], NEVER_MISSED);
    cluster[1].freeze();
    crash(&mut cluster[0]);
    cluster[0].client().fails("GET b", "CLUSTERDOWN");
    cluster[0].client().fails("PSYNC ? -1", "NOMASTERLINK");
    cluster[1].thaw();
    assert_gives_way(&cluster, 1);
}

#[test]
fn a_replica_that_restarts_with_the_only_file_takes_over() {
    let mut cluster = filled(&[Node, Node], NEVER_MISSED);
    cluster[1].client().ok("SAVE");
    cluster.servers.iter_mut().for_each(Server::kill);
    cluster.servers.iter_mut().for_each(Server::restart);
    assert_gives_way(&cluster, 1);
}

#[test]
fn a_master_that_has_all_its_data_stays_master() {
    for (flags, end) in
        [("--appendonly yes", Server::kill as fn(&mut Server)), ("--save '3600 1'", Server::stop)]
    {
        let mut cluster = filled(&[Node, Node], &format!("{NEVER_MISSED} {flags}"));
        end(&mut cluster[0]);
        cluster[0].restart();
        assert_filled(&cluster);
        wait_until_follows(&cluster, 1, 0);
    }
}

#[test]
fn a_master_resumes_when_no_replica_has_the_data() {
    for (replica, returns) in [(Node, true), (Node, false), (Redis, true)] {
        let mut cluster = filled(&[Node, replica], "");
        cluster.servers.iter_mut().for_each(Server::kill);
        std::fs::remove_file(cluster[1].dir().join("dump.rdb")).unwrap();
        cluster[0].restart();
        if returns {
            cluster[1].restart();
        }
        eventually_eq(|| cluster[0].call("SET b 1"), "OK");
    }
}
