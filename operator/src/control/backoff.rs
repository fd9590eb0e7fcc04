//! Actions that keep failing: when to try each again, and what to tell the user.
//!
//! This is kept only in memory. Forgetting it costs a few early tries.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::model::topology::MemberId;

const FIRST_DELAY: Duration = Duration::from_millis(250);
const LONGEST_DELAY: Duration = Duration::from_secs(60);
/// A node may refuse a command only because the cluster has changed since the observation, so its
/// first failures are not reported. The platform's failures are reported at once.
const NODE_FAILURES_BEFORE_REPORT: u32 = 4;

/// An action's purpose and the member that it concerns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Task {
    pub member: Option<MemberId>,
    pub purpose: &'static str,
}

#[derive(Debug)]
pub struct TaskFailure {
    pub task: Task,
    pub is_from_platform: bool,
    /// Includes the server's own error.
    pub message: String,
}

#[derive(Default)]
pub struct Backoff(BTreeMap<Task, FailedTask>);

struct FailedTask {
    failure: TaskFailure,
    tries: u32,
    retry_at: Instant,
}

impl Backoff {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_due(&self, task: Task, now: Instant) -> bool {
        self.0.get(&task).is_none_or(|failed| failed.retry_at <= now)
    }

    pub fn retain(&mut self, is_kept: impl Fn(Task) -> bool) {
        self.0.retain(|&task, _| is_kept(task));
    }

    /// Records the outcome of the tasks that were due at `started`.
    pub fn record(&mut self, failures: Vec<TaskFailure>, started: Instant, now: Instant) {
        let tried: BTreeMap<_, _> = self.0.extract_if(.., |_, it| it.retry_at <= started).collect();
        for failure in failures {
            let earlier = tried.get(&failure.task).map_or(0, |failed| failed.tries);
            let delay = FIRST_DELAY.saturating_mul(2u32.saturating_pow(earlier)).min(LONGEST_DELAY);
            let failed = FailedTask { failure, tries: earlier + 1, retry_at: now + delay };
            self.0.insert(failed.failure.task, failed);
        }
    }

    /// The reason and message for the status.
    pub fn report(&self) -> Option<(&'static str, &str)> {
        self.0.values().find_map(|FailedTask { failure, tries, .. }| {
            match failure.is_from_platform {
                true => Some(("Blocked", failure.message.as_str())),
                false if *tries >= NODE_FAILURES_BEFORE_REPORT => {
                    Some(("ActionFailed", &failure.message))
                }
                false => None,
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TASK: Task = Task { member: None, purpose: "move slots" };

    #[test]
    fn the_wait_doubles_up_to_a_limit_and_a_success_ends_it() {
        let (mut backoff, mut now, mut waits) = (Backoff::default(), Instant::now(), Vec::new());
        for tries in 1..=10 {
            let failure =
                TaskFailure { task: TASK, is_from_platform: false, message: "OOM".into() };
            backoff.record(vec![failure], now, now);
            assert_eq!(backoff.report(), (tries >= 4).then_some(("ActionFailed", "OOM")));
            let failed_at = now;
            while !backoff.is_due(TASK, now) {
                backoff.record(Vec::new(), now, now);
                now += FIRST_DELAY;
            }
            waits.push((now - failed_at).as_secs());
        }
        assert_eq!(waits, [0, 0, 1, 2, 4, 8, 16, 32, 60, 60]);
        backoff.record(Vec::new(), now, now);
        assert!(backoff.is_empty());
    }
}
