//! Evens out memory or load.
//!
//! A slot is *heavy* if it weighs too much to be placed just anywhere, and otherwise *light*. Heavy
//! slots are spread first, and only as far as light slots could not make up for them. Light slots
//! then fill each shard up to a common level.
//!
//! The algorithm keeps no state, and still does not flap. Moves begin when a shard is outside the
//! tolerance and aim for half of it, so noise has to cross the other half to start another. And
//! each move takes weight from a heavier shard to a lighter one by a margin, so none is ever
//! undone.

use super::{Holding, Shift};
use crate::model::spec::{Balance, Basis};
use crate::model::topology::{Slot, SlotSet};

/// Below these totals, the differences between shards are noise. An idle cluster therefore keeps
/// the layout of its busy hours.
const LEAST_BYTES: f64 = (8 << 20) as f64;
const LEAST_COMMANDS_PER_SECOND: f64 = 500.0;
/// Every slot weighs a little, so that empty ones are spread too. This is the sum of that extra
/// weight, as a fraction of one shard's weight.
const EMPTY_WEIGHT: f64 = 0.01;
/// When balancing by load, a slot with this many times the average is worth splitting a range for.
const NOTABLE: f64 = 4.0;

pub struct Scales {
    /// Indexed by slot.
    weights: Vec<f64>,
    bytes: Vec<u64>,
    basis: Basis,
    tolerance: f64,
}

/// A shard, as the moves chosen so far would leave it.
struct Pan {
    stays: bool,
    /// Lightest first.
    lumps: Vec<Slot>,
    /// The slots to move first are at the end.
    sand: Vec<Slot>,
    lump_weight: f64,
    weight: f64,
    /// The number of its slots. A shard that stays keeps one, as a master with none becomes a
    /// replica.
    count: usize,
}

struct Levelling<'a> {
    scales: &'a Scales,
    pans: Vec<Pan>,
    /// What a shard without an oversized slot should weigh.
    share: f64,
    /// Each step is an improvement only after those before it.
    steps: Vec<Step>,
}

struct Step {
    slot: Slot,
    from: usize,
    to: usize,
}

impl Scales {
    /// Both vectors are indexed by slot. `rates` are commands a second.
    pub fn new(balance: Balance, bytes: Vec<u64>, rates: Vec<f64>) -> Self {
        let weights = match balance.by {
            Basis::Load => rates,
            _ => bytes.iter().map(|&bytes| bytes as f64).collect(),
        };
        Self {
            weights,
            bytes,
            basis: balance.by,
            tolerance: f64::from(balance.tolerance_percent) / 100.0,
        }
    }

    pub fn weight(&self, slots: &SlotSet) -> f64 {
        slots.iter().map(|slot| self.weights[slot.index()]).sum()
    }

    pub fn bytes(&self, slots: &SlotSet) -> u64 {
        slots.iter().map(|slot| self.bytes[slot.index()]).sum()
    }

    /// Whether the total weight is large enough to balance by.
    pub fn is_telling(&self) -> bool {
        self.total() >= self.least()
    }

    /// The slots that alone put a shard over the tolerance, heaviest first.
    pub fn oversized(&self, shards: usize) -> Vec<Slot> {
        let most = self.total().max(self.least()) / shards as f64 * (1.0 + self.tolerance);
        let all = SlotSet::all();
        let mut slots = Vec::from_iter(all.iter().filter(|slot| self.weights[slot.index()] > most));
        slots.sort_by(|a, b| self.weights[b.index()].total_cmp(&self.weights[a.index()]));
        slots
    }

