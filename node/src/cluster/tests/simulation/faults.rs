//! The safety phase: faults and admin commands at random, in bursts and with lulls.

use tracing::warn;

use super::*;

const STEPS: Range<usize> = 10..40;
/// A cluster larger than this gets the fewest steps, as each costs so much.
const LARGE: usize = 50;

/// One `CLUSTER SETSLOT`.
pub(super) struct MoveStep {
    host: usize,
    slot: Slot,
    command: fn(&[u8]) -> SetSlot,
    naming: NodeId,
}

type Fault = fn(&mut Simulation) -> Option<()>;

/// Each with its weight. One that finds no host to act on does nothing.
const FAULTS: [(usize, Fault); 14] = [
    (4, Simulation::crash),
    (2, Simulation::light_fuse),
    (2, Simulation::bounce),
    (1, Simulation::terminate),
    (5, Simulation::revive),
    (1, Simulation::freeze),
    (3, Simulation::partition),
    (3, Simulation::heal),
    (2, Simulation::change_weather),
    (1, Simulation::stall_replication),
    (3, Simulation::fail_over),
    (2, Simulation::race),
    (4, Simulation::move_slot),
    (1, Simulation::bump_epoch),
];

impl Simulation {
    pub(super) fn suffer(&mut self) {
        // A run that lacks some kinds of fault goes deeper with the rest.
        let kinds = FAULTS.iter().filter(|_| self.rng.u8(..5) > 0);
        let deck: Vec<_> = kinds.flat_map(|&(weight, fault)| vec![fault; weight]).collect();
        let steps = if self.hosts().len() > LARGE { STEPS.start } else { self.rng.usize(STEPS) };
        for _ in 0..steps {
            self.rng.choice(&deck).and_then(|fault| fault(self));
            self.write();
            let longest = [TICK / 10, TICK * 3, self.timeout * 2][self.rng.usize(..3)];
            self.net.run(longest.mul_f64(self.rng.f64()));
        }
    }

    /// Starts a node with all, some or none of its data, and half the time with a clock that is
    /// wrong by up to a second or an hour.
    pub(super) fn restart(&mut self, host: usize) {
        let error_ms = [0, 0, 1000, 3_600_000][self.rng.usize(..4)];
        let drift_percent = if error_ms == 0 { 0 } else { self.rng.i64(-10..=10) };
        let offset_ms = self.rng.i64(-error_ms..=error_ms);
        let clock = Clock { set: self.net.now, offset_ms, drift_percent };
        let offset = self.net.hosts[host].offset * self.rng.u64(..=2) / 2;
        warn!("Host {host} starts at offset {offset} with {clock:?}");
        (self.net.hosts[host].clock, self.net.hosts[host].offset) = (clock, offset);
        self.net.start(host);
    }

    /// Keeps the masters' streams moving, so that replicas differ in rank.
    fn write(&mut self) {
        for host in self.hosts() {
            if self.net.is_responsive(host)
                && self.net.is_master(host)
                && !self.net.hosts[host].paused
            {
                self.net.hosts[host].offset += self.rng.u64(..100);
            }
        }
    }

    pub(super) fn any_crash(&mut self) -> Crash {
        if self.rng.bool() { Crash::Process } else { Crash::Power }
    }

    /// Up to a tenth of the cluster goes at once.
    fn crash(&mut self) -> Option<()> {
        for _ in 0..=self.rng.usize(..=self.hosts().len() / 10) {
            let (host, crash) = (self.pick(|_| true)?, self.any_crash());
            self.net.crash(host, crash);
        }
        Some(())
    }

    /// Arranges a crash between a save and what depends on it, or partway through a broadcast.
    fn light_fuse(&mut self) -> Option<()> {
        let (host, crash) = (self.pick(|_| true)?, self.any_crash());
        self.net.hosts[host].fuse = Some((self.rng.u32(..4), crash));
        Some(())
    }

    fn bounce(&mut self) -> Option<()> {
        let (host, crash) = (self.pick(|_| true)?, self.any_crash());
        self.net.crash(host, crash);
        self.restart(host);
        Some(())
    }

    /// `SIGTERM`, and `SIGKILL` if the node is still handing over after a second.
    fn terminate(&mut self) -> Option<()> {
        let host = self.pick(|_| true)?;
        warn!("Host {host} is told to stop");
        self.net.admin(host, Cluster::start_shutdown_failover);
        for _ in 0..10 {
            if self.net.is_running(host) && self.net[host].is_in_shutdown_failover() {
                self.net.run(TICK);
            }
        }
        self.net.is_running(host).then(|| self.net.kill(host))
    }

    fn revive(&mut self) -> Option<()> {
        for host in self.hosts() {
            if self.net.is_responsive(host) || self.rng.u8(..3) == 0 {
                continue;
            }
            if self.net.is_running(host) {
                warn!("Host {host} thaws");
                self.net.thaw(host);
            } else {
                self.restart(host);
            }
        }
        Some(())
    }

