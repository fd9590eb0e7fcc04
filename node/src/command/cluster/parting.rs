//! Puts a stop off until a replica has taken over.

use crate::command::Node;
use crate::config::ShutdownFlags;

impl Node {
    /// Has the node stop, after a hand-over if the cluster makes one.
    pub fn hand_over_and_shut_down(&mut self, flags: ShutdownFlags) {
        let may_wait = !flags.contains(ShutdownFlags::NOW) && self.shutdown_in_ms().is_none();
        if let Some(membership) = self.cluster.as_mut().filter(|_| may_wait) {
            membership.protocol.start_shutdown_failover(membership.now(&self.clock));
            if membership.protocol.is_in_shutdown_failover() {
                membership.deferred_shutdown = Some(flags);
                return;
            }
        }
        self.request_shutdown(flags, None);
    }

    /// Goes on with a stop whose hand-over has ended, one way or the other.
    pub fn resume_shutdown(&mut self) {
        let membership = self.cluster.as_mut().filter(|it| !it.protocol.is_in_shutdown_failover());
        if let Some(flags) = membership.and_then(|it| it.deferred_shutdown.take()) {
            self.request_shutdown(flags, None);
        }
    }
}
