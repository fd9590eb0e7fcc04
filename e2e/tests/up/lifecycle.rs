//! Starting, stopping and starting again.

use std::thread;

use rustix::process::Signal;
use slotwise_e2e::{Engine, Port, eventually, eventually_eq, run};

use crate::project::{Project, SAMPLE, manifest};

on_both_servers!(
    the_sample_starts_scales_and_keeps_its_data,
    kill_9_leaves_no_orphans_and_the_cluster_returns_on_other_ports,
    a_clean_stop_keeps_the_masters_and_every_write_in_snapshots,
    a_clean_stop_keeps_the_masters_and_every_write_in_append_only_files,
);

fn the_sample_starts_scales_and_keeps_its_data(engine: Engine) {
    let mut project = Project::new(engine, SAMPLE);
    project.start();
    project.expect_ready(3, 1);
    project.fill(500);
    project.scale(4, 1);

    assert!(project.stop(Signal::INT));
    assert_eq!(project.running_nodes(), 0);
    project.start();
    project.expect_ready(4, 1);
    project.assert_filled(500);
}

fn kill_9_leaves_no_orphans_and_the_cluster_returns_on_other_ports(engine: Engine) {
    let mut project = Project::ready(engine, 2, 1);
    project.fill(200);
    let refusal = run(&mut project.command()).failure();
    assert!(refusal.contains("another `slotwise up` is using .slotwise"), "{refusal}");

    project.stop(Signal::KILL);
    if cfg!(target_os = "linux") {
        eventually_eq(|| project.running_nodes(), 0);
    }
    // The nodes look for each other on the old ports at first, so those stay ours.
    let _old_ports = std::mem::replace(&mut project.ports, Port::reserve_run(4));
    project.start();
    project.expect_ready(2, 1);
    project.assert_filled(200);
}

fn a_clean_stop_keeps_the_masters_and_every_write_in_snapshots(engine: Engine) {
    stop_under_writes_and_start_again(engine, "");
}

fn a_clean_stop_keeps_the_masters_and_every_write_in_append_only_files(engine: Engine) {
    stop_under_writes_and_start_again(engine, "    appendonly: yes\n    save: ''\n");
}

fn stop_under_writes_and_start_again(engine: Engine, config: &str) {
    let mut project = Project::new(engine, manifest(3, 1) + config);
    project.start();
    project.expect_ready(3, 1);
    project.fill(100);
    // The masters that must come back are not only those of a new cluster.
    project.slotwise("failover --shard 1").success();
    eventually_eq(|| project.node(2).info("role"), "slave");
    project.expect_ready(3, 1);
    let masters = project.masters(6);

    for _ in 0..2 {
        let mut client = project.node(0);
        let before = client.call("INCR b").int();
        let writer = thread::spawn(move || {
            let mut last = before;
            while let Ok(reply) = client.try_call("INCR b") {
                last = if reply.as_error().is_none() { reply.int() } else { last };
            }
            last
        });
        eventually("the writer writes", || project.node(0).call("INCRBY b 0").int() > before);
        let printed = project.output().len();
        assert!(project.stop(Signal::INT));
        let acknowledged = writer.join().unwrap();

        project.start();
        project.expect_ready(3, 1);
        assert_eq!(project.masters(6), masters);
        let output = &project.output()[printed..];
        assert!(["! ", "FAIL", "took over"].iter().all(|it| !output.contains(it)), "{output}");
        assert!(project.client().call("INCRBY b 0").int() >= acknowledged);
        project.assert_filled(100);
    }
}
