//! A `RedisCluster` as the API server holds it.

use std::borrow::Cow;

use k8s_openapi::NamespaceResourceScope;
use kube::Resource;
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::Value;

use crate::model::record::Record;
use crate::model::spec::{self, Invalid, Spec};
use crate::model::status::Status;

pub const PLURAL: &str = "redisclusters";

/// The spec and status stay untyped until they are needed: one resource that failed to parse would
/// fail the whole watch, and stop every other cluster with it.
#[derive(Clone, Debug, Deserialize)]
pub struct RedisCluster {
    pub metadata: ObjectMeta,
    #[serde(default)]
    spec: Value,
    #[serde(default)]
    status: Value,
}

impl RedisCluster {
    pub fn spec(&self) -> Result<Spec, Invalid> {
        Spec::from_json(&self.spec)
    }

    /// A cluster whose spec is invalid has a record too, so that the commands can show what is
    /// wrong.
    pub fn record(&self) -> Result<Record, Invalid> {
        let ObjectMeta { name, namespace, generation, .. } = self.metadata.clone();
        let (spec, status) = (Spec::unchecked(&self.spec)?, self.status());
        Ok(Record { name: name.unwrap_or_default(), namespace, spec, status, generation })
    }

    /// `paused` is honoured even if the rest of the spec is invalid.
    pub fn is_paused(&self) -> bool {
        self.spec["paused"] == true
    }

    pub fn is_bootstrapping(&self) -> bool {
        self.spec["bootstrap"].is_object() && self.status["bootstrap"]["state"] != "Done"
    }

    /// If the status cannot be parsed, as when another version wrote it, `formed` is still kept.
    pub fn status(&self) -> Status {
        Status::deserialize(&self.status).unwrap_or_else(|_| Status {
            formed: self.status["formed"] == true,
            ..Status::default()
        })
    }
}

impl Resource for RedisCluster {
    type DynamicType = ();
    type Scope = NamespaceResourceScope;

    fn kind(_: &()) -> Cow<'_, str> {
        spec::KIND.into()
    }

    fn group(_: &()) -> Cow<'_, str> {
        spec::GROUP.into()
    }

    fn version(_: &()) -> Cow<'_, str> {
        spec::VERSION.into()
    }

    fn plural(_: &()) -> Cow<'_, str> {
        PLURAL.into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}

#[cfg(test)]
pub fn sample(spec: Value) -> RedisCluster {
    let metadata =
        serde_json::json!({"name": "demo", "namespace": "shop", "uid": "u1", "generation": 7});
    serde_json::from_value(serde_json::json!({"metadata": metadata, "spec": spec})).unwrap()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_the_api_server_cannot_check_is_refused_here() {
        let error = |spec| sample(spec).spec().unwrap_err().to_string();
        assert!(
            error(json!({"masters": 1, "config": {"a b": 1}})).starts_with("spec.config.a b: ")
        );
        assert!(error(json!({"masters": 1, "newer": 1})).starts_with("spec.newer: unknown field"));
    }

    #[test]
    fn a_cluster_with_an_invalid_spec_can_still_be_looked_at() {
        let cluster = sample(json!({"masters": 3, "config": {"a b": 1}}));
        assert_eq!(cluster.record().unwrap().spec.masters, 3);
    }

    #[test]
    fn a_status_from_another_version_still_says_whether_the_cluster_has_formed() {
        let mut cluster = sample(json!({"masters": 1}));
        assert!(!cluster.status().formed);
        cluster.status = json!({"formed": true, "phase": "Newer"});
        assert!(cluster.status().formed);
    }
}
