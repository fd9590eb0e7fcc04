//! The liveness phase: with the faults gone, the cluster comes to rest and stays there.

use tracing::warn;

use super::*;

/// Time for the last manual failover to run out, and the last packet to be sent again.
const AFTERMATH: Duration = Duration::from_secs(6);

impl Simulation {
    /// Returns how many slots an interrupted move had left for an administrator to assign.
    pub(super) fn recover(&mut self) -> usize {
        self.end_faults();
        self.net.run(AFTERMATH + self.timeout * 2);
        let repaired_slots = self.clear_up_moves();
        self.net.until_agreed();
        self.stay_agreed();
        self.replace_a_master();
        repaired_slots
    }

    fn end_faults(&mut self) {
        warn!("The faults stop");
        self.net.weather = Weather::CALM;
        self.net.heal();
        for host in self.hosts() {
            (self.net.hosts[host].fuse, self.net.hosts[host].replication_blocked) = (None, false);
            self.net.thaw(host);
            if !self.net.is_running(host) {
                self.restart(host);
            }
        }
    }

    /// Does what `redis-cli --cluster fix` or the operator would, to slots that were moved and to
    /// no others: closes what is open, and assigns what no master claims.
    fn clear_up_moves(&mut self) -> usize {
        let mut repaired = 0;
        for slot in self.moved.clone().iter() {
            for host in self.hosts() {
                if self.net.is_master(host) && self.net[host].slots.move_of(slot).is_some() {
                    self.net
                        .admin(host, |node, _| node.set_slot(slot, SetSlot::Stable, false))
                        .unwrap();
                }
            }
            if self.pick(|node| node.slots_of(node.me.id).contains(slot)).is_none() {
                let successor =
                    self.pick(|node| node.is_voter(node.me.id)).expect("some master has slots");
                warn!("No master claims slot {slot}: host {successor} is given it");
                self.net.admin(successor, |node, _| {
                    let id = node.me.id;
                    node.set_slot(slot, SetSlot::Node(id.as_bytes()), false).unwrap();
                    node.bump_epoch();
                });
                repaired += 1;
            }
        }
        repaired
    }

    /// No node goes down, suspects another or takes an epoch, and no slot moves. A spare replica
    /// may still change masters.
    fn stay_agreed(&mut self) {
        let claims = |net: &Network| -> Vec<_> {
            net.running()
                .map(|node| (node.current_epoch, node.slots_of(node.me.id).clone()))
                .collect()
        };
        self.net.until("one current epoch", |net| {
            net.running().all(|it| it.current_epoch == net[0].current_epoch)
        });
        let (agreed, end) = (claims(&self.net), self.net.now + self.timeout * 2);
        while self.net.now < end {
            self.net.run(TICK);
            let calm =
                self.net.running().all(|node| node.is_up() && node.members().all(Member::is_alive));
            assert!(
                calm && claims(&self.net) == agreed,
                "the agreement did not last\n{}",
                self.net.views()
            );
        }
        self.net.until_agreed();
    }

    fn replace_a_master(&mut self) {
        let replaceable = |node: &Cluster| {
            node.is_voter(node.me.id)
                && node.slots.owner_count() >= 3
                && node.replicas_of(node.me.id).count() > 0
        };
        // A replica that has just changed masters needs a moment to sync.
        self.net.run(TICK * 2);
        let Some(master) = self.pick(replaceable) else { return };
        let (id, crash) = (self.net.id(master), self.any_crash());
        self.net.crash(master, crash);
        self.net.until("a successor", |net| net.running().all(|node| !node.is_voter(id)));
        self.net.until_agreed();
    }
}
