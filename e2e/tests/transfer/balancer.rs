//! An address that leads to another node each time, as that of a Kubernetes Service does.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;

use slotwise_e2e::{Contents, Engine, Server};
use tempfile::TempDir;

use crate::job::{Job, command};
use crate::sample;

/// It runs until the tests end.
fn balance(servers: &[Server]) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let nodes: Vec<SocketAddr> = servers.iter().map(Server::address).collect();
    thread::spawn(move || {
        for (client, node) in listener.incoming().zip(nodes.iter().cycle()) {
            let ends = [client.unwrap(), TcpStream::connect(node).unwrap()];
            for order in [[0, 1], [1, 0]] {
                let [mut from, mut to] = order.map(|end| ends[end].try_clone().unwrap());
                thread::spawn(move || {
                    _ = io::copy(&mut from, &mut to);
                    _ = to.shutdown(Shutdown::Both);
                });
            }
        }
    });
    address.to_string()
}

#[test]
fn a_cluster_is_backed_up_and_restored_through_a_load_balancer() {
    let (cluster, folder) = (sample::cluster(Engine::Node, 3, 0, ""), TempDir::new().unwrap());
    let keys = sample::fill(&cluster.servers);
    let (contents, address) = (Contents::of_all(&cluster.servers), balance(&cluster.servers));
    let result = Job::start(command("backup", folder.path()).args(["--cluster", &address]));
    assert_eq!(result.succeeds()["keys"], keys);
    Job::start(command("restore", folder.path()).args(["--cluster", &address, "--replace"]))
        .succeeds();
    contents.assert_same(&Contents::of_all(&cluster.servers));
}
