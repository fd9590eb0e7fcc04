//! Counts the operator's requests by kind, using the API server's own flow control metrics.

use super::{Namespace, kubectl};

pub struct Meter;

impl Meter {
    pub fn install(namespace: &Namespace) -> Self {
        let account = "{kind: ServiceAccount, serviceAccount: {namespace: slotwise-system, name: slotwise-operator}}";
        let kinds = [
            ("lease", "['*']", "[leases]"),
            ("read", "[get, list, watch]", "['*']"),
            ("write", "['*']", "['*']"),
        ];
        for (rank, (name, verbs, resources)) in (500..).zip(kinds) {
            let rule = format!(
                "{{verbs: {verbs}, resources: {resources}, apiGroups: ['*'], namespaces: ['*'], clusterScope: true}}"
            );
            let manifest = format!(
                "apiVersion: flowcontrol.apiserver.k8s.io/v1\nkind: FlowSchema\nmetadata: {{name: operator-{name}}}\n\
                 spec: {{matchingPrecedence: {rank}, priorityLevelConfiguration: {{name: workload-high}}, \
                 rules: [{{subjects: [{account}], resourceRules: [{rule}]}}]}}"
            );
            namespace.apply(&manifest).success();
        }
        Self
    }

    /// The requests about the lease, other reads, and other writes so far.
    pub fn read(&self) -> [u64; 3] {
        let metrics = kubectl("get --raw /metrics");
        ["lease", "read", "write"].map(|name| {
            let start = format!(
                r#"apiserver_flowcontrol_dispatched_requests_total{{flow_schema="operator-{name}""#
            );
            let line = metrics.lines().find(|line| line.starts_with(&start));
            line.map_or(0, |line| line.rsplit(' ').next().unwrap().parse().unwrap())
        })
    }
}