    /// Returns the moves to make. The caller may carry out the first, in whole or in part, and then
    /// call again. At least one shard must stay.
    pub fn shifts(&self, holdings: &[Holding]) -> Vec<Shift> {
        let shards = holdings.iter().filter(|it| it.stays).count();
        let padding =
            (self.least() - self.total()).max(self.total() / shards as f64 * EMPTY_WEIGHT);
        let weights = self.weights.iter().map(|it| it + padding / Slot::COUNT as f64).collect();
        let padded = Self { weights, bytes: self.bytes.clone(), ..*self };
        let mut levelling = Levelling::new(&padded, holdings, shards);
        levelling.part_lumps();
        // Beside one hot key the other slots may weigh almost nothing, and moving them would not
        // help.
        let oversized: f64 = self.oversized(shards).into_iter().map(|slot| self.of(slot)).sum();
        let is_negligible = oversized > 0.0 && self.total() - oversized < self.least();
        if !is_negligible || holdings.iter().any(Holding::is_coming_or_going) {
            levelling.pour_sand();
        }
        let runs = levelling.steps.chunk_by(|a, b| (a.from, a.to) == (b.from, b.to));
        let shift = |run: &[Step]| Shift {
            from: run[0].from,
            to: run[0].to,
            slots: run.iter().map(|it| it.slot).collect(),
        };
        runs.map(shift).collect()
    }

    fn total(&self) -> f64 {
        self.weights.iter().sum()
    }

    fn least(&self) -> f64 {
        if self.basis == Basis::Load { LEAST_COMMANDS_PER_SECOND } else { LEAST_BYTES }
    }

    pub fn of(&self, slot: Slot) -> f64 {
        self.weights[slot.index()]
    }
}

impl<'a> Levelling<'a> {
    fn new(scales: &'a Scales, holdings: &[Holding], shards: usize) -> Self {
        let mut heaviest = scales.weights.clone();
        heaviest.select_nth_unstable_by(shards, |a, b| b.total_cmp(a));
        let (share, average) =
            (level(&heaviest[..shards], scales.total()), scales.total() / Slot::COUNT as f64);
        let pan = |holding: &Holding| {
            let is_lump = |slot: &Slot| scales.of(*slot) > share * scales.tolerance / 2.0;
            let (mut lumps, mut sand): (Vec<_>, Vec<_>) = holding.slots.iter().partition(is_lump);
            lumps.sort_by(|&a, &b| scales.of(a).total_cmp(&scales.of(b)));
            if scales.basis == Basis::Load {
                // Prefers the slots that move the most load for the fewest bytes.
                let worth = |slot: Slot| match scales.of(slot) {
                    weight if weight < NOTABLE * average => 0.0,
                    weight => weight / (1 + scales.bytes[slot.index()]) as f64,
                };
                sand.sort_by(|&a, &b| worth(a).total_cmp(&worth(b)));
            }
            let lump_weight = lumps.iter().map(|&slot| scales.of(slot)).sum();
            let (weight, count) = (scales.weight(&holding.slots), holding.slots.len());
            Pan { stays: holding.stays, lumps, sand, lump_weight, weight, count }
        };
        Self { scales, pans: holdings.iter().map(pan).collect(), share, steps: Vec::new() }
    }

    fn part_lumps(&mut self) {
        let (scales, slack) = (self.scales, self.slack());
        for from in 0..self.pans.len() {
            while !self.pans[from].stays && !self.pans[from].lumps.is_empty() {
                let to = self.lightest(|pan| pan.lump_weight);
                self.move_lump(from, self.pans[from].lumps.len() - 1, to);
            }
        }
        loop {
            let to = self.lightest(|pan| pan.lump_weight);
            let lacks_sand = self.sand_level() < self.share - slack;
            let choice = |(from, pan): (usize, &Pan)| {
                let excess = pan.lump_weight - self.share - slack;
                let gain = pan.lump_weight - self.pans[to].lump_weight - slack / 2.0;
                let helpful = pan.lumps.partition_point(|&slot| scales.of(slot) < gain);
                let sufficient = pan.lumps.partition_point(|&slot| scales.of(slot) < excess);
                let is_due = (excess > 0.0 || lacks_sand) && pan.count > 1;
                Some((from, sufficient.min(helpful.checked_sub(1)?), pan.lump_weight))
                    .filter(|_| is_due)
            };
            let choices = self.pans.iter().enumerate().filter_map(choice);
            let Some((from, lump, _)) = choices.max_by(|a, b| a.2.total_cmp(&b.2)) else { return };
            self.move_lump(from, lump, to);
        }
    }

