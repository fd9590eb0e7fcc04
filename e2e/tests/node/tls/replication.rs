//! Replication over TLS.

use slotwise_e2e::Engine::{Node, Redis};
use slotwise_e2e::{Contents, cmd};

use super::Secured;
use super::authority::Authority;

fn follow(replica: &Secured, master: &Secured) {
    replica.client().ok(cmd!["REPLICAOF", "127.0.0.1", master.tls.number()]);
}

#[test]
fn snapshots_and_the_stream_pass_between_either_kind_of_server() {
    let identity = Authority::new().issue();
    let flags = "--tls-replication yes --rdbcompression no";
    for (first, second, more) in
        [(Redis, Node, ""), (Node, Redis, ""), (Node, Node, "--io-threads 2")]
    {
        let start = |engine| Secured::start(engine, &identity, &format!("{flags} {more}"));
        let (master, replica) = (start(first), start(second));
        let mut client = master.client();
        client.ok("SETRANGE before 3000000 x");
        follow(&replica, &master);
        replica.catch_up_with(&master);
        client.ok(cmd!["SET", "after", vec![b'y'; 3_000_000]]);
        assert_eq!(client.call("WAIT 1 0"), 1);
        assert!(client.info("slave0").contains(&format!("port={},", replica.tls.number())));
        client.ok("CLIENT KILL TYPE replica");
        client.ok("SET again z");
        replica.catch_up_with(&master);
        assert_eq!(client.info("sync_full"), "1");
        Contents::of(&master).assert_same(&Contents::of(&replica));
    }
}

#[test]
fn a_replica_checks_its_master_and_shows_its_client_certificate() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let (own, pass) = (ours.issue(), theirs.issue_with("ed25519", 1, "clientAuth"));
    let of_master = theirs.issue();
    let master = Secured::node(&of_master, "");
    master.client().ok("SET key value");
    let replica = Secured::node(&own, "--tls-replication yes");
    follow(&replica, &master);
    replica.await_log("the TLS handshake has failed: invalid peer certificate: UnknownIssuer");

    replica.client().ok(cmd!["CONFIG", "SET", "tls-ca-cert-file", pass.file("ca.crt")]);
    master.await_log("invalid peer certificate: UnknownIssuer");
    assert_eq!(replica.call("DBSIZE"), 0);

    let (cert, key) = (pass.file("tls.crt"), pass.file("tls.key"));
    replica
        .client()
        .ok(format!("CONFIG SET tls-client-cert-file {cert} tls-client-key-file {key}"));
    replica.catch_up_with(&master);
    assert_eq!(replica.call("GET key"), "value");
}
