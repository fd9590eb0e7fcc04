//! The line that MONITOR's clients get for each command.

use super::{ClientFlags, ClientId, Clients};
use crate::clock::Clock;
use crate::command::Origin;
use crate::config::Config;
use crate::config::text::quoted;
use crate::engine::stats::{CommandRun, redacted};

impl Clients {
    pub(crate) fn feed_monitors(
        &mut self,
        caller: ClientId,
        db: usize,
        run: &CommandRun,
        config: &Config,
        clock: &Clock,
    ) {
        let monitors: Vec<_> = self.monitors.iter().copied().collect();
        if monitors.is_empty() {
            return;
        }
        let line = self.monitor_line(caller, db, run, clock.now_us());
        for id in monitors {
            self.touch(id).out.status(&line);
            self.enforce_output_limit(id, config, clock);
        }
    }

    fn monitor_line(&self, caller: ClientId, db: usize, run: &CommandRun, now_us: i64) -> String {
        let client = &self[caller];
        let source = if run.origin == Origin::Script {
            "lua".into()
        } else if client.flags.contains(ClientFlags::UNIX_SOCKET) {
            format!("unix:{}", client.peer_address.trim_end_matches(":0"))
        } else {
            client.peer_address.clone()
        };
        let words: Vec<_> = redacted(run.command, run.args).into_iter().map(quoted).collect();
        let (seconds, micros) = (now_us / 1_000_000, now_us % 1_000_000);
        format!("{seconds}.{micros:06} [{db} {source}] {}", words.join(" "))
    }
}
