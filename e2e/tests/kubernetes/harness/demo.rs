//! A RedisCluster named `demo`, with data in it and a client beside it.

use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::thread;

use slotwise_e2e::run;

use super::workload::Workload;
use super::{Findings, Namespace, until, until_eq};

pub const SAMPLE: &str = include_str!("../../../../cluster.yaml");
const KEYS: usize = 2000;
const PODS: &str = "pods -l slotwise.dev/cluster=demo";
/// A server that is process 1 of its container cannot be killed from within it.
const KILLABLE: &str = "spec: {podTemplate: {spec: {shareProcessNamespace: true}}}";

pub struct Demo {
    pub client: Workload,
    namespace: Namespace,
}

impl Deref for Demo {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Demo {
    /// `spec` is YAML on one line. Returns with the cluster ready, filled and being written to.
    #[track_caller]
    pub fn start(namespace: Namespace, spec: &str) -> Self {
        let mut demo = Self::create(namespace, spec);
        demo.fill();
        demo
    }

    #[track_caller]
    pub fn create(namespace: Namespace, spec: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("{}spec: {{{spec}}}", SAMPLE.split("spec:").next().unwrap()))
            .unwrap();
        let mut merge = namespace.command("patch --local --type merge -o yaml -p");
        namespace.apply(&run(merge.arg(KILLABLE).arg("-f").arg(file.path())).success()).success();
        Self::attach(namespace)
    }

    pub fn attach(namespace: Namespace) -> Self {
        Self { client: Workload::start(&namespace), namespace }
    }

    #[track_caller]
    pub fn fill(&mut self) {
        self.assert_healthy();
        self.client.order(&format!("load {KEYS}"));
        self.client.order("write");
    }

    /// Merges fields into the spec.
    #[track_caller]
    pub fn edit(&self, fields: &str) {
        self.patch("rcl/demo", &format!("spec: {{{fields}}}")).success();
    }

    /// Waits until the status says Ready of the present spec, and the nodes themselves bear it out.
    #[track_caller]
    pub fn assert_healthy(&mut self) {
        self.wait_until_ready();
        let summary = self.get("rcl/demo", ".status.conditions[0].message");
        let counts = Vec::from_iter(summary.split(' ').filter(|word| word.parse::<u16>().is_ok()));
        match counts[..] {
            [masters, replicas] if summary.contains(" and ") && summary.contains("master") => {
                assert_eq!(masters, self.get("rcl/demo", ".spec.masters"));
                self.client.order(&format!("healthy {masters} {replicas}"));
                self.wait_until_ready();
            }
            // It was the Ready from before a fault.
            _ => self.assert_healthy(),
        }
    }

    /// After planned work: every acknowledged write reads back.
    #[track_caller]
    pub fn assert_intact(&mut self) -> Findings {
        let findings = self.read_back();
        assert!(findings.acknowledged > 0 && findings.lost == 0, "{findings:?}");
        findings
    }

    /// After a crash: every write that had reached a replica does.
    #[track_caller]
    pub fn assert_replicated_intact(&mut self) -> Findings {
        let findings = self.read_back();
        assert!(findings.replicated > 0 && findings.replicated_lost == 0, "{findings:?}");
        findings
    }

    /// Waits for the Ready condition to give this reason, and returns its message.
    #[track_caller]
    pub fn expect(&self, reason: &str) -> String {
        self.expect_condition("Ready", reason)
    }

