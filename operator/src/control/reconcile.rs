//! One pass: observe, plan, act.

use std::collections::BTreeSet;
use std::time::Instant;

use crate::control::act::{self, task};
use crate::control::backoff::{Backoff, Task, TaskFailure};
use crate::control::metrics;
use crate::control::observe::{Observation, Sessions, observe, weigh};
use crate::control::plan::{Action, Plan, plan};
use crate::control::platform::Platform;
use crate::model::spec::{Basis, Settings, Spec};
use crate::model::status::Phase;

const PREPARATION: Task = Task { member: None, purpose: "prepare" };

/// Holds the connections to one cluster's nodes, and no state that a restarted operator would need.
#[derive(Default)]
pub struct Reconciler {
    sessions: Sessions,
    backoff: Backoff,
    /// The spec under which the failures in `backoff` happened.
    spec: Option<Spec>,
}

impl Reconciler {
    /// The first half of a pass. The caller publishes the plan's status before [`Self::act`], which
    /// may take a while.
    pub async fn plan<P: Platform>(
        &mut self,
        spec: &Spec,
        platform: &mut P,
    ) -> Result<(Observation, Plan), P::Error> {
        let started = Instant::now();
        let inventory = platform.inventory(spec).await?;
        let mut observation =
            observe(inventory, &Settings::new(spec, None), &mut self.sessions).await;
        if spec.balance.by != Basis::Slots {
            weigh(&mut observation, spec.balance, spec.masters, &self.sessions).await;
        }
        let mut plan = plan(spec, &observation);
        metrics::count_observation(started.elapsed());

        // An edit may fix the failure, so it clears the backoff.
        let is_edited = self.spec.replace(spec.clone()).as_ref() != Some(spec);
        let tasks: BTreeSet<_> = plan.actions.iter().map(task).chain([PREPARATION]).collect();
        self.backoff.retain(|task| !is_edited && tasks.contains(&task));
        if let Some((reason, message)) = self.backoff.report() {
            plan.status.conclude(Phase::Degraded, reason, message);
        }
        Ok((observation, plan))
    }

    /// The second half of a pass. An action that fails does not stop the others. The returned
    /// messages are for the log; a failure that lasts also gets into the status.
    pub async fn act<P: Platform>(
        &mut self,
        spec: &Spec,
        plan: &Plan,
        observation: &Observation,
        platform: &mut P,
    ) -> Vec<String> {
        let (started, mut failures) = (Instant::now(), Vec::new());
        let mut is_prepared = false;
        if !spec.paused && self.backoff.is_due(PREPARATION, started) {
            match platform.prepare(spec, plan.settings.as_ref()).await {
                Ok(()) => is_prepared = true,
                Err(error) if P::is_stale(&error) => {}
                Err(error) => {
                    let message = error.to_string();
                    failures.push(TaskFailure {
                        task: PREPARATION,
                        is_from_platform: true,
                        message,
                    });
                }
            }
        }
        // The cluster is healed even while `prepare` fails.
        let is_possible = |action: &&Action| {
            (is_prepared || !action.needs_template()) && self.backoff.is_due(task(action), started)
        };
        let actions: Vec<_> = plan.actions.iter().filter(is_possible).collect();
        let sessions = &mut self.sessions;
        failures.extend(act::carry_out(&actions, spec, observation, platform, sessions).await);
        let messages = failures.iter().map(|failure| failure.message.clone()).collect();
        metrics::count_failures(failures.len());
        self.backoff.record(failures, started, Instant::now());
        messages
    }

    /// Whether the next pass is worth starting at once.
    pub fn should_hurry(&self, plan: &Plan) -> bool {
        plan.is_urgent() && self.backoff.is_empty()
    }
}
