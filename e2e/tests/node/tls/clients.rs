//! Who is served on the TLS port, and how.

use std::fs;

use slotwise_e2e::{Client, Port, cmd, eventually, eventually_eq, redis_cli};

use super::authority::{Authority, openssl};
use super::tunnel::Tunnel;
use super::{Secured, tls_cli};

fn serves_anonymous(node: &Secured) -> bool {
    let args = format!("-h 127.0.0.1 -p {} --tls --insecure PING", node.tls.number());
    redis_cli(args.split(' ')).text == "PONG\n"
}

#[test]
fn pipelines_big_values_and_closing_work_on_one_thread_and_on_several() {
    let identity = Authority::new().issue();
    let mut value = vec![0; 6_000_000];
    fastrand::fill(&mut value);
    for threads in [1, 3] {
        let node = Secured::node(&identity, &format!("--io-threads {threads}"));
        let mut tunnel = Tunnel::open(node.tls.number(), &identity);
        let client = &mut tunnel.client;
        let replies = client.pipeline((0..5_000).map(|_| "INCR counter"));
        assert!(replies.iter().zip(1..).all(|(reply, expected)| *reply == expected));
        client.ok(cmd!["SET", "big", value]);
        // Nothing is read until all three replies are made, which is more than the sockets hold.
        client.send_raw("GET big\r\nGET big\r\nGET big\r\nSET asked yes\r\n");
        eventually_eq(|| node.call("GET asked"), "yes");
        (0..3).for_each(|_| assert!(client.receive().bytes() == value));
        assert_eq!(client.receive(), "OK");
        client.send_raw("GET big\r\nQUIT\r\n");
        assert!(client.receive().bytes() == value);
        assert_eq!(client.until_closed(), b"+OK\r\n");

        let mut blocked = Tunnel::open(node.tls.number(), &identity);
        blocked.client.send("BLPOP jobs 0");
        eventually_eq(|| node.client().info("blocked_clients"), "1");
        drop(blocked);
        eventually_eq(|| node.client().info("connected_clients"), "1");
    }
}

#[test]
fn tls_auth_clients_decides_who_needs_a_certificate_and_an_untrusted_one_is_refused() {
    let ours = Authority::new();
    let (identity, stranger) = (ours.issue(), Authority::new().issue());
    stranger.trust(&[&ours]);
    let expired = ours.issue_with("ed25519", -1, "clientAuth");
    let node = Secured::node(&identity, "--io-threads 2");
    assert!(!node.serves(&stranger));
    node.await_log("invalid peer certificate: UnknownIssuer");
    assert!(!node.serves(&expired));
    for (mode, anonymous, untrusted) in
        [("yes", false, false), ("optional", true, false), ("no", true, true)]
    {
        node.client().ok(cmd!["CONFIG", "SET", "tls-auth-clients", mode]);
        let served = [node.serves(&identity), serves_anonymous(&node), node.serves(&stranger)];
        assert_eq!(served, [true, anonymous, untrusted], "{mode}");
    }
}

#[test]
fn plain_text_on_the_tls_port_runs_nothing_and_a_silent_client_holds_nobody_up() {
    let identity = Authority::new().issue();
    let node = Secured::node(&identity, "");
    let (mut plain, _silent) =
        (Client::connect(node.tls.number()), Client::connect(node.tls.number()));
    plain.send("SET key value");
    assert!(!plain.until_closed().starts_with(b"+OK"));
    assert_eq!(node.tls_cli(&identity, "DBSIZE").success(), "0\n");
}

#[test]
fn versions_and_suites_can_be_narrowed() {
    let identity = Authority::new().issue_with("rsa:2048", 1, "serverAuth,clientAuth");
    let node = Secured::node(&identity, "--tls-protocols 'TLSv1.1 tlsv1.2'");
    let agreed = || {
        let (port, files) = (node.tls.number(), identity.flags(["-cert", "-key", "-CAfile"]));
        openssl(identity.dir(), &format!("s_client -brief -connect 127.0.0.1:{port} {files}"))
    };
    assert!(agreed().contains("TLSv1.2") && node.serves(&identity));
    let suite = "TLS_CHACHA20_POLY1305_SHA256";
    node.client().ok(format!("CONFIG SET tls-protocols TLSv1.3 tls-ciphersuites {suite}"));
    assert!(agreed().contains(suite));
    node.client().fails("CONFIG SET tls-protocols TLSv1.1", "must have TLSv1.2 or TLSv1.3");
    node.client().fails("CONFIG SET tls-protocols SSLv3", "'SSLv3' is not a version");
    node.client().fails("CONFIG SET tls-ciphersuites RC4", suite);
}

#[test]
fn a_directory_of_authorities_counts_only_hashed_names() {
    let ours = Authority::new();
    let (identity, other) = (ours.issue(), Authority::new().issue());
    let dir = identity.dir().join("authorities");
    fs::create_dir(&dir).unwrap();
    fs::copy(identity.file("ca.crt"), dir.join("ours.pem")).unwrap();
    let node = Secured::node(&identity, "");
    let change = format!("CONFIG SET tls-ca-cert-file '' tls-ca-cert-dir {}", dir.display());
    node.client().fails(&change, "openssl rehash");
    openssl(&dir, "rehash .");
    fs::copy(other.file("ca.crt"), dir.join("other.pem")).unwrap();
    node.client().ok(&change);
    other.trust(&[&ours]);
    assert!(node.serves(&identity) && !node.serves(&other));
}

#[test]
fn the_tls_port_moves_and_the_plain_one_can_be_closed() {
    let identity = Authority::new().issue();
    let (node, port) = (Secured::node(&identity, ""), Port::reserve());
    let mut client = node.client();
    client.fails(format!("CONFIG SET tls-port {}", node.port()), "Unable to listen");
    assert!(node.serves(&identity));
    client.ok(format!("CONFIG SET tls-port {} port 0", port.number()));
    assert_eq!(client.info("tcp_port"), port.number().to_string());
    assert_eq!(tls_cli(&port, &identity, "PING").success(), "PONG\n");
    eventually("the old ports are closed", || {
        !node.serves(&identity) && !node.cli("PING").status.success()
    });
}