    #[track_caller]
    pub fn expect_condition(&self, kind: &str, reason: &str) -> String {
        let field = |name| format!(r#".status.conditions[?(@.type=="{kind}")].{name}"#);
        let (both, mut message) = (format!("{}}}|{{{}", field("reason"), field("message")), None);
        let probe = || {
            let seen = self.get("rcl/demo", &both);
            let (found, text) = seen.split_once('|').unwrap();
            message = Some(text.to_owned());
            found.to_owned()
        };
        until_eq(probe, reason);
        message.unwrap()
    }

    /// The pods that have `role` in the shard.
    pub fn with_role(&self, role: &str, shard: usize) -> Vec<String> {
        self.names(&format!("{PODS},slotwise.dev/role={role},slotwise.dev/shard={shard}"))
    }

    #[track_caller]
    pub fn master(&self, shard: usize) -> String {
        self.one_with_role("master", shard)
    }

    #[track_caller]
    pub fn replica(&self, shard: usize) -> String {
        self.one_with_role("replica", shard)
    }

    /// One field of each pod, in the order of their names.
    pub fn of_pods(&self, field: &str) -> Vec<String> {
        self.get(PODS, &format!(".items[*]{field}")).split_whitespace().map(String::from).collect()
    }

    pub fn uids(&self) -> Vec<String> {
        self.of_pods(".metadata.uid")
    }

    pub fn masters_hosts(&self) -> Vec<String> {
        let hosts = self.get("rcl/demo", r#".status.shards[*].members[?(@.role=="master")].host"#);
        hosts.split_whitespace().map(String::from).collect()
    }

    #[track_caller]
    pub fn call(&mut self, pod: &str, command: &str) -> String {
        let ip: IpAddr = self.get(&format!("pod/{pod}"), ".status.podIP").parse().unwrap();
        self.call_at(SocketAddr::new(ip, 6379), command)
    }

    #[track_caller]
    pub fn call_at(&mut self, address: SocketAddr, command: &str) -> String {
        self.client.order(&format!("call {address} {command}"))
    }

    #[track_caller]
    pub fn node_id(&mut self, pod: &str) -> String {
        self.call(pod, "CLUSTER MYID").trim_matches('"').to_owned()
    }

    /// Kills the server, and returns once its container has been started again.
    pub fn crash(&self, pod: &str) {
        let restarts = || self.get(&format!("pod/{pod}"), "..restartCount");
        let before = restarts();
        self.signal(pod, "KILL");
        until("the container is restarted", || restarts() != before);
    }

    /// Ends the pods with no chance to hand over or save, and returns once the status knows.
    pub fn destroy(&self, pods: &[&str]) {
        let addresses = pods.iter().map(|pod| self.get(&format!("pod/{pod}"), ".status.podIP"));
        let addresses = Vec::from_iter(addresses);
        thread::scope(|scope| {
            for pod in pods {
                let namespace = &self.namespace;
                scope.spawn(move || assert!(namespace.signal(pod, "STOP"), "{pod} does not run"));
            }
        });
        self.kubectl(&format!("delete pods {} --force --grace-period=0", pods.join(" ")));
        until("the status has other addresses", || {
            let listed = self.get("rcl/demo", "..address");
            let mut listed = listed.split_whitespace().map(|it| it.parse::<SocketAddr>().unwrap());
            listed.all(|address| !addresses.contains(&address.ip().to_string()))
        });
    }

    /// Lets pods start whose template has a scheduling gate.
    pub fn release(&self, pod: &str) {
        let gates = || self.get(&format!("pod/{pod}"), ".spec.schedulingGates");
        until("the pod waits at its gate", || !gates().is_empty());
        self.patch(&format!("pod/{pod}"), "spec: {schedulingGates: null}").success();
    }

    #[track_caller]
    fn one_with_role(&self, role: &str, shard: usize) -> String {
        let mut pods = Vec::new();
        until("a pod has the role", || {
            pods = self.with_role(role, shard);
            pods.len() == 1
        });
        pods.remove(0)
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        // This may take longer than the harness lets a program run, so it has its own limit.
        let mut wait = self.command("wait --for=condition=Ready --timeout=5m rcl/demo");
        assert!(wait.output().unwrap().status.success(), "the cluster did not become ready");
    }

    #[track_caller]
    fn read_back(&mut self) -> Findings {
        self.assert_healthy();
        self.client.order("write");
        let findings = self.client.stop();
        println!("{}: {findings:?}", self.name);
        self.client.order(&format!("check {KEYS}"));
        self.client.order("write");
        findings
    }
}
