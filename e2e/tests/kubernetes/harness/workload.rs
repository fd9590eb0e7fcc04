//! The `workload` client, in a pod.

use std::io::{self, BufRead, BufReader, PipeReader, Read, Write};
use std::process::{Child, Command, Stdio};

use slotwise_e2e::spawn;

use super::{Namespace, until};

/// No scenario disturbs the third zone.
const POD: &str = "
apiVersion: v1
kind: Pod
metadata: {name: client}
spec:
  nodeSelector: {topology.kubernetes.io/zone: zone3}
  terminationGracePeriodSeconds: 1
  securityContext: {runAsNonRoot: true, runAsUser: 65532, seccompProfile: {type: RuntimeDefault}}
  containers:
    - name: client
      image: slotwise-workload:test
      command: [sleep, '86400']
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
";

pub struct Workload {
    exec: Child,
    answers: BufReader<PipeReader>,
}

/// What came of reading the acknowledged writes back.
#[derive(Debug)]
pub struct Findings {
    pub acknowledged: usize,
    pub lost: usize,
    /// Those that were known to have reached a replica.
    pub replicated: usize,
    pub replicated_lost: usize,
    /// The longest that one write took, tries included.
    pub gap_ms: usize,
}

impl Workload {
    pub fn start(namespace: &Namespace) -> Self {
        until("the namespace has its service account", || {
            !namespace.names("serviceaccounts").is_empty()
        });
        namespace.apply(POD).success();
        namespace.kubectl("wait --for=condition=Ready --timeout=80s pod/client");
        Self::run(namespace.command("exec -i client -- workload demo:6379"))
    }

    /// Any program that takes orders as `workload` does.
    pub fn run(mut command: Command) -> Self {
        let (answers, output) = io::pipe().unwrap();
        command.stdin(Stdio::piped()).stdout(output.try_clone().unwrap()).stderr(output);
        Self { exec: spawn(&mut command), answers: BufReader::new(answers) }
    }

    /// The client gives up by itself on a cluster that does not serve, which ends this wait.
    #[track_caller]
    pub fn order(&mut self, order: &str) -> String {
        writeln!(self.exec.stdin.as_ref().unwrap(), "{order}").unwrap();
        let mut complaint = String::new();
        for line in self.answers.by_ref().lines().map_while(Result::ok) {
            match line.strip_prefix("ok ") {
                Some(answer) => return answer.to_owned(),
                None => complaint += &(line + "\n"),
            }
        }
        panic!("the client failed at {order:?}:\n{complaint}");
    }

    #[track_caller]
    pub fn stop(&mut self) -> Findings {
        let answer = self.order("stop");
        let numbers = answer.split([' ', '=']).filter_map(|word| word.parse().ok());
        let [acknowledged, lost, replicated, replicated_lost, gap_ms] =
            Vec::from_iter(numbers).try_into().unwrap();
        Findings { acknowledged, lost, replicated, replicated_lost, gap_ms }
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        // Both fail only if kubectl is gone already. The client goes with its namespace.
        let _ = self.exec.kill();
        let _ = self.exec.wait();
    }
}
