//! What a node refuses because of the state of its file, its replicas or its master.

use std::time::Instant;

use crate::command::admission::Refusal;
use crate::command::error::err;
use crate::command::table::Flags;
use crate::command::{ClientKind, Context, Error, Node, Origin, Result};

const SAVE_FAILED: Error = Error::fixed(
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to \
     disk. Commands that may modify the data set are disabled, because this instance is configured \
     to report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). \
     Please check the Redis logs for details about the RDB error.",
);
const NO_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const MASTER_DOWN: Error = Error::fixed(
    "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
);
const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");

impl Node {
    /// Whether a client other than the master may write.
    #[inline]
    pub(in crate::command) fn check_writable(&self) -> Result {
        self.check_disk()?;
        if self.is_replica() {
            return if self.config.replica_read_only { Err(READ_ONLY) } else { Ok(()) };
        }
        match self.good_replicas() {
            Some(good) if good < self.config.min_replicas_to_write => Err(NO_REPLICAS),
            _ => Ok(()),
        }
    }

    /// Whether the data may be read, on a replica that has lost its master.
    #[inline]
    pub(in crate::command) fn check_fresh(&self) -> Result {
        let is_stale = self.is_replica() && !self.replication.link_is_up();
        if is_stale && !self.config.replica_serve_stale_data { Err(MASTER_DOWN) } else { Ok(()) }
    }

    /// How many replicas count toward `min-replicas-to-write`, if that is in force.
    #[inline]
    pub(in crate::command) fn good_replicas(&self) -> Option<usize> {
        let (wanted, max_lag) =
            (self.config.min_replicas_to_write, self.config.min_replicas_max_lag);
        (wanted > 0 && !max_lag.is_zero())
            .then(|| self.replication.replicas.count_within(max_lag, Instant::now()))
    }

    #[inline]
    fn check_disk(&self) -> Result {
        let stops_writes = self.persistence.last_save_failed()
            && self.config.stop_writes_on_bgsave_error
            && !self.config.save.is_empty();
        if stops_writes { Err(SAVE_FAILED) } else { self.persistence.log.check() }
    }
}

impl Context<'_> {
    #[inline]
    pub(in crate::command) fn admit_write(&self, flags: Flags) -> Result {
        let state = &self.node.persistence;
        if flags.contains(Flags::WRITE) {
            self.node.check_writable()
        } else if (state.last_save_failed() || state.log.has_failed())
            && self.command.name == "ping"
        {
            // Health checks notice what writers do.
            self.node.check_disk()
        } else {
            Ok(())
        }
    }

    #[inline]
    pub(in crate::command) fn admit_access(
        &self,
        flags: Flags,
    ) -> std::result::Result<(), Refusal> {
        if !flags.contains(Flags::STALE) {
            self.node.check_fresh()?;
        }
        if let Some(loading) = &self.node.persistence.loading
            && !flags.contains(Flags::LOADING)
            && (!loading.is_aside || flags.intersects(Flags::ADMIN | Flags::NO_ASYNC_LOADING))
        {
            let can_wait = loading.is_brief() && self.origin == Origin::Client;
            return Err(if can_wait { Refusal::Later } else { LOADING.into() });
        }
        if self.client().kind == ClientKind::Replica
            && !matches!(self.command.name, "replconf" | "ping")
        {
            return Err(err!("Replica can't interact with the keyspace").into());
        }
        Ok(())
    }
}
