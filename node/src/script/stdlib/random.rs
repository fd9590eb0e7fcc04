//! `math.random`. It is POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.

use std::cell::Cell;
use std::rc::Rc;

use crate::script::call::{Call, Module};
use crate::script::error::{LuaError, Result};

struct Generator(Cell<u64>);

impl Generator {
    fn seed(&self, seed: u32) {
        self.0.set(u64::from(seed) << 16 | 0x330e);
    }

    /// A number from 0 up to, but not including, 1.
    fn fraction(&self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        self.0.set(self.0.get().wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1));
        ((self.0.get() >> 17) % RANGE) as f64 / RANGE as f64
    }
}

pub(super) fn define(module: &Module) -> mlua::Result<()> {
    let generator = Rc::new(Generator(Cell::new(fastrand::u64(..))));
    let seeded = Rc::clone(&generator);
    module
        .define("randomseed", move |call| call.integer(1).map(|seed| seeded.seed(seed as u32)))?;
    module.define("random", move |call| random(call, generator.fraction()))
}

fn random(call: &Call, fraction: f64) -> Result<f64> {
    let (low, high) = match call.len() {
        0 => return Ok(fraction),
        1 => (1.0, call.integer(1)? as f64),
        2 => (call.integer(1)? as f64, call.integer(2)? as f64),
        _ => return Err(LuaError::message("wrong number of arguments")),
    };
    if low > high {
        return Err(call.bad_argument(call.len(), "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
