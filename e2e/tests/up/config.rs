//! `spec.config` on a running cluster.

use rustix::process::{Signal, kill_process};
use slotwise_e2e::{Engine, eventually_eq};

use crate::project::{Project, manifest};

on_both_servers!(
    directives_apply_live_and_the_rest_is_explained,
    a_directive_that_needs_a_restart_is_rolled_out_with_no_replica_and_no_loss,
    a_directive_that_stops_the_first_start_is_named_and_can_be_corrected,
    with_an_append_only_file_a_lone_master_is_killed_and_keeps_its_data,
    the_append_only_file_is_switched_on_while_the_cluster_is_stopped,
);

#[test]
fn the_engine_changes_to_redis_and_back() {
    let mut project = Project::ready(Engine::Node, 2, 1);
    project.fill(100);
    for engine in ["redis", "slotwise"] {
        project.edit(format!("{}  engine: {engine}\n", manifest(2, 1)));
        project.expect_ready(2, 1);
        for node in 0..4 {
            let info = project.node(node).call("INFO server").text();
            assert_eq!(info.contains("slotwise_version"), engine == "slotwise");
        }
        project.assert_filled(100);
    }
}

fn with(lines: &str) -> String {
    lines.lines().fold(manifest(1, 0), |file, line| format!("{file}    {line}\n"))
}

fn get(project: &Project, name: &str) -> String {
    project.node(0).call(format!("CONFIG GET {name}")).field(name).text()
}

fn directives_apply_live_and_the_rest_is_explained(engine: Engine) {
    let mut project = Project::ready(engine, 1, 0);
    let pid = project.pid(0);
    project.edit(with("maxmemory: 1gb\nlazyfree-lazy-expire: yes\nsave: 900 1 300 10"));
    eventually_eq(|| get(&project, "save"), "900 1 300 10");
    eventually_eq(|| get(&project, "maxmemory"), "1073741824");
    eventually_eq(|| get(&project, "lazyfree-lazy-expire"), "yes");

    project.edit(with("lazyfree-lazy-expire: no"));
    eventually_eq(|| get(&project, "maxmemory"), "0");
    assert_eq!(project.pid(0), pid);

    // The refused value must not reach the file that the node restarts from.
    project.edit(with("lazyfree-lazy-expire: yes\nmaxmemory-policy: \"x\\nport 1\""));
    project.expect("spec.config.maxmemory-policy: ERR");
    kill_process(pid, Signal::KILL).unwrap();
    project.expect("demo-0-0 is down");
    project.expect("spec.config.maxmemory-policy: ERR");
    assert_eq!(get(&project, "lazyfree-lazy-expire"), "yes");
}

fn a_directive_that_needs_a_restart_is_rolled_out_with_no_replica_and_no_loss(engine: Engine) {
    let mut project = Project::ready(engine, 1, 0);
    project.fill(100);
    project.edit(with("tcp-backlog: 100\nsave: ''"));
    project.expect("demo-0-1 took over as master");
    project.expect_ready(1, 0);
    assert_eq!(get(&project, "tcp-backlog"), "100");
    project.assert_filled(100);
}

fn a_directive_that_stops_the_first_start_is_named_and_can_be_corrected(engine: Engine) {
    let mut project = Project::new(engine, with("max-memory: 1gb"));
    project.start();
    project.expect("demo-0-0 cannot run: ");
    project.expect("max-memory");
    project.scale(1, 0);
}

fn with_an_append_only_file_a_lone_master_is_killed_and_keeps_its_data(engine: Engine) {
    let mut project = Project::ready(engine, 1, 0);
    project.fill(100);
    project.edit(with("appendonly: yes\nappendfsync: always"));
    eventually_eq(|| get(&project, "appendonly"), "yes");
    eventually_eq(|| get(&project, "appendfsync"), "always");
    eventually_eq(|| project.node(0).info("aof_rewrite_scheduled"), "0");
    eventually_eq(|| project.node(0).info("aof_rewrite_in_progress"), "0");
    project.fill(200);
    kill_process(project.pid(0), Signal::KILL).unwrap();
    project.expect("demo-0-0 is down");
    project.expect_ready(1, 0);
    project.assert_filled(200);
}

fn the_append_only_file_is_switched_on_while_the_cluster_is_stopped(engine: Engine) {
    let mut project = Project::ready(engine, 1, 0);
    project.fill(100);
    assert!(project.stop(Signal::INT));
    project.edit(with("appendonly: yes"));
    project.start();
    project.expect_ready(1, 0);
    assert_eq!(get(&project, "appendonly"), "yes");
    project.assert_filled(100);
}
