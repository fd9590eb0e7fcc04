//! Integers of any width up to 64 bits, at any bit offset in a string, most significant bit first.

use std::ops::RangeInclusive;

use super::bitmap;

/// What happens to a value that does not fit its field: the OVERFLOW option of BITFIELD.
#[derive(Clone, Copy, Debug)]
pub enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// An integer type whose every value is an `i64`.
#[derive(Clone, Copy, Debug)]
pub struct IntType {
    signed: bool,
    width: u32,
}

impl IntType {
    pub fn new(signed: bool, width: u32) -> Option<Self> {
        (1..=63 + u32::from(signed)).contains(&width).then_some(Self { signed, width })
    }

    pub fn width(self) -> u32 {
        self.width
    }

    /// The value that the field holds after `value` is stored. An unsigned type reads a negative
    /// `value` as a `u64`.
    pub fn convert(self, value: i64, overflow: Overflow) -> Option<i64> {
        self.fit(if self.signed { value.into() } else { value.cast_unsigned().into() }, overflow)
    }

    pub fn add(self, value: i64, increment: i64, overflow: Overflow) -> Option<i64> {
        self.fit(i128::from(value) + i128::from(increment), overflow)
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let range = self.range();
        match overflow {
            Overflow::Wrap => Some(self.extend(value as u64)),
            Overflow::Saturate => Some(value.clamp(*range.start(), *range.end()) as i64),
            Overflow::Fail => range.contains(&value).then_some(value as i64),
        }
    }

    fn range(self) -> RangeInclusive<i128> {
        let min = if self.signed { -(1 << (self.width - 1)) } else { 0 };
        min..=min + (1 << self.width) - 1
    }

    /// The value that the low bits of `bits` stand for.
    fn extend(self, bits: u64) -> i64 {
        let unused = 64 - self.width;
        let high = bits << unused;
        if self.signed { high.cast_signed() >> unused } else { (high >> unused).cast_signed() }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub int: IntType,
    pub offset: u64,
}

impl Field {
    /// The length of the shortest string that has the whole field.
    pub fn len_to_hold(self) -> usize {
        bitmap::len_to_hold(self.offset + u64::from(self.int.width) - 1)
    }

    /// Reads the field. Bits past the end of the string read as zero.
    pub fn get(self, bytes: &[u8]) -> i64 {
        self.int.extend((self.window(bytes) >> self.shift()) as u64)
    }

    /// Panics if the string is shorter than [`Field::len_to_hold`].
    pub fn set(self, bytes: &mut [u8], value: i64) {
        let mask = ((1 << self.int.width) - 1) << self.shift();
        let window = self.window(bytes) & !mask | ((value as u128) << self.shift()) & mask;
        let touched = &mut bytes[self.first_byte()..self.len_to_hold()];
        touched.copy_from_slice(&window.to_be_bytes()[..touched.len()]);
    }

    fn first_byte(self) -> usize {
        (self.offset / 8) as usize
    }

    /// The sixteen bytes that start at the field's first byte.
    fn window(self, bytes: &[u8]) -> u128 {
        let present = bytes.get(self.first_byte()..).unwrap_or_default();
        let mut window = [0; 16];
        let len = present.len().min(window.len());
        window[..len].copy_from_slice(&present[..len]);
        u128::from_be_bytes(window)
    }

    /// How many bits of the window lie after the field.
    fn shift(self) -> u32 {
        u128::BITS - (self.offset % 8) as u32 - self.int.width
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_exactly_its_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let Some(int) = IntType::new(rng.bool(), rng.u32(1..=64)) else { continue };
            let field = Field { int, offset: rng.u64(..40) };
            let mut bytes = vec![0; field.len_to_hold() + rng.usize(..3)];
            rng.fill(&mut bytes);
            let value = int.convert(rng.i64(..), Overflow::Wrap).unwrap();
            let mut expected = bytes.clone();
            for (index, power) in (field.offset..).zip((0..int.width).rev()) {
                bitmap::set(&mut expected, index, value >> power & 1 == 1);
            }
            field.set(&mut bytes, value);
            assert_eq!(bytes, expected);
            assert_eq!(field.get(&bytes), value);
        }
    }

    #[test]
    fn overflow_wraps_saturates_or_fails() {
        let sums = |signed, width, value, increment| {
            let int = IntType::new(signed, width).unwrap();
            [Overflow::Wrap, Overflow::Saturate, Overflow::Fail]
                .map(|overflow| int.add(value, increment, overflow))
        };
        assert_eq!(sums(true, 8, 100, 27), [Some(127); 3]);
        assert_eq!(sums(true, 8, 100, 28), [Some(-128), Some(127), None]);
        assert_eq!(sums(false, 8, 1, -2), [Some(255), Some(0), None]);
        assert_eq!(sums(true, 64, i64::MIN, -1), [Some(i64::MAX), Some(i64::MIN), None]);
        assert_eq!(sums(false, 63, i64::MAX, 1), [Some(0), Some(i64::MAX), None]);
        assert_eq!(IntType::new(false, 8).unwrap().convert(-1, Overflow::Saturate), Some(255));
    }
}
