//! Changes of `masters` that do not come from a person, or cannot be carried out.

use crate::harness::{Demo, Namespace, until_eq};

const AUTOSCALER: &str = "
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {name: demo}
spec:
  scaleTargetRef: {apiVersion: slotwise.dev/v1, kind: RedisCluster, name: demo}
  minReplicas: 2
  maxReplicas: 3
";

#[test]
fn an_autoscaler_drives_the_masters() {
    let mut demo = Demo::start(Namespace::shared(), "masters: 1");
    demo.apply(AUTOSCALER).success();
    until_eq(|| demo.get("rcl/demo", ".spec.masters"), "2");
    demo.assert_intact();
    let selector = demo.get("rcl/demo --subresource scale", ".status.selector");
    assert_eq!(demo.names(&format!("pods -l {selector}")), [demo.master(0), demo.master(1)]);
}

#[test]
fn a_scale_in_that_does_not_fit_is_refused_before_a_slot_moves() {
    let mut demo = Demo::start(Namespace::shared(), "masters: 2, replicasPerMaster: 0");
    demo.call("demo-1-0", "SETRANGE big{a} 40000000 x");
    demo.call("demo-0-0", "SETRANGE big{b} 40000000 x");
    demo.edit("masters: 1, config: {maxmemory: 70mb}");
    let message = demo.expect("NoRoom");
    assert!(message.starts_with("the data does not fit in 1 master: demo-0-0"), "{message}");
    assert_eq!(demo.get("rcl/demo", "..slotCount"), "8192 8192");
    demo.edit("config: {maxmemory: 200mb}");
    demo.assert_intact();
}

#[test]
fn a_step_that_keeps_failing_is_reported_in_the_servers_words_and_holds_up_no_other_cluster() {
    let mut demo = Demo::start(Namespace::shared(), "masters: 1, replicasPerMaster: 0");
    demo.call("demo-0-0", "ACL SETUSER default -cluster|migrateslots");
    demo.edit("masters: 2");
    let message = demo.expect("ActionFailed");
    assert!(message.starts_with("demo-0-0 could not move slots: NOPERM"), "{message}");
    Demo::start(demo.beside(), "masters: 2, replicasPerMaster: 0").assert_intact();
    demo.call("demo-0-0", "ACL SETUSER default +@all");
    demo.assert_intact();
}
