//! The bus while a script holds the event loop: it sends heartbeats, and reads nothing.

use super::{Bus, DEFAULT_UNSENT_LIMIT};
use crate::cluster::{Output, TICK};
use crate::command::Node;

/// Peers replace a link that is silent for half of the node timeout.
const PULSES_PER_TIMEOUT: u32 = 5;

impl Bus {
    pub fn keep_alive(&mut self, node: &mut Node) {
        let period = TICK.max(node.config.cluster_node_timeout / PULSES_PER_TIMEOUT);
        let now_ms = node.clock.monotonic_ms();
        let is_due = (now_ms - self.pulsed_ms) as u128 >= period.as_millis();
        let Some(membership) = node.cluster.as_mut().filter(|_| is_due) else { return };
        let (now, cluster) = (membership.now(&node.clock), &mut membership.protocol);
        self.pulsed_ms = now_ms;
        for output in cluster.busy_heartbeats() {
            match output {
                Output::Save(text, durability) if self.file.save(&text, durability).is_err() => {
                    // The end of the turn tries again, and reports the failure.
                    return cluster.save(durability);
                }
                Output::Send(link, frame) => {
                    self.pipes.enqueue(link, frame, true, DEFAULT_UNSENT_LIMIT, cluster);
                }
                _ => {}
            }
        }
        self.pipes.send(now, cluster);
    }
}
