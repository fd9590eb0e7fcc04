//! One of the test cluster's nodes, which is put back as it was when the scenario ends.

use super::{kubectl, until_eq, verb};

pub struct Host {
    pub name: String,
    number: u8,
    /// The verb that would bring it back.
    cure: Option<&'static str>,
}

impl Host {
    /// Node 1 or 2. Node 3 has the clients.
    pub fn number(number: u8) -> Self {
        let zone = format!("topology.kubernetes.io/zone=zone{number}");
        let name = kubectl(&format!("get nodes -l {zone} -o jsonpath={{.items[0].metadata.name}}"));
        Self { name, number, cure: None }
    }

    pub fn kill(&mut self) {
        self.cure = Some("start");
        verb(&format!("kill {}", self.number));
    }

    pub fn cut(&mut self) {
        self.cure = Some("heal");
        verb(&format!("cut {}", self.number));
    }

    /// Ends when the clusters' pods are off it.
    pub fn drain(&self) {
        let ours = "--pod-selector slotwise.dev/cluster --delete-emptydir-data";
        kubectl(&format!("drain {} {ours}", self.name));
    }

    pub fn restore(&mut self) {
        if let Some(cure) = self.cure.take() {
            verb(&format!("{cure} {}", self.number));
        }
        let ready = r#"jsonpath={.status.conditions[?(@.type=="Ready")].status}"#;
        until_eq(
            || kubectl(&format!("get node/{} --ignore-not-found -o {ready}", self.name)),
            "True",
        );
        let clear = r#"{"spec":{"taints":null,"unschedulable":null}}"#;
        kubectl(&format!("patch node/{} --type merge -p {clear}", self.name));
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.restore();
    }
}
