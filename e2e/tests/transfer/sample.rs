//! Data of every type, in every encoding, all over the slots.

use std::fs;
use std::path::Path;

pub use slotwise_e2e::noise;
use slotwise_e2e::{Cluster, ClusterClient, Engine, Server, cmd, eventually_eq, every_type};

pub const MARKER: &str = "slotwise:unfinished";
pub const LIBRARY: &str = "#!lua name=kept\nredis.register_function{function_name='seven', \
                           callback=function() return 7 end, flags={'no-writes'}}";

/// No test here waits for a failure to be detected, so none should suffer a false one.
pub fn cluster(engine: Engine, masters: usize, replicas_each: usize, flags: &str) -> Cluster {
    Cluster::start(engine, masters, replicas_each, &format!("--cluster-node-timeout 15000 {flags}"))
}

/// Fills a standalone server, or the masters of a cluster. Returns how many keys that made.
pub fn fill(masters: &[Server]) -> usize {
    let mut client = ClusterClient::new(masters.iter().map(Server::address));
    for command in every_type() {
        assert_eq!(client.call(&command).as_error(), None, "{command:?}");
    }
    (0..100).for_each(|n| assert_eq!(client.call(cmd!["SET", format!("key:{n}"), n]), "OK"));
    masters.iter().for_each(|master| _ = master.client().ok(cmd!["FUNCTION", "LOAD", LIBRARY]));
    count(masters)
}

pub fn count(masters: &[Server]) -> usize {
    masters.iter().map(|master| master.call("DBSIZE").int() as usize).sum()
}

#[track_caller]
pub fn assert_functions(masters: &[Server]) {
    masters.iter().for_each(|master| assert_eq!(master.call("FCALL_RO seven 0"), 7));
}

/// Has a master keep whoever asks for a snapshot waiting, until [`release`].
pub fn hold(master: &Server) {
    master.client().ok("CONFIG SET repl-diskless-sync-delay 600");
}

pub fn wait_until_asked(master: &Server) {
    eventually_eq(|| master.client().info("connected_slaves"), "1");
}

pub fn release(master: &Server) {
    master.client().ok("CONFIG SET repl-diskless-sync-delay 0");
}

/// What a folder holds, sorted.
pub fn names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.map(|it| it.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}
