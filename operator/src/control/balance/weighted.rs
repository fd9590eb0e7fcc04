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

use super::{ShardSlots, SlotMove};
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

pub struct WeightModel {
    /// Indexed by slot.
    weights: Vec<f64>,
    bytes: Vec<u64>,
    basis: Basis,
    tolerance: f64,
}

/// A shard, as the moves chosen so far would leave it.
struct Bin {
    stays: bool,
    /// Lightest first.
    heavy: Vec<Slot>,
    /// The slots to move first are at the end.
    light: Vec<Slot>,
    lump_weight: f64,
    weight: f64,
    /// The number of its slots. A shard that stays keeps one, as a master with none becomes a
    /// replica.
    count: usize,
}

struct Balancer<'a> {
    weight_model: &'a WeightModel,
    bins: Vec<Bin>,
    /// What a shard without an oversized slot should weigh.
    share: f64,
    /// Each step is an improvement only after those before it.
    steps: Vec<BalanceStep>,
}

struct BalanceStep {
    slot: Slot,
    from: usize,
    to: usize,
}

impl WeightModel {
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
    pub fn is_significant(&self) -> bool {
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
    pub fn slot_moves(&self, shard_slots: &[ShardSlots]) -> Vec<SlotMove> {
        let shards = shard_slots.iter().filter(|it| it.stays).count();
        let padding =
            (self.least() - self.total()).max(self.total() / shards as f64 * EMPTY_WEIGHT);
        let weights = self.weights.iter().map(|it| it + padding / Slot::COUNT as f64).collect();
        let padded = Self { weights, bytes: self.bytes.clone(), ..*self };
        let mut balancer = Balancer::new(&padded, shard_slots, shards);
        balancer.spread_heavy_slots();
        // Beside one hot key the other slots may weigh almost nothing, and moving them would not
        // help.
        let oversized: f64 = self.oversized(shards).into_iter().map(|slot| self.of(slot)).sum();
        let is_negligible = oversized > 0.0 && self.total() - oversized < self.least();
        if !is_negligible || shard_slots.iter().any(ShardSlots::is_coming_or_going) {
            balancer.fill_with_light_slots();
        }
        let runs = balancer.steps.chunk_by(|a, b| (a.from, a.to) == (b.from, b.to));
        let slot_move = |run: &[BalanceStep]| SlotMove {
            from: run[0].from,
            to: run[0].to,
            slots: run.iter().map(|it| it.slot).collect(),
        };
        runs.map(slot_move).collect()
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

impl<'a> Balancer<'a> {
    fn new(weight_model: &'a WeightModel, shard_slots: &[ShardSlots], shards: usize) -> Self {
        let mut heaviest = weight_model.weights.clone();
        heaviest.select_nth_unstable_by(shards, |a, b| b.total_cmp(a));
        let (share, average) = (
            level(&heaviest[..shards], weight_model.total()),
            weight_model.total() / Slot::COUNT as f64,
        );
        let bin = |owned: &ShardSlots| {
            let is_lump =
                |slot: &Slot| weight_model.of(*slot) > share * weight_model.tolerance / 2.0;
            let (mut heavy, mut light): (Vec<_>, Vec<_>) = owned.slots.iter().partition(is_lump);
            heavy.sort_by(|&a, &b| weight_model.of(a).total_cmp(&weight_model.of(b)));
            if weight_model.basis == Basis::Load {
                // Prefers the slots that move the most load for the fewest bytes.
                let worth = |slot: Slot| match weight_model.of(slot) {
                    weight if weight < NOTABLE * average => 0.0,
                    weight => weight / (1 + weight_model.bytes[slot.index()]) as f64,
                };
                light.sort_by(|&a, &b| worth(a).total_cmp(&worth(b)));
            }
            let lump_weight = heavy.iter().map(|&slot| weight_model.of(slot)).sum();
            let (weight, count) = (weight_model.weight(&owned.slots), owned.slots.len());
            Bin { stays: owned.stays, heavy, light, lump_weight, weight, count }
        };
        Self { weight_model, bins: shard_slots.iter().map(bin).collect(), share, steps: Vec::new() }
    }

    fn spread_heavy_slots(&mut self) {
        let (weight_model, slack) = (self.weight_model, self.slack());
        for from in 0..self.bins.len() {
            while !self.bins[from].stays && !self.bins[from].heavy.is_empty() {
                let to = self.lightest(|bin| bin.lump_weight);
                self.move_heavy_slot(from, self.bins[from].heavy.len() - 1, to);
            }
        }
        loop {
            let to = self.lightest(|bin| bin.lump_weight);
            let lacks_sand = self.fill_level() < self.share - slack;
            let choice = |(from, bin): (usize, &Bin)| {
                let excess = bin.lump_weight - self.share - slack;
                let gain = bin.lump_weight - self.bins[to].lump_weight - slack / 2.0;
                let helpful = bin.heavy.partition_point(|&slot| weight_model.of(slot) < gain);
                let sufficient = bin.heavy.partition_point(|&slot| weight_model.of(slot) < excess);
                let is_due = (excess > 0.0 || lacks_sand) && bin.count > 1;
                Some((from, sufficient.min(helpful.checked_sub(1)?), bin.lump_weight))
                    .filter(|_| is_due)
            };
            let choices = self.bins.iter().enumerate().filter_map(choice);
            let Some((from, heavy_slot, _)) = choices.max_by(|a, b| a.2.total_cmp(&b.2)) else {
                return;
            };
            self.move_heavy_slot(from, heavy_slot, to);
        }
    }

    fn fill_with_light_slots(&mut self) {
        let (level, slack) = (self.fill_level(), self.slack());
        let excess =
            |bin: &Bin| bin.weight - if bin.stays { bin.lump_weight.max(level) } else { 0.0 };
        let must_empty = |bin: &Bin| !bin.stays && !bin.light.is_empty();
        let offness = |bin: &Bin| excess(bin).max(self.share - bin.weight);
        if !self.bins.iter().any(|bin| must_empty(bin) || (bin.stays && offness(bin) > slack)) {
            return;
        }
        // A light slot that has moved is not moved again, so this loop ends.
        loop {
            let to = self.lightest(excess);
            let can_give = |bin: &Bin| {
                must_empty(bin) || (bin.stays && bin.count > 1 && !bin.light.is_empty())
            };
            let givers = self.bins.iter().enumerate().filter(|(_, bin)| can_give(bin));
            let urgency = |bin: &Bin| if bin.stays { excess(bin) } else { f64::INFINITY };
            let Some((from, bin)) = givers.max_by(|a, b| urgency(a.1).total_cmp(&urgency(b.1)))
            else {
                return;
            };
            let (surplus, deficit) = (urgency(bin), -excess(&self.bins[to]));
            let needed = surplus.max(deficit) - slack / 2.0;
            let mut left = needed.min(surplus).min(deficit);
            if bin.stays && left <= 0.0 {
                return;
            }
            while can_give(&self.bins[from])
                && let Some(slot) = self.bins[from].light.pop()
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
    fn fill_level(&self) -> f64 {
        let heavy = self.bins.iter().filter(|bin| bin.stays).map(|bin| bin.lump_weight);
        level(&Vec::from_iter(heavy), self.bins.iter().map(|bin| bin.weight).sum())
    }

    fn slack(&self) -> f64 {
        self.share * self.weight_model.tolerance
    }

    /// The lightest of the shards that stay.
    fn lightest(&self, measure: impl Fn(&Bin) -> f64) -> usize {
        let staying = self.bins.iter().enumerate().filter(|(_, bin)| bin.stays);
        let order = |a: &Bin, b: &Bin| {
            measure(a).total_cmp(&measure(b)).then(a.weight.total_cmp(&b.weight))
        };
        staying.min_by(|a, b| order(a.1, b.1)).expect("one holding stays").0
    }

    fn move_heavy_slot(&mut self, from: usize, index: usize, to: usize) {
        let (weight_model, slot) = (self.weight_model, self.bins[from].heavy.remove(index));
        let weight = self.carry(slot, from, to);
        self.bins[from].lump_weight -= weight;
        let bin = &mut self.bins[to];
        bin.lump_weight += weight;
        bin.heavy.insert(bin.heavy.partition_point(|&it| weight_model.of(it) < weight), slot);
    }

    /// Moves the slot, and returns its weight.
    fn carry(&mut self, slot: Slot, from: usize, to: usize) -> f64 {
        let weight = self.weight_model.of(slot);
        self.steps.push(BalanceStep { slot, from, to });
        self.bins[from].count -= 1;
        self.bins[to].count += 1;
        self.bins[from].weight -= weight;
        self.bins[to].weight += weight;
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
