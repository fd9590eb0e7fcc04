//! Writes to the objects of one cluster, each only if it would change something.

use std::sync::Arc;

use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use kube::{Api, Client, ResourceExt};
use serde::Serialize;

use super::Error;
use super::caches::CachedKind;
use super::inventory::owns;
use super::objects::{APPLIED_ANNOTATION, MANAGED_BY};
use super::resource::RedisCluster;

#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub client: &'a Client,
    pub cluster: &'a RedisCluster,
}

impl Writer<'_> {
    pub fn api<K: CachedKind>(self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.cluster.namespace().unwrap_or_default())
    }

    /// Writes the object by server-side apply, and returns the result.
    pub async fn apply<K>(self, mut wanted: K, cached: Option<Arc<K>>) -> Result<Arc<K>, Error>
    where
        K: CachedKind + Serialize,
    {
        let name = wanted.name_any();
        match cached {
            Some(cached) => {
                self.check_owner(&*cached)?;
                if cached.annotations().get(APPLIED_ANNOTATION)
                    == wanted.annotations().get(APPLIED_ANNOTATION)
                {
                    return Ok(cached);
                }
                wanted.meta_mut().resource_version = cached.resource_version();
            }
            // The cache has only objects with our label, and an apply would take over any other.
            None => {
                if let Some(existing) = self.api::<K>().get_opt(&name).await? {
                    self.check_owner(&existing)?;
                    if existing.labels().get(MANAGED_BY.0).is_some_and(|by| by == MANAGED_BY.1) {
                        return Err(Error::Stale);
                    }
                }
            }
        }
        tracing::info!("applying {} {name}", K::kind(&()));
        let params = PatchParams::apply(MANAGED_BY.1).force();
        Ok(Arc::new(self.api().patch(&name, &params, &Patch::Apply(wanted)).await?))
    }

    /// Applies the object if it is wanted, and otherwise deletes it if the cluster owns it.
    pub async fn keep<K: CachedKind + Serialize>(
        self,
        wanted: Option<K>,
        cached: Option<Arc<K>>,
    ) -> Result<(), Error> {
        match (wanted, cached) {
            (Some(wanted), cached) => self.apply(wanted, cached).await.map(drop),
            (None, Some(unwanted)) if owns(self.cluster, &*unwanted) => {
                self.delete(&*unwanted, None).await
            }
            (None, _) => Ok(()),
        }
    }

    /// Deletes the object only if it has not changed since it was read.
    pub async fn delete<K: CachedKind>(
        self,
        seen: &K,
        grace_period_seconds: Option<u32>,
    ) -> Result<(), Error> {
        tracing::info!("deleting {} {}", K::kind(&()), seen.name_any());
        let unchanged =
            Preconditions { uid: seen.uid(), resource_version: seen.resource_version() };
        let params = DeleteParams::background().preconditions(unchanged);
        let params = DeleteParams { grace_period_seconds, ..params };
        ignore_missing(self.api::<K>().delete(&seen.name_any(), &params).await)
    }

    pub fn check_owner<K: CachedKind>(self, object: &K) -> Result<(), Error> {
        if owns(self.cluster, object) {
            return Ok(());
        }
        Err(Error::NotOurs { kind: K::kind(&()).into_owned(), name: object.name_any() })
    }
}

pub fn ignore_missing<T>(outcome: kube::Result<T>) -> Result<(), Error> {
    match outcome {
        Err(kube::Error::Api(status)) if status.is_not_found() => Ok(()),
        outcome => Ok(outcome.map(drop)?),
    }
}
