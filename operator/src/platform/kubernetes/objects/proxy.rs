//! The proxy's Deployment and Service.

use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::Service;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::access::{
    AUTHORITIES, CERTIFICATE, CredentialMounts, KEY, TLS_VOLUME, credentials, names, path,
};
use super::pod::{HOST_LABEL, amounts};
use super::{ObjectBuilder, PORT, confined_container, confined_pod, inherit};
use crate::model::spec::{Proxy, Settings};
use crate::platform::kubernetes::resource::RedisCluster;

/// Its value is the cluster's name. The members' label would put these pods behind the members'
/// Services.
const PROXY_LABEL: &str = "slotwise.dev/proxy-for";
const SHOWN_VOLUME: &str = "slotwise-proxy-tls";
/// Time for the Service to stop sending new clients to a terminating pod.
const LINGER_SECONDS: u32 = 5;

pub fn proxy_name(cluster: &RedisCluster) -> String {
    format!("{}-proxy", cluster.name_any())
}

impl ObjectBuilder<'_> {
    pub fn proxy_service(&self, Proxy { service, .. }: &Proxy) -> Service {
        let mut spec = json!({
            "type": service.kind,
            "selector": {PROXY_LABEL: self.name()},
            "ports": [{"name": "redis", "port": PORT, "targetPort": "redis"}],
        });
        if !service.load_balancer_source_ranges.is_empty() {
            spec["loadBalancerSourceRanges"] = json!(service.load_balancer_source_ranges);
        }
        let body = json!({"metadata": {"annotations": service.annotations}, "spec": spec});
        self.object(&proxy_name(self.cluster), None, body)
    }

    pub fn proxy_deployment(&self, proxy: &Proxy, image: &str) -> Deployment {
        let selector = json!({"matchLabels": {PROXY_LABEL: self.name()}});
        let labels = json!({PROXY_LABEL: self.name(), "app.kubernetes.io/name": "slotwise-proxy"});
        let mut pod = self.proxy_pod(proxy, image);
        pod["topologySpreadConstraints"] = json!([{
            "labelSelector": selector,
            "topologyKey": HOST_LABEL,
            "maxSkew": 1,
            "whenUnsatisfiable": "ScheduleAnyway",
        }]);
        let spec = json!({
            "replicas": proxy.replicas,
            "selector": selector,
            "strategy": {"rollingUpdate": {"maxUnavailable": 0}},
            "template": {"metadata": {"labels": labels}, "spec": pod},
        });
        self.object(&proxy_name(self.cluster), None, json!({"spec": spec}))
    }

    fn proxy_pod(&self, proxy: &Proxy, image: &str) -> Value {
        let (domain, has_tls) = (names(self.cluster).domain, self.spec.tls.is_some());
        let CredentialMounts { mut env, mut volumes, mut mounts } =
            credentials(self.cluster, self.has_accounts, has_tls);
        env.push(
            json!({"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}),
        );
        let mut args = vec!["proxy".into(), format!("--cluster={domain}:{PORT}")];
        // `kubectl port-forward` connects to the loopback address.
        args.extend(["--bind=$(POD_IP)".into(), "--bind=127.0.0.1".into()]);
        // The nodes' certificate has to cover only the names under that domain, and not the domain
        // itself.
        args.extend(has_tls.then(|| format!("--tls-server-name=any.{domain}")));
        if let Some(secret) = &proxy.tls_secret_name {
            volumes.push(json!({"name": SHOWN_VOLUME, "secret": {"secretName": secret}}));
            mounts.push(json!({"name": SHOWN_VOLUME, "mountPath": path(SHOWN_VOLUME, ""), "readOnly": true}));
        }
        if let Some(volume) =
            proxy.tls_secret_name.as_ref().map(|_| SHOWN_VOLUME).or(has_tls.then_some(TLS_VOLUME))
        {
            args.push(format!("--tls-cert-file={}", path(volume, CERTIFICATE)));
            args.push(format!("--tls-key-file={}", path(volume, KEY)));
        }
        // The nodes see only the proxy's certificate, so the proxy must verify the clients'
        // certificates for them.
        let settings = Settings::new(self.spec, None);
        if has_tls
            && settings.get("tls-auth-clients").is_some_and(|it| it.eq_ignore_ascii_case("yes"))
        {
            args.push(format!("--tls-ca-cert-file={}", path(TLS_VOLUME, AUTHORITIES)));
        }
        let resources = &proxy.resources;
        // The rest is for its connections, and for the copy that is made of a reply on its way out.
        let limit = resources.memory_limit();
        args.extend(
            limit.map(|it| format!("--total-buffer-limit={}", (it / 3).div_ceil(1 << 20).max(1))),
        );
        let mut pod = json!({
            "containers": [{
                "name": "proxy",
                "image": image,
                "command": ["slotwise"],
                "args": args,
                "env": env,
                "ports": [{"name": "redis", "containerPort": PORT}],
                "resources": {"requests": amounts(&resources.requests), "limits": amounts(&resources.limits)},
                "volumeMounts": mounts,
                "readinessProbe": {"tcpSocket": {"port": "redis"}, "periodSeconds": 2},
                "lifecycle": {"preStop": {"sleep": {"seconds": LINGER_SECONDS}}},
                "securityContext": confined_container(),
            }],
            "volumes": volumes,
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": confined_pod(),
        });
        inherit(self.spec, &mut pod);
        pod
    }
}
