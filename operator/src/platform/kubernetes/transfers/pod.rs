//! The pods that run `slotwise backup`, `restore` and `import`.

use k8s_openapi::api::core::v1::Pod;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use super::resource::Backup;
use crate::model::spec::{Bootstrap, Location, Source, Spec};
use crate::model::status::{MemberState, Role, Status};
use crate::platform::kubernetes::objects::access::{credentials, names};
use crate::platform::kubernetes::objects::{
    APPLIED_ANNOTATION, MANAGED_BY, PORT, confined_container, confined_pod, inherit, short,
};
use crate::platform::kubernetes::resource::RedisCluster;

/// Its value is the cluster's name. The members' label would put these pods behind the members'
/// Services.
pub const TRANSFER_LABEL: &str = "slotwise.dev/transfer-for";
/// The downward API mirrors this annotation into a file in the pod.
pub const CUTOVER_ANNOTATION: &str = "slotwise.dev/cutover";
pub const CONTAINER: &str = "transfer";

const VOLUME_DIR: &str = "/backups";
const SIGNALS_DIR: &str = "/signals";

#[derive(Clone, Copy)]
pub struct Pods<'a> {
    pub cluster: &'a RedisCluster,
    pub spec: &'a Spec,
    pub image: &'a str,
}

/// A command, and what it needs.
#[derive(Default)]
struct PodCommand {
    args: Vec<String>,
    env: Vec<Value>,
    volumes: Vec<Value>,
    mounts: Vec<Value>,
}

impl Pods<'_> {
    pub fn backup(self, backup: &Backup, to: &Location, keep: Option<u16>, status: &Status) -> Pod {
        let mut job = PodCommand::at("backup", to, false);
        job.args.extend(keep.map(|count| format!("--keep={count}")));
        let name = format!("backup-{:.8}", backup.uid().unwrap_or_default());
        self.pod(&name, backup, job, status)
    }

    /// The pod becomes outdated when its command changes, but not on a new image or on the
    /// cut-over.
    pub fn bootstrap(self, bootstrap: &Bootstrap, status: &Status) -> Pod {
        let Bootstrap { backup, source, leave_behind } = bootstrap;
        let restore = backup.as_ref().map(|from| PodCommand::at("restore", from, true));
        let mut job = restore.or(source.as_ref().map(PodCommand::import)).unwrap_or_default();
        job.args.extend(leave_behind.then(|| "--leave-behind".into()));
        let digest = short(&json!([job.args, job.env, job.volumes]));
        let word = if source.as_ref().is_some_and(|it| it.cutover) { "cutover" } else { "wait" };
        let mut pod = self.pod("bootstrap", self.cluster, job, status);
        let annotations = [(APPLIED_ANNOTATION, digest.as_str()), (CUTOVER_ANNOTATION, word)];
        pod.annotations_mut().extend(annotations.map(|(name, it)| (name.into(), it.into())));
        pod
    }

    fn pod(
        self,
        name: &str,
        owner: &impl Resource<DynamicType = ()>,
        job: PodCommand,
        status: &Status,
    ) -> Pod {
        let PodCommand { mut args, mut env, mut volumes, mut mounts } = job;
        let own = credentials(self.cluster, self.spec.asks_for_accounts(), self.spec.tls.is_some());
        env.extend(own.env);
        volumes.extend(own.volumes);
        mounts.extend(own.mounts);
        args.push(format!("--cluster={}", self.seed(status).unwrap_or_default()));
        args.extend(["--json", "--result-file=/dev/termination-log"].map(String::from));
        let container = json!({
            "name": CONTAINER,
            "image": self.image,
            "command": ["slotwise"],
            // The kubelet would take `$(NAME)` for a variable, and the variables hold secrets.
            "args": Vec::from_iter(args.iter().map(|arg| arg.replace('$', "$$"))),
            "env": env,
            "volumeMounts": mounts,
            "resources": {"requests": {"cpu": "100m", "memory": "128Mi"}},
            "securityContext": confined_container(),
        });
        let mut spec = json!({
            "containers": [container],
            "volumes": volumes,
            "restartPolicy": "Never",
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": confined_pod(),
        });
        inherit(self.spec, &mut spec);
        let cluster = self.cluster.name_any();
        let metadata = json!({
            "name": format!("{cluster}-{name}"),
            "labels": {MANAGED_BY.0: MANAGED_BY.1, TRANSFER_LABEL: cluster},
            "ownerReferences": [owner.controller_owner_ref(&())],
        });
        serde_json::from_value(json!({"metadata": metadata, "spec": spec}))
            .expect("the body has a pod's types")
    }

    /// The node from which the command discovers the others. It is given by name, because its IP
    /// address might go to another cluster's pod before the command starts.
    fn seed(self, status: &Status) -> Option<String> {
        let mut ready = status.members().filter(|member| member.state == MemberState::Ready);
        let pod = &ready.find(|member| member.role == Some(Role::Master))?.name;
        Some(format!("{pod}.{}:{PORT}", names(self.cluster).domain))
    }
}

impl PodCommand {
    fn at(command: &str, location: &Location, is_read_only: bool) -> Self {
        let (mut job, path) = (Self::default(), location.join("").path);
        job.args.push(command.into());
        if let Some(s3) = &location.s3 {
            job.args.push(format!("s3://{}/{path}", s3.bucket));
            job.args.extend(s3.endpoint.iter().map(|url| format!("--s3-endpoint={url}")));
            job.args.extend(s3.region.iter().map(|region| format!("--s3-region={region}")));
            let keys = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];
            job.env.extend(keys.map(|key| from_secret(key, &s3.secret_name, key, false)));
            let token = "AWS_SESSION_TOKEN";
            job.env.push(from_secret(token, &s3.secret_name, token, true));
        } else {
            job.args.push(format!("{VOLUME_DIR}/{path}"));
            let claim = json!({"claimName": location.claim_name});
            job.volumes.push(json!({"name": "backups", "persistentVolumeClaim": claim}));
            job.mounts.push(
                json!({"name": "backups", "mountPath": VOLUME_DIR, "readOnly": is_read_only}),
            );
        }
        job
    }

    fn import(Source { address, secret_name, .. }: &Source) -> Self {
        let login = |secret: &String| {
            [
                from_secret("SLOTWISE_SOURCE_USERNAME", secret, "username", true),
                from_secret("SLOTWISE_SOURCE_PASSWORD", secret, "password", false),
            ]
        };
        let field = json!({"fieldPath": format!("metadata.annotations['{CUTOVER_ANNOTATION}']")});
        let file = json!({"path": "cutover", "fieldRef": field});
        Self {
            args: vec![
                "import".into(),
                address.clone(),
                format!("--cutover-file={SIGNALS_DIR}/cutover"),
            ],
            env: secret_name.iter().flat_map(login).collect(),
            volumes: vec![json!({"name": "signals", "downwardAPI": {"items": [file]}})],
            mounts: vec![json!({"name": "signals", "mountPath": SIGNALS_DIR})],
        }
    }
}

fn from_secret(variable: &str, secret: &str, key: &str, is_optional: bool) -> Value {
    let reference = json!({"name": secret, "key": key, "optional": is_optional});
    json!({"name": variable, "valueFrom": {"secretKeyRef": reference}})
}
