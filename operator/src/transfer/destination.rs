//! The cluster that a restore or an import fills: whether it may be, and whether it has been.

use super::connection::Connection;
use super::credentials::Login;
use super::error::printable;
use super::keys::{UNFINISHED, slot_of};
use super::layout::{Layout, Shard};
use super::report::counted;
use super::resp::Reply;
use super::stop::{Stop, TICK};
use super::{Error, Result};

pub struct Destination {
    pub layout: Layout,
    login: Login,
}

#[derive(PartialEq)]
pub enum Contents {
    Nothing,
    /// What the same job wrote before it was cut short.
    Unfinished,
    /// Anything else, in words.
    Other(String),
}

impl Destination {
    pub fn new(layout: Layout, login: &Login) -> Result<Self> {
        match layout.shards.iter().find(|shard| shard.identity.is_none()) {
            Some(shard) => Err(Error::Usage(format!("{} is not in cluster mode", shard.master))),
            None => Ok(Self { layout, login: login.clone() }),
        }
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

    fn contents(&self, is_own: impl Fn(&str) -> bool, stop: &Stop) -> Result<Contents> {
        match self.connect(self.marked(), stop)?.call(&[b"GET", UNFINISHED])? {
            Reply::Bytes(job) if str::from_utf8(&job).is_ok_and(is_own) => {
                return Ok(Contents::Unfinished);
            }
            Reply::Bytes(other) => {
                return Ok(Contents::Other(format!("an unfinished {}", printable(&other))));
            }
            _ => {}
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
            _ => Contents::Other(counted(keys, "key")),
        })
    }

    /// Deletes every key and function. A marker outlasts the keys that it speaks for.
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

    /// The shard that holds the marker.
    fn marked(&self) -> &Shard {
        let owner = self.shards().iter().find(|shard| shard.slots.contains(slot_of(UNFINISHED)));
        owner.expect("a layout covers every slot")
    }
}
