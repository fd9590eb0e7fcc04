//! Apply a RedisCluster, get a cluster, scale it, kill a master, delete it.

use crate::harness::{Demo, Namespace, SAMPLE, until, until_eq};

const OURS: &str = "pods,statefulsets,services,configmaps,pdb,pvc -l slotwise.dev/cluster=demo";

#[test]
fn a_cluster_forms_scales_heals_and_leaves_nothing() {
    let namespace = Namespace::shared();
    namespace.kubectl("apply -f cluster.yaml");
    let mut demo = Demo::attach(namespace);
    assert_ready_with(&mut demo, 3);
    demo.client.order("load 100000");

    demo.client.order("write");
    demo.apply(&SAMPLE.replace("masters: 3", "masters: 5")).success();
    assert_ready_with(&mut demo, 5);
    for masters in [2, 3] {
        demo.kubectl(&format!("scale rcl/demo --replicas={masters}"));
        assert_ready_with(&mut demo, masters);
    }

    let (master, replica) = (demo.master(0), demo.replica(0));
    let takeovers = |demo: &Demo| {
        let events = demo.get("events --field-selector reason=Failover", "..message");
        events.matches(&format!("{replica} took over")).count()
    };
    let before = takeovers(&demo);
    demo.kubectl(&format!("delete pod/{master}"));
    until("the replica has taken over", || takeovers(&demo) > before);
    assert_ready_with(&mut demo, 3);
    demo.assert_intact();
    demo.client.order("check 100000");

    demo.kubectl("delete -f cluster.yaml");
    until_eq(|| demo.names(OURS), [""; 0]);
}

#[track_caller]
fn assert_ready_with(demo: &mut Demo, masters: usize) {
    demo.assert_healthy();
    assert_eq!(demo.get("rcl/demo", ".status.masters"), masters.to_string());
    for role in ["master", "replica"] {
        until_eq(|| demo.names(&format!("pods -l slotwise.dev/role={role}")).len(), masters);
    }
    for kind in ["statefulsets", "pdb"] {
        until_eq(|| demo.names(kind).len(), masters);
    }
    demo.kubectl("wait --for=condition=Ready --timeout=80s pods -l slotwise.dev/cluster=demo");
}
