//! The link to the master of one of the source's shards.

use std::convert::Infallible;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::Attempt;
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

const HEARTBEAT: Duration = Duration::from_secs(1);
const RECONNECT_DELAY: Duration = Duration::from_millis(500);

/// Where a follower and the thread that watches it meet.
pub struct SharedProgress {
    slots: SlotSet,
    standing: Mutex<ShardProgress>,
}

pub struct Follower<'a> {
    post: &'a SharedProgress,
    login: &'a Login,
    stop: &'a Stop,
    applier: Applier<'a>,
    /// All before it has been given to the target. There is none until a snapshot is whole.
    position: Option<Position>,
}

type Linked<T> = std::result::Result<T, End>;

/// Why a link has ended.
enum End {
    /// Another link can take it from there.
    Dropped(Error),
    Failed(Error),
}

impl From<Error> for End {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// For the errors of the source's side.
fn dropped(error: Error) -> End {
    if let Error::Unavailable(_) = error { End::Dropped(error) } else { End::Failed(error) }
}

/// An import gives no version, or a Valkey source's `CLUSTER SETSLOT` would wait for its `ACK`.
fn check_snapshot_is_given(link: &mut Connection) -> Result {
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
            standing: Mutex::new(ShardProgress::new(shard.master.clone())),
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, ShardProgress> {
        self.standing.lock().expect("no holder of the lock panics")
    }
}

impl<'a> Follower<'a> {
    pub fn new(attempt: &'a Attempt, post: &'a SharedProgress, stop: &'a Stop) -> Result<Self> {
        let target = Target::open(&attempt.destination, &attempt.skipped, stop)?;
        let applier = Applier::new(target, &post.slots, &attempt.skipped);
        Ok(Self { post, login: &attempt.login, stop, applier, position: None })
    }

    /// Ends only with an error, which is [`Error::Interrupted`] if it was told to stop.
    pub fn run(mut self) -> Result {
        loop {
            let Err(end) = self.connect().and_then(|mut link| self.follow(&mut link));
            let problem = match end {
                End::Dropped(error) => Some(error.to_string()),
                End::Failed(error) => return Err(error),
            };
            let mut standing = self.post.lock();
            (standing.state, standing.problem) = (State::Connecting, problem);
            drop(standing);
            self.ping_target()?;
            self.stop.sleep(RECONNECT_DELAY)?;
        }
    }

    fn connect(&mut self) -> Linked<Connection> {
        let master = self.post.lock().master.clone();
        let mut link = Connection::open(&master, self.login, self.stop).map_err(dropped)?;
        if self.position.is_none() {
            check_snapshot_is_given(&mut link).map_err(dropped)?;
        }
        let resync = psync::request(&mut link, self.position.as_ref()).map_err(dropped)?;
        self.post.lock().problem = None;
        self.position = Some(match resync {
            Resync::Partial(position) => {
                self.post.lock().partial_syncs += 1;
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

    fn copy(&mut self, link: &mut Connection) -> Linked<()> {
        let mut standing = self.post.lock();
        (standing.state, standing.applied, standing.copied_bytes) = (State::Copying, None, 0);
        standing.full_syncs += 1;
        standing.writes += 1;
        drop(standing);
        let (origin, mut is_cut) = (format!("the snapshot of {}", link.address), false);
        let mut snapshot = Snapshot::begin(link).map_err(dropped)?.inspect(|chunk| match chunk {
            Ok(chunk) => self.post.lock().copied_bytes += chunk.len() as u64,
            Err(_) => is_cut = true,
        });
        let loaded = self.applier.load(&mut snapshot);
        loaded.map_err(|error| if is_cut { dropped(error) } else { error.within(&origin).into() })
    }

    fn follow(&mut self, link: &mut Connection) -> Linked<Infallible> {
        let (mut beat_at, mut settled_at) = (None::<Instant>, Instant::now());
        loop {
            while let Some((command, len)) = link.buffered_reply().map_err(dropped)? {
                let words = command.words();
                if words.is_empty() {
                    return Err(dropped(link.lost("its stream has something that is no command")));
                }
                self.applier.apply(&words, || self.post.lock().writes += 1)?;
                self.position.as_mut().expect("a stream follows a sync").offset += len as u64;
            }
            if beat_at.is_none_or(|at| at.elapsed() >= HEARTBEAT) {
                beat_at = Some(Instant::now());
                self.beat(link)?;
            }
            if settled_at.elapsed() >= TICK {
                self.settle()?;
                settled_at = Instant::now();
            }
            link.poll().map_err(dropped)?;
        }
    }

    fn beat(&mut self, link: &mut Connection) -> Linked<()> {
        if self.post.lock().master.socket != link.address.socket {
            return Err(dropped(link.lost("it is no longer the master")));
        }
        // Any offset keeps the link alive. The true one would count toward a client's `WAIT`,
        // though the source cannot fail over to an import.
        link.send(&[b"REPLCONF", b"ACK", b"0"]).map_err(dropped)?;
        Ok(self.ping_target()?)
    }

    /// Waits for the target's answers, and tells how far that is.
    fn settle(&mut self) -> Result {
        self.applier.target.drain()?;
        let mut standing = self.post.lock();
        standing.state = State::Following;
        if !self.applier.is_in_transaction {
            standing.applied.clone_from(&self.position);
        }
        Ok(())
    }

    /// Keeps idle connections open, and finds out about broken ones.
    fn ping_target(&mut self) -> Result {
        self.applier.target.send_to_all(&[b"PING"])?;
        self.applier.target.drain()
    }
}
