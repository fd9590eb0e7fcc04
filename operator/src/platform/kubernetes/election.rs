//! Leader election on a Lease, so that of several operators only one acts.
//!
//! No clock is compared with another. A standby takes the lease once it has *itself* seen it
//! unchanged for the lease's duration. A leader that cannot renew exits well before then.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Error;

const DURATION_SECONDS: u8 = 15;
/// Counted from the start of the last renewal that succeeded.
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);
const INTERVAL: Duration = Duration::from_secs(3);

pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    /// The lease as last read or written, and when it last changed.
    seen: Option<(Lease, Instant)>,
}

impl Election {
    /// The lease is in the client's default namespace, which in a pod is the pod's.
    pub fn new(client: Client, name: String) -> Self {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        // A restarted container has the same name, and is another candidate.
        let identity = format!("{host}_{:x}", Timestamp::now().as_microsecond());
        Self { api: Api::default_namespaced(client), name, identity, seen: None }
    }

    /// Returns once this operator leads, with the time from which its term counts.
    pub async fn win(&mut self) -> Instant {
        loop {
            if let Some(start) = self.try_in_time().await {
                return start;
            }
            sleep(INTERVAL).await;
        }
    }

    /// Returns once this operator can no longer be sure that it leads.
    pub async fn hold(&mut self, mut start: Instant) -> Error {
        loop {
            let renewal = async {
                sleep_until(start + INTERVAL).await;
                self.win().await
            };
            tokio::select! {
                biased;
                () = sleep_until(start + GIVE_UP_AFTER) => return Error::Deposed,
                renewed = renewal => start = renewed,
            }
        }
    }

    /// Lets a standby take over without waiting.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.api.get(&self.name).await?;
            if holder(&lease) == Some(&self.identity) {
                lease.spec.get_or_insert_default().holder_identity = None;
                self.api.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(INTERVAL, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot give up the lease; it expires in {DURATION_SECONDS} s");
        }
    }

    async fn try_in_time(&mut self) -> Option<Instant> {
        let start = Instant::now();
        let problem = match timeout(INTERVAL, self.try_to_lead()).await {
            Ok(Ok(leads)) => return leads.then_some(start),
            Ok(Err(error)) => Error::from(error).to_string(),
            Err(_) => "the API server does not answer".into(),
        };
        tracing::warn!("cannot take or renew the lease {}: {problem}", self.name);
        // The write may have been applied despite the error.
        self.seen = None;
        None
    }

    /// Every write carries the version that was read, so of two candidates one fails.
    async fn try_to_lead(&mut self) -> kube::Result<bool> {
        let ours = self.seen.as_ref().filter(|(lease, _)| holder(lease) == Some(&self.identity));
        let present = match ours {
            Some((lease, _)) => Some(lease.clone()),
            None => self.api.get_opt(&self.name).await?,
        };
        let params = PostParams::default();
        let written = match present {
            Some(lease) if !self.is_free(&lease) => return Ok(false),
            Some(lease) => self.api.replace(&self.name, &params, &self.claim(lease)).await?,
            None => {
                let metadata =
                    ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
                self.api.create(&params, &self.claim(Lease { metadata, spec: None })).await?
            }
        };
        self.seen = Some((written, Instant::now()));
        Ok(true)
    }

    fn is_free(&mut self, lease: &Lease) -> bool {
        self.seen.take_if(|(seen, _)| seen.spec != lease.spec);
        let (_, since) = self.seen.get_or_insert_with(|| (lease.clone(), Instant::now()));
        holder(lease).is_none_or(|holder| *holder == self.identity)
            || since.elapsed().as_secs() >= DURATION_SECONDS.into()
    }

    fn claim(&self, lease: Lease) -> Lease {
        let spec = LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(DURATION_SECONDS.into()),
            renew_time: Some(MicroTime(Timestamp::now())),
            ..LeaseSpec::default()
        };
        Lease { spec: Some(spec), ..lease }
    }
}

fn holder(lease: &Lease) -> Option<&String> {
    lease.spec.as_ref()?.holder_identity.as_ref().filter(|holder| !holder.is_empty())
}
