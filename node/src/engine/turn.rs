//! The order of one turn.

use std::time::Duration;

use super::clients::ClientId;
use super::migration::MigrationHost;
use super::{Io, Node, Parts};
use crate::clock::TICK_MS;
use crate::config::ShutdownFlags;

/// When the next turn is due.
#[derive(Default)]
pub(super) struct Schedule {
    next_tick_ms: i64,
    /// Expired keys are being found fast enough to go on before the next tick.
    is_expiring: bool,
    /// Some background work wants another slice at once.
    has_work: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signal {
    Interrupt,
    Terminate,
}

impl Node {
    /// Does all that is due. The caller has brought the clock up to date.
    pub(crate) fn turn<I: Io>(&mut self, io: &mut I) -> Result<(), I::Error> {
        // Packets come first, so that commands are routed by the latest news.
        self.receive_packets(io)?;
        io.serve(self, None);
        if self.has_shut_down() {
            return Ok(());
        }
        self.finish_loading(io)?;
        let mut has_work = self.work_in_background(io);
        has_work |= self.migrate(io);
        has_work |= self.carry_out_cluster_decisions(io)?;

        // Nothing below changes the data, so the disk and the replicas get the whole turn at once.
        let written = self.write_ahead_of_replies();
        has_work |= self.replicate(io);
        has_work |= self.save_or_shut_down();
        has_work |= self.clients.send_invalidations(&self.config, &self.clock);
        self.schedule.has_work = has_work;
        self.release_replies(io, written, None);
        Ok(())
    }

    /// The turn as it runs inside a script that has passed `busy-reply-threshold`. Only clients are
    /// served: timers, replication and packets could change the data or the role under the script.
    pub(crate) fn turn_within_script(&mut self, io: &mut impl Io, running: ClientId) {
        // A pause that has run out must not hold back the command that kills the script.
        self.clients.review_pauses(self.clock.monotonic_ms());
        io.serve(self, Some(running));
        let written = self.write_ahead_of_replies();
        self.release_replies(io, written, Some(running));
    }

    /// How long the next turn may wait for input.
    pub(crate) fn idle_time(&self) -> Duration {
        if self.schedule.has_work || self.clients.any_touched() {
            return Duration::ZERO;
        }
        let timeout_ms = self.clients.next_timeout_ms().unwrap_or(i64::MAX);
        let wake_ms = timeout_ms.min(self.schedule.next_tick_ms);
        Duration::from_millis((wake_ms - self.clock.monotonic_ms()).max(0) as u64)
    }

    pub(crate) fn handle_signal(&mut self, signal: Signal) {
        let (name, mut flags) = match signal {
            Signal::Interrupt => ("SIGINT", self.config.shutdown_on_sigint),
            Signal::Terminate => ("SIGTERM", self.config.shutdown_on_sigterm),
        };
        tracing::warn!("Received {name}, shutting down");
        if signal == Signal::Terminate {
            return self.fail_over_and_shut_down(flags);
        }
        // A second Ctrl-C ends the wait for replicas.
        if self.persistence.is_shutting_down() {
            flags |= ShutdownFlags::NOW;
        }
        let Parts { mut core, persistence, .. } = self.parts();
        persistence.request_shutdown(&mut core, flags, None);
    }

    pub(crate) fn fail_over_and_shut_down(&mut self, flags: ShutdownFlags) {
        let Parts { mut core, persistence, cluster, .. } = self.parts();
        match cluster {
            Some(cluster) => cluster.fail_over_and_shut_down(&mut core, persistence, flags),
            None => persistence.request_shutdown(&mut core, flags, None),
        }
    }

    fn receive_packets<I: Io>(&mut self, io: &mut I) -> Result<(), I::Error> {
        match (self.parts(), io.bus()) {
            (Parts { mut core, persistence, links, cluster: Some(cluster), .. }, Some(bus)) => {
                cluster.receive(&mut core, persistence, links, bus)
            }
            _ => Ok(()),
        }
    }

    /// Like each step below, it returns whether another slice should follow at once.
    fn work_in_background(&mut self, io: &mut impl Io) -> bool {
        self.time_out_due();
        if self.clock.monotonic_ms() >= self.schedule.next_tick_ms {
            self.schedule.next_tick_ms = self.clock.monotonic_ms() + TICK_MS;
            self.tick(io);
        }
        self.schedule.is_expiring = self.schedule.is_expiring && self.expire_slice();
        let evicted = self.stats.evicted_keys;
        self.make_room();
        self.serve_blocked(io);
        self.schedule.is_expiring
            || self.stats.evicted_keys > evicted
            || self.persistence.load_has_work()
    }

    pub fn time_out_due(&mut self) {
        while let Some(id) = self.clients.overdue(self.clock.monotonic_ms()) {
            self.time_out(id);
        }
    }

    pub fn expire_slice(&mut self) -> bool {
        !self.active_expiry_disabled && {
            let Parts { mut core, memory, persistence, .. } = self.parts();
            core.timed("expire-cycle", |core| memory.expire_slice(core, persistence))
        }
    }

    fn tick(&mut self, io: &mut impl Io) {
        self.schedule.is_expiring = true;
        self.clients.review_pauses(self.clock.monotonic_ms());
        self.samples.take(&self.stats, &self.clock);
        self.review_usage();
        self.stats.evicted_clients += self.clients.evict(&self.config, &self.clock);
        io.tick(self);
        if let Parts { mut core, persistence, cluster: Some(cluster), .. } = self.parts() {
            cluster.tick(&mut core, persistence);
        }
    }

    fn migrate(&mut self, io: &mut impl Io) -> bool {
        let has_more = self.migrate_slice();
        while let Some(dial) = self.migrations.poll_dial() {
            io.open_export(dial, &self.waker);
        }
        has_more
    }

    pub fn migrate_slice(&mut self) -> bool {
        let Parts { mut core, persistence, mut cluster, migrations, .. } = self.parts();
        let has_more = cluster.as_deref_mut().is_some_and(|cluster| {
            migrations.advance(&mut MigrationHost { core: &mut core, cluster, persistence })
        });
        let may_clear = persistence.may_drop_keys(&core);
        may_clear && migrations.clear_leftovers(&mut core, cluster.as_deref()) || has_more
    }

    fn carry_out_cluster_decisions<I: Io>(&mut self, io: &mut I) -> Result<bool, I::Error> {
        match (self.parts(), io.bus()) {
            (Parts { mut core, persistence, links, cluster: Some(cluster), .. }, Some(bus)) => {
                cluster.finish_turn(&mut core, persistence, links, bus)
            }
            _ => Ok(false),
        }
    }

    fn replicate(&mut self, io: &mut impl Io) -> bool {
        let Parts { mut core, persistence, links, .. } = self.parts();
        links.advance(&mut core, persistence, io)
    }

    fn save_or_shut_down(&mut self) -> bool {
        let Parts { mut core, persistence, .. } = self.parts();
        let has_more = persistence.save_slice(&mut core);
        persistence.advance_shutdown(&mut core);
        has_more
    }
}