    fn freeze(&mut self) -> Option<()> {
        let host = self.pick(|_| true)?;
        warn!("Host {host} freezes");
        self.net.freeze(host);
        Some(())
    }

    /// Cuts a group off: from all others or from some, and inward, outward or both.
    fn partition(&mut self) -> Option<()> {
        let size = self.rng.usize(1..=self.hosts().len() / 2);
        let group = self.rng.choose_multiple(self.hosts(), size);
        let partial = self.rng.u8(..3) == 0;
        let others = self.hosts().filter(|host| !group.contains(host));
        let others: Vec<_> = others.filter(|_| !partial || self.rng.bool()).collect();
        let (outward, inward) = self.rng.choice([(true, true), (true, false), (false, true)])?;
        warn!("Hosts {group:?} are cut from {others:?}: outward {outward}, inward {inward}");
        for (&inside, &outside) in
            group.iter().flat_map(|it| others.iter().map(move |other| (it, other)))
        {
            if outward {
                self.net.cut(inside, outside);
            }
            if inward {
                self.net.cut(outside, inside);
            }
        }
        Some(())
    }

    fn heal(&mut self) -> Option<()> {
        warn!("All cuts heal");
        self.net.heal();
        Some(())
    }

    fn change_weather(&mut self) -> Option<()> {
        self.net.weather = Weather {
            max_latency_ms: self.rng.choice([5, 5, 50, 500])?,
            loss_percent: self.rng.choice([0, 0, 5, 30])?,
            resets_per_mille: self.rng.choice([0, 0, 10, 100])?,
        };
        warn!("{:?}", self.net.weather);
        Some(())
    }

    fn stall_replication(&mut self) -> Option<()> {
        let host = self.pick(|node| !node.me.is_master())?;
        self.net.hosts[host].replication_blocked ^= true;
        Some(())
    }

    fn fail_over(&mut self) -> Option<()> {
        let modes = [FailoverMode::Plain, FailoverMode::Force, FailoverMode::Takeover];
        let mode = *self.rng.choice(&modes[..if self.meddling { 3 } else { 2 }])?;
        self.order_failover(mode)
    }

    /// Has several replicas stand at once, and so in one epoch.
    fn race(&mut self) -> Option<()> {
        (0..3).try_for_each(|_| self.order_failover(FailoverMode::Force))
    }

    fn order_failover(&mut self, mode: FailoverMode) -> Option<()> {
        let host = self.pick(|node| !node.me.is_master())?;
        warn!("Host {host} is told to fail over: {mode:?}");
        self.net.admin(host, |node, now| node.fail_over(now, mode)).ok()
    }

    fn bump_epoch(&mut self) -> Option<()> {
        let host = self.pick(|node| node.me.is_master()).filter(|_| self.meddling)?;
        warn!("Host {host} is told to bump its epoch");
        self.net.admin(host, |node, _| node.bump_epoch());
        Some(())
    }

    /// Gives the next few commands of a move. Like redis-cli, it gives up at the first that fails.
    fn move_slot(&mut self) -> Option<()> {
        let mut steps = std::mem::take(&mut self.move_steps);
        if steps.is_empty() {
            steps = self.plan_move().filter(|_| self.meddling)?;
        }
        for _ in 0..self.rng.usize(1..=8) {
            let MoveStep { host, slot, command, naming } =
                steps.pop().filter(|it| self.net.is_responsive(it.host))?;
            let command = command(naming.as_bytes());
            warn!(
                "Host {host} is given command {} of 4 for slot {slot}, naming {naming}",
                4 - steps.len()
            );
            self.moved.insert(slot);
            self.net.admin(host, |node, _| node.set_slot(slot, command, false)).ok()?;
        }
        self.move_steps = steps;
        Some(())
    }

    fn plan_move(&mut self) -> Option<Vec<MoveStep>> {
        let source = self.pick(|node| node.is_voter(node.me.id))?;
        let from = self.net.id(source);
        let target = self.pick(|node| node.me.is_master() && node.me.id != from)?;
        // A slot that has moved before is the likeliest to have a history that matters.
        let owned = self.net[source].slots_of(from);
        let again =
            self.moved.iter().find(|&slot| owned.contains(slot)).filter(|_| self.rng.bool());
        let (slot, to) = (again.or(owned.first_from(0))?, self.net.id(target));
        Some(vec![
            MoveStep { host: source, slot, command: |id| SetSlot::Node(id), naming: to },
            MoveStep { host: target, slot, command: |id| SetSlot::Node(id), naming: to },
            MoveStep { host: source, slot, command: |id| SetSlot::Migrating(id), naming: to },
            MoveStep { host: target, slot, command: |id| SetSlot::Importing(id), naming: from },
        ])
    }
}
