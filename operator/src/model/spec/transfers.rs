//! The parts of the spec that say where backups go, and where a new cluster's data comes from. The
//! comments on these types are the descriptions in the CRDs.

use chrono::DateTime;
use croner::parser::{CronParser, Seconds, Year};
use croner::{Cron, errors::CronError};
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Invalid, rules};

const DEFAULT_KEEP: u16 = 7;
const OBJECT_NAME: &str = "^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";
/// Five fields, or a nickname such as `@daily`. The operator validates the fields' contents.
const CRON_FORM: &str = r"^(@[a-z]+|(\S+ +){4}\S+)$";

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a mapping with a destination")]
pub struct Backups {
    /// Backups go into NAMESPACE/NAME under this.
    pub destination: Location,
    /// When to take one, in cron's five fields, in UTC. Without it, only on request.
    #[schemars(pattern(CRON_FORM))]
    pub schedule: Option<String>,
    /// How many good backups a scheduled one leaves in the destination. 7 unless set.
    #[schemars(range(min = 1, max = 1000))]
    #[serde(default = "default_keep")]
    pub keep: u16,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a mapping")]
#[schemars(extend("x-kubernetes-validations" = rules::location()))]
pub struct Location {
    /// A bucket in Amazon S3, or in a store that is compatible with it.
    pub s3: Option<Bucket>,
    /// A PersistentVolumeClaim, in place of s3.
    #[schemars(pattern(OBJECT_NAME), length(max = 253))]
    pub claim_name: Option<String>,
    /// Within the bucket or the volume.
    #[schemars(length(max = 512))]
    #[serde(default)]
    pub path: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a mapping with a bucket")]
#[schemars(extend("x-kubernetes-validations" = rules::bucket()))]
pub struct Bucket {
    /// Its name. It must exist.
    #[schemars(pattern("^[-._A-Za-z0-9]+$"))]
    pub bucket: String,
    /// The URL of a store other than Amazon's.
    #[schemars(pattern(r"^https?://[^@\s]+$"))]
    pub endpoint: Option<String>,
    /// Needed unless endpoint is set.
    pub region: Option<String>,
    /// A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    #[schemars(pattern(OBJECT_NAME), length(max = 253))]
    pub secret_name: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a mapping")]
#[schemars(extend("x-kubernetes-validations" = rules::bootstrap()))]
pub struct Bootstrap {
    /// One backup, a folder of which the newest is meant, or an RDB file.
    pub backup: Option<Location>,
    /// A running Redis or Valkey, which is followed until cutover.
    pub source: Option<Source>,
    /// Whether to go on without what cannot be carried over, such as a second database.
    #[serde(default)]
    pub leave_behind: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a mapping with an address")]
pub struct Source {
    /// HOST:PORT of the server, or of any node of the cluster.
    #[schemars(pattern(r"^[^-@/\s][^@/\s]*:[0-9]+$"))]
    pub address: String,
    /// A Secret with the source's password, and its username if that is not default.
    #[schemars(pattern(OBJECT_NAME), length(max = 253))]
    pub secret_name: Option<String>,
    /// Set this once the source's writers have stopped.
    #[serde(default)]
    pub cutover: bool,
}

impl Backups {
    /// The last time, up to `now`, at which one was due.
    pub fn last_due(&self, now: Timestamp) -> Option<Timestamp> {
        let cron = parse(self.schedule.as_deref()?).ok()?;
        let now = DateTime::from_timestamp(now.as_second(), 0)?;
        Timestamp::from_second(cron.find_previous_occurrence(&now, true).ok()?.timestamp()).ok()
    }

    pub(super) fn validate(&self) -> Result<(), Invalid> {
        let Some(schedule) = &self.schedule else { return Ok(()) };
        let refusal = |why: String| Invalid::new("spec.backup.schedule", why);
        let cron = parse(schedule).map_err(|error| refusal(error.to_string()))?;
        let first = cron.find_next_occurrence(&DateTime::UNIX_EPOCH, true);
        first.map(drop).map_err(|_| refusal("names no time that ever comes".into()))
    }
}

fn parse(schedule: &str) -> Result<Cron, CronError> {
    let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed);
    parser.build().parse(schedule)
}

impl Location {
    pub fn join(&self, more: &str) -> Self {
        let parts = self.path.split('/').chain(more.split('/')).filter(|part| !part.is_empty());
        Self { path: Vec::from_iter(parts).join("/"), ..self.clone() }
    }
}

fn default_keep() -> u16 {
    DEFAULT_KEEP
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn every(schedule: &str) -> Backups {
        let backups = json!({"schedule": schedule, "destination": {"claimName": "safe"}});
        serde_json::from_value(backups).unwrap()
    }

    #[test]
    fn the_last_time_due_may_be_now() {
        let last = |schedule, now: &str| every(schedule).last_due(now.parse().unwrap()).unwrap();
        assert_eq!(last("0 3 * * *", "2026-03-01T02:59:59Z").to_string(), "2026-02-28T03:00:00Z");
        assert_eq!(last("0 3 * * *", "2026-03-01T03:00:00Z").to_string(), "2026-03-01T03:00:00Z");
        assert_eq!(last("@hourly", "2026-03-01T03:20:00.5Z").to_string(), "2026-03-01T03:00:00Z");
    }

    #[test]
    fn a_schedule_that_is_wrong_or_never_comes_is_refused() {
        for schedule in ["61 * * * *", "* * * * * *", "daily", "0 0 30 2 *"] {
            let error = every(schedule).validate().unwrap_err().to_string();
            assert!(error.starts_with("spec.backup.schedule: "), "{error}");
        }
        assert_eq!(every("*/15 1-5 * * MON").validate(), Ok(()));
    }
}
