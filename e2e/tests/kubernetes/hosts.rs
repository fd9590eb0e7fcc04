//! Hosts that die or are cut off.

use crate::harness::{Demo, Host, Namespace, kubectl, until, until_eq};

/// Kubernetes deletes the pods of an unreachable host at once, and not after five minutes.
const IMPATIENT: &str = "podTemplate: {spec: {tolerations: \
    [{key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 0}]}}";

#[test]
fn a_host_dies_and_its_terminating_pods_are_made_anew_elsewhere() {
    let first = Demo::start(Namespace::alone(), &format!("masters: 3, {IMPATIENT}"));
    let stored =
        Demo::start(first.beside(), &format!("masters: 3, storage: {{size: 100Mi}}, {IMPATIENT}"));
    let (mut demos, mut host) = ([stored, first], Host::number(2));
    host.kill();
    for demo in &mut demos {
        until("pods are terminating", || !demo.of_pods(".metadata.deletionTimestamp").is_empty());
        demo.client.order("write");
        demo.edit("recovery: {hostTimeoutSeconds: 1}");
    }
    for demo in &mut demos {
        demo.assert_replicated_intact();
        assert!(!demo.of_pods(".spec.nodeName").contains(&host.name));
    }
}

#[test]
fn a_host_is_cut_off_and_its_members_rejoin_when_that_heals() {
    let (mut demo, mut host) = (Demo::start(Namespace::alone(), "masters: 3"), Host::number(2));
    let pods = demo.uids();
    assert!(demo.masters_hosts().contains(&host.name));
    host.cut();
    until("a replica has taken over", || {
        let hosts = demo.masters_hosts();
        hosts.len() == 3 && !hosts.contains(&host.name)
    });
    assert!(!demo.names("events --field-selector reason=MemberFailed").is_empty());
    demo.client.order("write");
    host.restore();
    demo.assert_replicated_intact();
    assert_eq!(demo.uids(), pods);
}

#[test]
fn an_only_master_on_a_dead_host_is_replaced_once_the_platform_confirms() {
    let (mut demo, mut host) = (Demo::start(Namespace::alone(), "masters: 1"), None);
    // Either member may be on the host that has the client.
    for pod in [demo.master(0), demo.replica(0)] {
        let name = demo.get(&format!("pod/{pod}"), ".spec.nodeName");
        host = [1, 2].map(Host::number).into_iter().find(|host| host.name == name);
        if host.is_some() {
            demo.call(&pod, "CLUSTER FAILOVER");
            until_eq(|| demo.with_role("master", 0), [pod]);
            break;
        }
    }
    let mut host = host.unwrap();
    demo.assert_intact();
    host.kill();
    assert!(demo.expect("HostUnreachable").contains(&host.name));
    assert_eq!(demo.masters_hosts(), [""; 0]);
    kubectl(&format!("taint node {} node.kubernetes.io/out-of-service=off:NoExecute", host.name));
    demo.assert_replicated_intact();
}

#[test]
fn a_shard_whose_only_volume_was_on_a_host_that_is_removed_is_reported_as_lost() {
    let spec = "masters: 3, replicasPerMaster: 0, storage: {size: 100Mi}";
    let (mut demo, mut host) = (Demo::start(Namespace::alone(), spec), Host::number(2));
    demo.client.stop();
    let shard = demo.masters_hosts().iter().position(|name| *name == host.name).unwrap();
    let slots = demo.get("rcl/demo", &format!(".status.shards[{shard}].slots"));
    host.kill();
    kubectl(&format!("delete node {}", host.name));
    // Kubernetes does this by itself, a minute later.
    kubectl(&format!("delete pods -A --field-selector spec.nodeName={} --force", host.name));
    assert!(demo.expect("SlotsLost").contains(&slots));
    demo.edit("recovery: {lostSlots: StartEmpty, hostTimeoutSeconds: 1}");
    demo.assert_healthy();
    demo.client.order("write");
}
