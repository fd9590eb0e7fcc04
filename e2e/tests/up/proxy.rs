//! `spec.proxy`, under clients that know nothing of clusters.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use slotwise_e2e::{Engine, eventually, installed, run};

use crate::project::{PROXY, Project, manifest};

fn with_proxy(masters: usize, replicas: usize) -> String {
    manifest(masters, replicas) + "  proxy: {}\n"
}

#[test]
fn redis_py_and_redis_benchmark_see_no_error_during_a_scale_out_and_a_failover() {
    let mut project = Project::new(Engine::Node, with_proxy(2, 1));
    project.start();
    project.expect_ready(2, 1);
    let (port, mut client) = (project.port(PROXY).to_string(), project.node(PROXY));

    let dir = installed("clients/python");
    let mut python = Command::new(dir.join("venv/bin/python"));
    python.arg(dir.join("plain.py")).arg(&port);
    let python = thread::spawn(move || run(&mut python).success());
    // It exits with an error at the first reply that is one.
    let mut benchmark = Command::new("redis-benchmark");
    benchmark
        .args(["-p", &port])
        .args("-q -c 4 -P 8 -n 2000 -r 5000 -t set,get,incr,lpush,hset,mset".split(' '));
    let mut told = project.node(PROXY);
    let benchmark = thread::spawn(move || {
        while told.call("EXISTS stop") == 0 {
            let report = run(&mut benchmark).success();
            assert!(
                report.contains("MSET") && !report.contains("rror") && !report.contains("WARNING"),
                "{report}"
            );
        }
    });
    let mut goes_on = || {
        let mut turns = || client.call("INCRBY turns 0").int();
        let before = turns();
        eventually("the load goes on", || python.is_finished() || turns() > before + 1);
    };

    goes_on();
    project.edit(with_proxy(3, 1));
    project.expect_ready(3, 1);
    goes_on();
    project.slotwise("failover --shard 0").success();
    goes_on();
    project.node(PROXY).ok("SET stop 1");
    python.join().unwrap();
    benchmark.join().unwrap();
}

#[test]
fn it_comes_and_goes_with_the_spec_and_a_port_in_use_is_named() {
    let mut project = Project::ready(Engine::Node, 1, 0);
    let address = (Ipv4Addr::LOCALHOST, project.port(PROXY));
    let squatter = TcpListener::bind(address).unwrap();
    project.edit(with_proxy(1, 0));
    project.expect("choose another --proxy-port (the cluster stays as it is)");
    drop(squatter);
    eventually("the port is free", || TcpStream::connect(address).is_err());
    project.edit(with_proxy(1, 0) + "# again\n");
    project.expect("changed: proxy");
    assert_eq!(project.node(PROXY).call("MSET a 1 b 2"), "OK");
    project.edit(manifest(1, 0));
    eventually("it is gone", || TcpStream::connect(address).is_err());
}
