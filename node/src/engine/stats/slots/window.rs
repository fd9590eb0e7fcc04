//! How many commands each slot has had lately.
//!
//! The counters are marked once in every period, and "lately" is since the last mark but one. Periods
//! go by the calendar, so that nodes measure over the same time and can be compared. The window begins
//! anew whenever the node's slots change, so that the same holds for those.

use std::time::Duration;

use crate::slot::{Slot, SlotSet};

#[derive(Clone, Default)]
struct Mark {
    at_ms: i64,
    /// By the index of the slot. Empty if all were zero.
    commands: Vec<u64>,
}

pub struct Window {
    owned: SlotSet,
    period: Option<u128>,
    start: Mark,
    middle: Mark,
}

impl Window {
    pub fn new(now_ms: i64) -> Window {
        let mark = Mark { at_ms: now_ms, commands: Vec::new() };
        Window { owned: SlotSet::default(), period: None, start: mark.clone(), middle: mark }
    }

    /// `period` is the number of the present one.
    pub fn advance(
        &mut self,
        now_ms: i64,
        period: u128,
        owned: &SlotSet,
        commands: impl Iterator<Item = u64>,
    ) {
        let mark = || Mark { at_ms: now_ms, commands: commands.collect() };
        let is_new_period = self.period.replace(period).is_some_and(|last| last != period);
        if *owned != self.owned {
            (self.owned, self.start) = (owned.clone(), mark());
            self.middle = self.start.clone();
        } else if is_new_period {
            self.start = std::mem::replace(&mut self.middle, mark());
        }
    }

    pub fn length(&self, now_ms: i64) -> Duration {
        Duration::from_millis((now_ms - self.start.at_ms) as u64)
    }

    /// `commands` is the slot's counter now.
    pub fn count(&self, slot: Slot, commands: u64) -> u64 {
        commands - self.start.commands.get(slot.index()).unwrap_or(&0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_spans_one_to_two_periods_until_the_slots_change() {
        let (mut window, slot) = (Window::new(0), Slot::new(0).unwrap());
        let mut at = |second: i64, owned: &SlotSet| {
            let (now_ms, commands) = (second * 1000, second as u64 * 5);
            window.advance(now_ms, second as u128 / 10, owned, [commands].into_iter());
            (window.length(now_ms).as_secs(), window.count(slot, commands))
        };
        let mut owned = SlotSet::default();
        let seen = [5, 10, 19, 20, 21].map(|second| at(second, &owned));
        assert_eq!(seen, [(5, 25), (10, 50), (19, 95), (10, 50), (11, 55)]);
        owned.insert(slot);
        assert_eq!([22, 25, 30, 40].map(|second| at(second, &owned).0), [0, 3, 8, 10]);
    }
}
