//! A cluster client for tests to run in a pod, since pod addresses mean nothing outside the cluster.
//!
//! `workload HOST:PORT` takes one order a line on standard input, and answers each with a line that
//! starts with `ok`. If it cannot, it panics and so exits.
//!
//! ```text
//! load N            set N keys
//! check N           read those back
//! sample            set keys of every type
//! same HOST:PORT    check that another cluster has the same keys, values and expiries
//! write             start writing, and wait until some more writes are acknowledged everywhere
//! stop              stop writing, read every acknowledged write back, and say what was found
//! healthy M R       wait until the nodes themselves show M masters and R replicas in good order
//! call NODE WORDS   send a command to one node
//! ```

mod health;
mod writers;

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use slotwise_e2e::{
    Client, ClusterClient, Contents, PATIENCE, cmd, eventually_eq, eventually_some, every_type,
};
use writers::Writers;

fn main() {
    let service = std::env::args().nth(1).expect("usage: workload HOST:PORT");
    let client = || ClusterClient::new([resolve(&service)]);
    let number = |word: &str| word.parse::<usize>().expect("the order has a number there");
    let value = |n: usize| format!("{n:0100}");
    let mut writers = None;
    for line in std::io::stdin().lines() {
        let line = line.expect("standard input is text");
        let mut answer = String::new();
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["load", count] => {
                let sets = (0..number(count)).map(|n| cmd!["SET", format!("key:{n}"), value(n)]);
                assert!(client().call_all(sets).iter().all(|reply| *reply == "OK"));
            }
            ["check", count] => {
                let gets = (0..number(count)).map(|n| cmd!["GET", format!("key:{n}")]);
                for (n, reply) in client().call_all(gets).into_iter().enumerate() {
                    assert_eq!(reply, value(n), "key:{n}");
                }
            }
            ["sample"] => {
                let mut client = client();
                every_type().for_each(|command| assert_eq!(client.call(command).as_error(), None));
            }
            ["same", other] => {
                let [ours, theirs] = [&service, other].map(|it| Contents::of_cluster(resolve(it)));
                assert!(!ours.is_empty());
                ours.assert_same(&theirs);
            }
            ["write"] => {
                writers.get_or_insert_with(|| Writers::start(resolve(&service))).wait_for_more();
            }
            ["stop"] => {
                let writers = writers.take().expect("`write` comes before `stop`");
                answer = writers.stop(&mut client()).to_string();
            }
            ["healthy", masters, replicas] => {
                let seed = resolve(&service);
                eventually_eq(|| health::check(seed, number(masters), number(replicas)), Ok(()));
            }
            ["call", node, ref words @ ..] => {
                let address = node.parse().expect("a node is named by its address");
                let mut node = Client::try_connect(address, PATIENCE).expect("the node is there");
                answer = node.call(words.join(" ")).to_string().replace(['\r', '\n'], " ");
            }
            _ => panic!("unknown order: {line}"),
        }
        println!("ok {answer}");
    }
}

/// DNS remembers for a while the address of a Service that has since been deleted and made again.
fn resolve(service: &str) -> SocketAddr {
    eventually_some("the Service leads to a node", || {
        let address = service.to_socket_addrs().ok()?.next()?;
        Client::try_connect(address, Duration::from_secs(1)).ok().map(|_| address)
    })
}
