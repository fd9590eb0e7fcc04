//! Pod addresses: swapped, and of IPv6.

use crate::harness::{Demo, Namespace, until, verb};

#[test]
fn all_pods_return_on_each_others_addresses() {
    for engine in ["slotwise", "redis"] {
        let namespace = Namespace::alone();
        until("the pods of other scenarios are gone", || {
            namespace.names("pods -A -l slotwise.dev/cluster").is_empty()
                && namespace.names("pods -A --field-selector metadata.name=client").is_empty()
        });
        let gated = "podTemplate: {spec: {schedulingGates: [{name: test}]}}";
        let spec = format!("masters: 3, engine: {engine}, storage: {{size: 100Mi}}, {gated}");
        verb("rewind");
        let mut demo = Demo::create(namespace, &spec);
        let mut pods = ["demo-0-0", "demo-0-1", "demo-1-0", "demo-1-1", "demo-2-0", "demo-2-1"];
        pods.iter().for_each(|pod| demo.release(pod));
        demo.fill();

        // The first time takes the lowest addresses, and the second takes them in reverse.
        let mut addresses = Vec::new();
        for _ in 0..2 {
            demo.kubectl("delete pods -l slotwise.dev/cluster=demo");
            verb("rewind");
            for pod in pods {
                demo.release(pod);
                until("it has an address", || {
                    !demo.get(&format!("pod/{pod}"), ".status.podIP").is_empty()
                });
            }
            demo.assert_intact();
            addresses.push(demo.of_pods(".status.podIP"));
            pods.reverse();
        }
        let is_anothers =
            |(before, after): (&String, &String)| before != after && addresses[0].contains(after);
        assert!(addresses[0].iter().zip(&addresses[1]).any(is_anothers), "{addresses:?}");
    }
}

/// `make e2e` runs this on a cluster of its own.
#[test]
fn on_ipv6_and_under_another_domain_a_cluster_scales_heals_and_is_updated() {
    let mut demo = Demo::start(Namespace::shared(), "masters: 2");
    assert!(demo.of_pods(".status.podIP").iter().all(|address| address.contains(':')));
    assert!(!demo.kubectl("exec client -- cat /etc/resolv.conf").contains("cluster.local"));
    demo.edit("masters: 3");
    demo.assert_intact();
    demo.destroy(&[&demo.master(0)]);
    demo.assert_replicated_intact();
    demo.edit("masters: 2, engine: redis");
    demo.assert_intact();
}
