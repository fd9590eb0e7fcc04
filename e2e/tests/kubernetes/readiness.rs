//! What Kubernetes is told about a pod: whether it is ready, alive, and may be evicted.

use slotwise_e2e::{Output, run};

use crate::harness::{Demo, Namespace, until, until_eq};

fn evict(demo: &Demo, pod: &str) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    let eviction =
        format!(r#"{{"apiVersion":"policy/v1","kind":"Eviction","metadata":{{"name":"{pod}"}}}}"#);
    std::fs::write(&file, eviction).unwrap();
    let path = format!("/api/v1/namespaces/{}/pods/{pod}/eviction", demo.name);
    run(demo.command(&format!("create --raw {path} -f")).arg(file.path()))
}

fn condition(demo: &Demo, pod: &str, kind: &str) -> String {
    demo.get(&format!("pod/{pod}"), &format!(r#".status.conditions[?(@.type=="{kind}")].status"#))
}

#[test]
fn a_replica_that_is_not_synced_is_not_ready_and_its_master_cannot_be_evicted() {
    let mut demo = Demo::start(Namespace::shared(), "masters: 1");
    let (master, replica) = (demo.master(0), demo.replica(0));
    demo.call(&master, "ACL SETUSER default -psync -sync");
    demo.call(&master, "CLIENT KILL TYPE replica");
    until_eq(|| demo.get("pdb/demo-0", ".status.disruptionsAllowed"), "0");
    let conditions = ["ContainersReady", "Ready"].map(|kind| condition(&demo, &replica, kind));
    assert_eq!(conditions, ["True", "False"]);
    assert!(evict(&demo, &master).failure().contains("disruption budget"));

    demo.call(&master, "ACL SETUSER default +@all");
    until_eq(|| demo.get("pdb/demo-0", ".status.disruptionsAllowed"), "1");
    evict(&demo, &master).success();
    until_eq(|| demo.with_role("replica", 0), [master]);
    demo.assert_intact();
}

#[test]
fn a_node_that_loads_for_longer_than_its_liveness_probe_allows_is_not_killed() {
    let probe =
        "{name: node, livenessProbe: {periodSeconds: 1, timeoutSeconds: 5, failureThreshold: 2}}";
    let config = "{key-load-delay: 6000, loading-process-events-interval-bytes: 1024}";
    let spec = format!(
        "masters: 1, engine: redis, config: {config}, podTemplate: {{spec: {{containers: [{probe}]}}}}"
    );
    let mut demo = Demo::start(Namespace::shared(), &spec);
    demo.client.stop();
    let replica = demo.replica(0);
    demo.destroy(&[&replica]);
    until("the new replica loads", || {
        let conditions = ["ContainersReady", "Ready"].map(|kind| condition(&demo, &replica, kind));
        conditions == ["True", "False"] && demo.call(&replica, "DBSIZE").contains("LOADING")
    });
    demo.client.order("write");
    demo.assert_intact();
    assert_eq!(demo.of_pods("..restartCount"), ["0"; 2]);
}
