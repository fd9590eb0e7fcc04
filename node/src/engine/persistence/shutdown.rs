//! Stopping without loss: writes are paused, replicas catch up, and the data is saved. If that
//! fails the node keeps running, since it may hold the only copy.

use tracing::{info, warn};

use super::Persistence;
use crate::clock::Clock;
use crate::config::ShutdownFlags;
use crate::engine::clients::{ClientId, PauseReason, PauseScope};
use crate::engine::writes::Core;

pub(super) const FAILED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

#[derive(Default)]
pub(super) enum ShutdownState {
    #[default]
    NotRequested,
    Requested {
        flags: ShutdownFlags,
        /// The offset that replicas should reach, and until when they may take, in monotonic time.
        offset: u64,
        deadline_ms: i64,
        /// Those who are told if it does not happen.
        clients: Vec<ClientId>,
    },
    Complete,
}

impl Persistence {
    /// Has the node stop, at the end of this turn or once its replicas have caught up.
    pub(crate) fn request_shutdown(
        &mut self,
        core: &mut Core,
        flags: ShutdownFlags,
        client: Option<ClientId>,
    ) {
        if let ShutdownState::Requested { flags: requested, clients, .. } = &mut self.shutdown {
            *requested = flags;
            return clients.extend(client);
        }
        core.change_stream(|stream| stream.request_acks());
        core.clients.pause(PauseReason::Shutdown, PauseScope::Writes, i64::MAX);
        let patience_ms = core.config.shutdown_timeout.as_millis() as i64;
        self.shutdown = ShutdownState::Requested {
            flags,
            offset: core.replication().written(),
            deadline_ms: core.clock.monotonic_ms() + patience_ms,
            clients: client.into_iter().collect(),
        };
    }

    /// Has the node stop with nothing more run, saved or sent, as a busy script has left the data
    /// half changed.
    pub(crate) fn shut_down_under_script(&mut self, core: &mut Core) {
        warn!("Stopping without saving, in the middle of a script");
        let clients: Vec<_> = core.clients.iter().map(|(id, _)| id).collect();
        clients.into_iter().for_each(|id| core.clients.kill(id));
        self.abandon_snapshot(core);
        self.shutdown = ShutdownState::Complete;
    }

    /// Returns whether a shutdown had been requested.
    pub(crate) fn abort_shutdown(&mut self, core: &mut Core) -> bool {
        let ShutdownState::Requested { clients, .. } = std::mem::take(&mut self.shutdown) else {
            return false;
        };
        core.clients.unpause(PauseReason::Shutdown);
        for client in clients {
            core.clients.answer(client, |out| out.error(FAILED));
        }
        true
    }

    /// The client of a SHUTDOWN has been answered otherwise.
    pub(crate) fn stop_awaiting_shutdown(&mut self, id: ClientId) {
        if let ShutdownState::Requested { clients, .. } = &mut self.shutdown {
            clients.retain(|&client| client != id);
        }
    }

    /// How much longer a shutdown waits for replicas.
    pub(crate) fn shutdown_in_ms(&self, clock: &Clock) -> Option<i64> {
        let ShutdownState::Requested { deadline_ms, .. } = self.shutdown else {
            return None;
        };
        Some((deadline_ms - clock.monotonic_ms()).max(0))
    }

    pub(crate) fn is_shutting_down(&self) -> bool {
        matches!(self.shutdown, ShutdownState::Requested { .. })
    }

    pub(crate) fn has_shut_down(&self) -> bool {
        matches!(self.shutdown, ShutdownState::Complete)
    }

    pub(crate) fn advance_shutdown(&mut self, core: &mut Core) {
        let ShutdownState::Requested { flags, offset, .. } = self.shutdown else { return };
        let lagging = core.replication().replicas.count_short_of(offset);
        if lagging > 0 {
            if !flags.contains(ShutdownFlags::NOW) && self.shutdown_in_ms(core.clock) > Some(0) {
                return;
            }
            warn!("Not waiting any longer for {lagging} replicas to catch up");
        }
        if !self.save_for_shutdown(core, flags) && !flags.contains(ShutdownFlags::FORCE) {
            warn!("Not stopping, as the data is not saved. SHUTDOWN NOSAVE stops all the same");
            self.abort_shutdown(core);
            return;
        }
        self.abandon_snapshot(core);
        self.shutdown = ShutdownState::Complete;
    }

    /// Returns whether all that was asked for is on disk.
    fn save_for_shutdown(&mut self, core: &mut Core, flags: ShutdownFlags) -> bool {
        let logged = self.finish_aof(core);
        if let Err(cause) = &logged {
            warn!("The append-only file lacks writes: {cause}");
        }
        if flags.contains(ShutdownFlags::NOSAVE) {
            return true;
        }
        let wants_save = flags.contains(ShutdownFlags::SAVE) || !core.config.save.is_empty();
        // While a file is being loaded the keyspace is empty, and must not replace it.
        if wants_save && !self.is_loading() {
            info!("Saving before stopping");
            if self.save_at_once(core).is_err() {
                return false;
            }
            self.note_last_save(core);
        }
        logged.is_ok()
    }
}
