//! Finding out whether a source is held up by the import's acknowledgements.
//!
//! An import acknowledges offset 0, so that a write that `WAIT` confirms is on a real replica. But
//! a master also waits for *all* its replicas: before it shuts down, and while it takes whole
//! slots. The true offset would end that wait, and a client's `WAIT` with it. So the import
//! disconnects instead, and stays away until the master is done.
//!
//! `REPLCONF GETACK` does not say what it is for, and a replication link carries no replies, so the
//! master is asked over another connection.

use crate::client::address::Address;
use crate::client::credentials::Login;
use crate::transfer::connection::Connection;
use crate::transfer::layout::is_migrating_slots;
use crate::transfer::psync::Position;
use crate::transfer::stop::Stop;
use crate::transfer::{Error, Result};

/// Why a master waits for all its replicas.
pub(super) enum AckWait {
    /// With the end of its stream.
    Shutdown(Option<Position>),
    SlotMigration,
}

impl AckWait {
    pub(super) fn of(master: &mut Connection) -> Result<Option<Self>> {
        let info = master.info("default")?;
        if info.get::<i64>("shutdown_in_milliseconds").is_some() {
            return Ok(Some(Self::Shutdown(Position::of(&info))));
        }
        let is_migrating = info.get("cluster_enabled") == Some(1) && is_migrating_slots(master)?;
        Ok(is_migrating.then_some(Self::SlotMigration))
    }

    /// Fails with the reason to disconnect, unless the master has last writes that come after
    /// `position`. After a migration the import starts over, so it needs none of that stream.
    pub(super) fn check(&self, master: &Address, position: Option<&Position>) -> Result {
        let reason = match (self, position) {
            (Self::Shutdown(Some(end)), Some(at)) if at.behind(end) != Some(0) => return Ok(()),
            (Self::Shutdown(_), _) => "is shutting down",
            (Self::SlotMigration, _) => "is moving whole slots",
        };
        Err(Error::Unavailable(format!("{master} {reason}")))
    }
}

/// The connection beside a replication link. It is opened when it is first needed.
pub(super) struct Probe<'a> {
    master: Address,
    login: &'a Login,
    stop: &'a Stop,
    connection: Option<Connection>,
}

impl<'a> Probe<'a> {
    pub(super) fn new(master: Address, login: &'a Login, stop: &'a Stop) -> Self {
        Self { master, login, stop, connection: None }
    }

    /// Returns whether the master waits, or fails as [`AckWait::check`] does.
    pub(super) fn check(&mut self, position: Option<&Position>) -> Result<bool> {
        self.ask().map_or(Ok(false), |wait| wait.check(&self.master, position).map(|()| true))
    }

    /// A master that cannot be asked is no reason to give up a link that works.
    fn ask(&mut self) -> Option<AckWait> {
        if let Some(Ok(wait)) = self.connection.as_mut().map(AckWait::of) {
            return wait;
        }
        self.connection = Connection::open(&self.master, self.login, self.stop).ok();
        AckWait::of(self.connection.as_mut()?).ok()?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_master_that_shuts_down_is_followed_to_its_last_write_and_no_further() {
        let master = std::net::SocketAddr::from(([127, 0, 0, 1], 1)).into();
        let at = |offset| Position { id: "a".into(), offset };
        let stays = |position: Option<Position>| {
            AckWait::Shutdown(Some(at(9))).check(&master, position.as_ref()).is_ok()
        };
        assert_eq!([Some(at(8)), Some(at(9)), None].map(stays), [true, false, false]);
    }
}
