//! The link to the master of one of the source's shards.

use std::convert::Infallible;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::Attempt;
use super::ack_wait::{AckWait, Probe};
use super::apply::Applier;
use super::progress::{ShardProgress, State};
use crate::client::credentials::Login;
use crate::model::topology::SlotSet;
use crate::transfer::connection::Connection;
use crate::transfer::layout::Shard;
use crate::transfer::psync::{self, Position, Resync, Snapshot};
use crate::transfer::stop::{Stop, TICK};
use crate::transfer::target::Target;
use crate::transfer::{Error, Result};

const ACK_INTERVAL: Duration = Duration::from_secs(1);
/// No `GETACK` arrives during a snapshot, so the master is asked this often whether it waits.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const RECONNECT_DELAY: Duration = Duration::from_millis(500);

/// A follower's progress, shared with the thread that reports it.
pub struct SharedProgress {
    slots: SlotSet,
    progress: Mutex<ShardProgress>,
}

pub struct Follower<'a> {
    shared: &'a SharedProgress,
    login: &'a Login,
    stop: &'a Stop,
    applier: Applier<'a>,
    /// All before it has been given to the target. There is none until a snapshot is whole.
    position: Option<Position>,
}

type LinkResult<T> = std::result::Result<T, LinkError>;

/// Why a link has ended.
enum LinkError {
    /// Another link can take it from there.
    Dropped(Error),
    Failed(Error),
}

impl From<Error> for LinkError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// For the errors of the source's side.
fn dropped(error: Error) -> LinkError {
    if let Error::Unavailable(_) = error {
        LinkError::Dropped(error)
    } else {
        LinkError::Failed(error)
    }
}

/// An import gives no version, or a Valkey source's `CLUSTER SETSLOT` would wait for its `ACK`.
fn check_snapshot_format(link: &mut Connection) -> Result {
    if psync::needs_valkey_9(&link.info("keyspace")?) {
        return Err(Error::Unsupported(format!(
            "{} holds a hash with expiring fields, which cannot be carried over",
            link.address
        )));
    }
    Ok(())
}

impl SharedProgress {
    pub fn new(shard: &Shard) -> Self {
        Self {
            slots: shard.slots.clone(),
            progress: Mutex::new(ShardProgress::new(shard.master.clone())),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, ShardProgress> {
        self.progress.lock().expect("no holder of the lock panics")
    }
}

impl<'a> Follower<'a> {
    pub fn new(attempt: &'a Attempt, shared: &'a SharedProgress, stop: &'a Stop) -> Result<Self> {
        let target = Target::open(&attempt.destination, &attempt.skipped, stop)?;
        let applier = Applier::new(target, &shared.slots, &attempt.skipped);
        Ok(Self { shared, login: &attempt.login, stop, applier, position: None })
    }

    /// Ends only with an error, which is [`Error::Interrupted`] if it was told to stop.
    pub fn run(mut self) -> Result {
        loop {
            let Err(end) = self.connect().and_then(|mut link| self.follow(&mut link));
            let problem = match end {
                LinkError::Dropped(error) => Some(error.to_string()),
                LinkError::Failed(error) => return Err(error),
            };
            let mut progress = self.shared.lock();
            (progress.state, progress.problem) = (State::Connecting, problem);
            drop(progress);
            self.ping_target()?;
            self.stop.sleep(RECONNECT_DELAY)?;
        }
    }

    fn connect(&mut self) -> LinkResult<Connection> {
        let master = self.shared.lock().master.clone();
        let mut link = Connection::open(&master, self.login, self.stop).map_err(dropped)?;
        if let Some(wait) = AckWait::of(&mut link).map_err(dropped)? {
            wait.check(&master, self.position.as_ref()).map_err(dropped)?;
        }
        if self.position.is_none() {
            check_snapshot_format(&mut link).map_err(dropped)?;
        }
        let resync = psync::request(&mut link, self.position.as_ref()).map_err(dropped)?;
        self.shared.lock().problem = None;
        self.position = Some(match resync {
            Resync::Partial(position) => {
                self.shared.lock().partial_syncs += 1;
                position
            }
            Resync::Full(position) => {
                self.position = None;
                self.copy(&mut link)?;
                position
            }
        });
        Ok(link)
    }

    fn copy(&mut self, link: &mut Connection) -> LinkResult<()> {
        let mut progress = self.shared.lock();
        (progress.state, progress.applied, progress.copied_bytes) = (State::Copying, None, 0);
        progress.full_syncs += 1;
        progress.writes += 1;
        drop(progress);
        let (origin, mut is_cut) = (format!("the snapshot of {}", link.address), false);
        let mut probe = Probe::new(link.address.clone(), self.login, self.stop);
        let mut probed_at = Instant::now();
        let chunks = Snapshot::begin(link).map_err(dropped)?.map(|chunk| {
            if probed_at.elapsed() >= PROBE_INTERVAL {
                probe.check(None)?;
                probed_at = Instant::now();
            }
            chunk
        });
        let mut snapshot = chunks.inspect(|chunk| match chunk {
            Ok(chunk) => self.shared.lock().copied_bytes += chunk.len() as u64,
            Err(_) => is_cut = true,
        });
        let loaded = self.applier.load(&mut snapshot);
        loaded.map_err(|error| if is_cut { dropped(error) } else { error.within(&origin).into() })
    }

    fn follow(&mut self, link: &mut Connection) -> LinkResult<Infallible> {
        let (mut acked_at, mut flushed_at) = (None::<Instant>, Instant::now());
        let mut probe = Probe::new(link.address.clone(), self.login, self.stop);
        // A `GETACK` may have been sent before this link's part of the stream.
        let mut is_ack_requested = true;
        loop {
            while let Some((command, len)) = link.buffered_reply().map_err(dropped)? {
                let words = command.words();
                if words.is_empty() {
                    return Err(dropped(link.lost("its stream has something that is no command")));
                }
                is_ack_requested |= psync::is_getack(&words);
                self.applier.apply(&words, || self.shared.lock().writes += 1)?;
                self.position.as_mut().expect("a stream follows a sync").offset += len as u64;
            }
            if acked_at.is_none_or(|at| at.elapsed() >= ACK_INTERVAL) {
                acked_at = Some(Instant::now());
                self.heartbeat(link)?;
            }
            if flushed_at.elapsed() >= TICK {
                self.flush_target()?;
                if is_ack_requested {
                    psync::acknowledge(link).map_err(dropped)?;
                    is_ack_requested = probe.check(self.position.as_ref()).map_err(dropped)?;
                }
                flushed_at = Instant::now();
            }
            link.poll().map_err(dropped)?;
        }
    }

    fn heartbeat(&mut self, link: &mut Connection) -> LinkResult<()> {
        if self.shared.lock().master.socket != link.address.socket {
            return Err(dropped(link.lost("it is no longer the master")));
        }
        psync::acknowledge(link).map_err(dropped)?;
        Ok(self.ping_target()?)
    }

    /// Waits for the target's answers, and tells how far that is.
    fn flush_target(&mut self) -> Result {
        self.applier.target.drain()?;
        let mut progress = self.shared.lock();
        progress.state = State::Following;
        if !self.applier.is_in_transaction {
            progress.applied.clone_from(&self.position);
        }
        Ok(())
    }

    /// Keeps idle connections open, and finds out about broken ones.
    fn ping_target(&mut self) -> Result {
        self.applier.target.send_to_all(&[b"PING"])?;
        self.applier.target.drain()
    }
}
