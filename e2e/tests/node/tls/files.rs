//! Certificates that change, and files that will not do.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use slotwise_e2e::{Engine, Port, Server, cmd, eventually};

use super::Secured;
use super::authority::{Authority, openssl};
use super::tunnel::Tunnel;

/// Ends the load, also when a test fails.
struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn the_certificate_and_its_authority_are_rotated_under_load_with_no_failed_request() {
    let (old, new) = (Authority::new(), Authority::new());
    let (mounted, renewed, user, newcomer) = (old.issue(), new.issue(), old.issue(), new.issue());
    user.trust(&[&old, &new]);
    let node = Secured::node(&mounted, "--tls-auto-reload-interval 1 --io-threads 2");
    let (mut lasting, done) = (Tunnel::open(node.tls.number(), &user), AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = Raise(&done);
        scope.spawn(|| {
            for count in (1..).take_while(|_| !done.load(Relaxed)) {
                assert_eq!(lasting.client.call("INCR lasting"), count);
                assert_eq!(node.tls_cli(&user, "INCR fresh").success(), format!("{count}\n"));
            }
        });
        mounted.trust(&[&old, &new]);
        mounted.take("tls.crt", &renewed);
        node.await_log("is not the key of");
        assert!(!node.serves(&newcomer));
        mounted.take("tls.key", &renewed);
        eventually("the new certificate is shown", || node.serves(&newcomer));
        let count = || node.call("INCRBY fresh 0").int();
        let at_rotation = count();
        eventually("the load goes on", || count() > at_rotation + 2);
    });
    mounted.trust(&[&new]);
    eventually("the old authority is no longer trusted", || !node.serves(&user));
    assert_eq!(lasting.client.call("PING"), "PONG");
}

#[test]
fn config_set_reads_the_files_again_even_under_the_same_names() {
    let (old, new) = (Authority::new(), Authority::new());
    let (mounted, renewed, user) = (old.issue(), new.issue(), old.issue());
    let node = Secured::node(&mounted, "--tls-auto-reload-interval 0");
    let mut lasting = Tunnel::open(node.tls.number(), &user);
    lasting.client.ok("PING");
    ["tls.crt", "tls.key", "ca.crt"].iter().for_each(|name| mounted.take(name, &renewed));
    lasting.client.ok("CONFIG SET timeout 0");
    assert!(node.serves(&user));
    lasting.client.ok(cmd!["CONFIG", "SET", "tls-cert-file", mounted.file("tls.crt")]);
    assert!(node.serves(&renewed) && !node.serves(&user));
    assert_eq!(lasting.client.call("PING"), "PONG");
}

#[test]
fn a_bad_file_is_refused_with_the_cause_and_the_old_one_stays() {
    let authority = Authority::new();
    let (good, other) = (authority.issue(), authority.issue());
    let expired = authority.issue_with("ed25519", -1, "serverAuth");
    other.replace("short", &fs::read(good.file("tls.crt")).unwrap()[..200]);
    openssl(other.dir(), "pkey -in tls.key -aes256 -passout pass:secret -out encrypted");
    let node = Secured::node(&good, "");
    let mut client = node.client();
    for (directive, file, cause) in [
        ("tls-cert-file", other.file("absent"), "No such file"),
        ("tls-cert-file", other.file("."), "not a regular file"),
        ("tls-cert-file", other.file("tls.key"), "has no PEM certificate"),
        ("tls-cert-file", other.file("short"), "cut short"),
        ("tls-cert-file", expired.file("tls.crt"), "has expired"),
        ("tls-key-file", other.file("tls.key"), "is not the key of"),
        ("tls-key-file", other.file("tls.crt"), "has no whole PEM private key"),
        ("tls-key-file", other.file("encrypted"), "is encrypted"),
        ("tls-ca-cert-file", other.file("csr"), "has no PEM certificate"),
        ("tls-ca-cert-file", String::new(), "must be set"),
        ("tls-client-cert-file", other.file("tls.crt"), "must be set together"),
    ] {
        let before = client.call(cmd!["CONFIG", "GET", directive]);
        client.fails(cmd!["CONFIG", "SET", directive, file], cause);
        assert_eq!(client.call(cmd!["CONFIG", "GET", directive]).texts(), before.texts());
    }
    assert!(node.serves(&good));
}

#[test]
fn settings_that_cannot_work_stop_the_start() {
    let (identity, port) = (Authority::new().issue(), Port::reserve());
    for (flags, cause) in [
        ("--tls-key-file absent", "tls-key-file: "),
        ("--cluster-enabled yes --tls-replication yes", "tls-replication: needs tls-cluster"),
        ("--cluster-enabled yes --tls-cluster yes --tls-port 0", "tls-cluster: needs tls-port"),
    ] {
        let log =
            Server::prepare(Engine::Node, &identity.server_flags(&port, flags)).fail_to_start();
        assert!(log.contains(cause), "{log}");
    }
}
