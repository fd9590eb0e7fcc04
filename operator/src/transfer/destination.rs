//! The cluster that a restore or an import writes to: the checks before, and the marker of
//! unfinished work.

use std::sync::LazyLock;

use jiff::Timestamp;

use super::connection::Connection;
use super::keys::UNFINISHED;
use super::layout::{Layout, Shard};
use super::manifest::new_name;
use super::stop::{Stop, TICK};
use super::{Error, Result};
use crate::client::credentials::Login;
use crate::client::error::printable;
use crate::client::resp::Reply;
use crate::model::status::count;
use crate::model::topology::Slot;

/// The prefix of the client name by which a running job shows that it is alive.
const CLAIM: &str = "slotwise-transfer-";
static OWN_CLAIM: LazyLock<String> =
    LazyLock::new(|| format!("{CLAIM}{}", new_name(Timestamp::now())));

pub struct Destination {
    pub layout: Layout,
    pub login: Login,
    _claim: Connection,
}

#[derive(PartialEq)]
pub enum Contents {
    Nothing,
    /// Data that the same job wrote before it was interrupted.
    Unfinished,
    /// Any other data, with a description.
    Other(String),
}

impl Destination {
    /// Fails while another restore or import is running there, as a job that is thought to be dead
    /// may still be. The two would each append the same elements to a list.
    pub fn claim(layout: Layout, login: &Login, stop: &Stop) -> Result<Self> {
        if let Some(shard) = layout.shards.iter().find(|shard| shard.identity.is_none()) {
            return Err(Error::Usage(format!("{} is not in cluster mode", shard.master)));
        }
        let mut claim = marked(&layout).connect(login, stop)?;
        // If two jobs do this at once, at least one sees the other.
        claim.call(&[b"CLIENT", b"SETNAME", OWN_CLAIM.as_bytes()])?;
        let clients = claim.call(&[b"CLIENT", b"LIST"])?.text();
        let mut names = clients.split(' ').filter_map(|field| field.strip_prefix("name="));
        if let Some(other) = names.find(|name| name.starts_with(CLAIM) && *name != *OWN_CLAIM) {
            return Err(Error::Unsettled(format!(
                "another restore or import is at work: the client {} of {}",
                printable(other.as_bytes()),
                claim.address
            )));
        }
        Ok(Self { layout, login: login.clone(), _claim: claim })
    }

    pub fn shards(&self) -> &[Shard] {
        &self.layout.shards
    }

    pub fn connect(&self, shard: &Shard, stop: &Stop) -> Result<Connection> {
        shard.connect(&self.login, stop)
    }

    /// Fails if the cluster holds anything but this job's own work, unless that is to be replaced.
    pub fn admit(
        &self,
        is_own: impl Fn(&str) -> bool,
        replace: bool,
        stop: &Stop,
    ) -> Result<Contents> {
        match self.contents(is_own, stop)? {
            Contents::Other(what) if !replace => Err(Error::Occupied(format!(
                "the target holds {what}; --replace deletes all its keys and functions first"
            ))),
            contents => Ok(contents),
        }
    }

    /// The job that has begun here and has not finished.
    pub fn unfinished(&self, stop: &Stop) -> Result<Option<String>> {
        let marker = self.connect(self.marked(), stop)?.call(&[b"GET", UNFINISHED])?;
        Ok((marker != Reply::Nil).then(|| marker.text()))
    }

    fn contents(&self, is_own: impl Fn(&str) -> bool, stop: &Stop) -> Result<Contents> {
        match self.unfinished(stop)? {
            Some(job) if is_own(&job) => return Ok(Contents::Unfinished),
            Some(job) => {
                return Ok(Contents::Other(format!("an unfinished {}", printable(job.as_bytes()))));
            }
            None => {}
        }
        let (mut keys, mut has_functions) = (0, false);
        for shard in self.shards() {
            let mut master = self.connect(shard, stop)?;
            keys += master.info("keyspace")?.count("db0", "keys");
            has_functions |= !master.call(&[b"FUNCTION", b"LIST"])?.items().is_empty();
        }
        Ok(match keys {
            0 if has_functions => Contents::Other("functions".into()),
            0 => Contents::Nothing,
            _ => Contents::Other(count(keys, "key")),
        })
    }

    /// Deletes every key and function. The marker is deleted last, so that an interrupted wipe
    /// still shows as unfinished.
    pub fn wipe(&self, stop: &Stop) -> Result {
        let others = self.shards().iter().filter(|shard| shard.slots != self.marked().slots);
        for shard in others.chain([self.marked()]) {
            let mut master = self.connect(shard, stop)?;
            master.call(&[b"FUNCTION", b"FLUSH"])?;
            master.call(&[b"FLUSHALL", b"ASYNC"])?;
            // Until it is freed, the old data counts toward `maxmemory`.
            while master.info("memory")?.get("lazyfree_pending_objects").unwrap_or(0) > 0_u64 {
                stop.sleep(TICK)?;
            }
        }
        Ok(())
    }

    pub fn begin(&self, job: &str, stop: &Stop) -> Result {
        self.connect(self.marked(), stop)?.call(&[b"SET", UNFINISHED, job.as_bytes()]).map(drop)
    }

    pub fn finish(&self, stop: &Stop) -> Result {
        self.check_intact(&self.survey(stop)?)?;
        match self.connect(self.marked(), stop)?.call(&[b"DEL", UNFINISHED])? {
            Reply::Integer(1) => Ok(()),
            _ => Err(Error::Occupied("something else has changed the target meanwhile".into())),
        }
    }

    pub fn survey(&self, stop: &Stop) -> Result<Layout> {
        self.layout.again(&self.login, stop)
    }

    /// Fails if a master may have lost something since the cluster was found.
    pub fn check_intact(&self, now: &Layout) -> Result {
        for (before, now) in self.shards().iter().zip(&now.shards) {
            let master = &before.master;
            let process = |shard: &Shard| (shard.slots.clone(), shard.run());
            if process(before) != process(now) {
                let what = format!("the target's master {master} has changed, or its slots have");
                return Err(Error::Unsettled(what));
            }
            if now.info.get::<u64>("evicted_keys") > before.info.get("evicted_keys") {
                return Err(Error::Refused(format!("{master} has evicted keys: raise maxmemory")));
            }
        }
        Ok(())
    }

    fn marked(&self) -> &Shard {
        marked(&self.layout)
    }
}

/// The shard that holds the marker.
fn marked(layout: &Layout) -> &Shard {
    let owner = layout.shards.iter().find(|shard| shard.slots.contains(Slot::of(UNFINISHED)));
    owner.expect("a layout covers every slot")
}