    fn pour_sand(&mut self) {
        let (level, slack) = (self.sand_level(), self.slack());
        let excess =
            |pan: &Pan| pan.weight - if pan.stays { pan.lump_weight.max(level) } else { 0.0 };
        let must_empty = |pan: &Pan| !pan.stays && !pan.sand.is_empty();
        let offness = |pan: &Pan| excess(pan).max(self.share - pan.weight);
        if !self.pans.iter().any(|pan| must_empty(pan) || (pan.stays && offness(pan) > slack)) {
            return;
        }
        // A light slot that has moved is not moved again, so this loop ends.
        loop {
            let to = self.lightest(excess);
            let can_give =
                |pan: &Pan| must_empty(pan) || (pan.stays && pan.count > 1 && !pan.sand.is_empty());
            let givers = self.pans.iter().enumerate().filter(|(_, pan)| can_give(pan));
            let urgency = |pan: &Pan| if pan.stays { excess(pan) } else { f64::INFINITY };
            let Some((from, pan)) = givers.max_by(|a, b| urgency(a.1).total_cmp(&urgency(b.1)))
            else {
                return;
            };
            let (surplus, deficit) = (urgency(pan), -excess(&self.pans[to]));
            let needed = surplus.max(deficit) - slack / 2.0;
            let mut left = needed.min(surplus).min(deficit);
            if pan.stays && left <= 0.0 {
                return;
            }
            while can_give(&self.pans[from])
                && let Some(slot) = self.pans[from].sand.pop()
            {
                left -= self.carry(slot, from, to);
                if left <= 0.0 {
                    break;
                }
            }
        }
    }

    /// The weight to which light slots can fill every shard whose heavy slots do not already exceed
    /// it.
    fn sand_level(&self) -> f64 {
        let lumps = self.pans.iter().filter(|pan| pan.stays).map(|pan| pan.lump_weight);
        level(&Vec::from_iter(lumps), self.pans.iter().map(|pan| pan.weight).sum())
    }

    fn slack(&self) -> f64 {
        self.share * self.scales.tolerance
    }

    /// The lightest of the shards that stay.
    fn lightest(&self, measure: impl Fn(&Pan) -> f64) -> usize {
        let staying = self.pans.iter().enumerate().filter(|(_, pan)| pan.stays);
        let order = |a: &Pan, b: &Pan| {
            measure(a).total_cmp(&measure(b)).then(a.weight.total_cmp(&b.weight))
        };
        staying.min_by(|a, b| order(a.1, b.1)).expect("one holding stays").0
    }

    fn move_lump(&mut self, from: usize, index: usize, to: usize) {
        let (scales, slot) = (self.scales, self.pans[from].lumps.remove(index));
        let weight = self.carry(slot, from, to);
        self.pans[from].lump_weight -= weight;
        let pan = &mut self.pans[to];
        pan.lump_weight += weight;
        pan.lumps.insert(pan.lumps.partition_point(|&it| scales.of(it) < weight), slot);
    }

    /// Moves the slot, and returns its weight.
    fn carry(&mut self, slot: Slot, from: usize, to: usize) -> f64 {
        let weight = self.scales.of(slot);
        self.steps.push(Step { slot, from, to });
        self.pans[from].count -= 1;
        self.pans[to].count += 1;
        self.pans[from].weight -= weight;
        self.pans[to].weight += weight;
        weight
    }
}

/// The common level that results from sharing `total` among bins which already hold these fixed
/// parts of it.
fn level(fixed: &[f64], mut total: f64) -> f64 {
    let mut fixed = fixed.to_vec();
    fixed.sort_by(f64::total_cmp);
    while let [_, .., highest] = fixed[..]
        && highest > total / fixed.len() as f64
    {
        total -= highest;
        fixed.pop();
    }
    total / fixed.len() as f64
}
