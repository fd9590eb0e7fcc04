//! The arithmetic of INCRBYFLOAT.
//!
//! Redis adds in x87 extended precision and prints 17 decimals, which is why 0.1 and 0.2 make 0.3
//! there. The same is done here in software, so that the result is the same on every processor.

use std::fmt;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

const MAX_TEXT: usize = 5 * 1024;
const DECIMALS: usize = 17;

/// An 80-bit float that is not NaN.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extended(X87DoubleExtended);

impl Extended {
    pub fn parse(text: &[u8]) -> Option<Extended> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT)?;
        // Rust's parser decides what is a number, because it is stricter than `rustc_apfloat`'s.
        let double: f64 = text.parse().ok()?;
        if !text.contains(|c: char| c.is_ascii_digit()) {
            let infinity = X87DoubleExtended::INFINITY;
            return double
                .is_infinite()
                .then(|| Extended(if double < 0.0 { -infinity } else { infinity }));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
        (parsed.value.is_finite() && !vanished).then_some(Extended(parsed.value))
    }

    pub fn is_infinite(self) -> bool {
        self.0.is_infinite()
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Extended) -> Option<Extended> {
        Some((self.0 + other.0).value).filter(|sum| sum.is_finite()).map(Extended)
    }
}

/// Prints without an exponent, rounded to 17 decimals, less trailing zeros.
impl fmt::Display for Extended {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const EXPONENT_BIAS: i32 = 16383 + 63;
        const SCALE: u128 = 10u128.pow(DECIMALS as u32);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if self.is_infinite() {
            return write!(f, "{sign}inf");
        }
        let bits = self.0.to_bits();
        let (mantissa, power) = (bits as u64, (bits >> 64 & 0x7fff) as i32 - EXPONENT_BIAS);
        if power >= 0 {
            f.write_str(sign)?;
            return write_doubled(f, mantissa, power.unsigned_abs());
        }
        let scaled = halve_to_even(u128::from(mantissa) * SCALE, power.unsigned_abs().min(127));
        let text = format!("{}.{:0DECIMALS$}", scaled / SCALE, scaled % SCALE);
        let sign = if scaled == 0 { "" } else { sign };
        write!(f, "{sign}{}", text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// `value / 2^times`, rounded to the nearest integer and ties to even.
fn halve_to_even(value: u128, times: u32) -> u128 {
    let (quotient, rest, half) = (value >> times, value & ((1 << times) - 1), 1 << (times - 1));
    quotient + u128::from(rest > half || rest == half && quotient % 2 == 1)
}

/// Writes `value * 2^times`, which can have thousands of digits.
fn write_doubled(f: &mut fmt::Formatter, value: u64, mut times: u32) -> fmt::Result {
    const LIMB: u128 = 10u128.pow(20);
    let mut limbs = vec![u128::from(value)];
    while times > 0 {
        let (step, mut carry) = (times.min(60), 0);
        for limb in &mut limbs {
            let product = (*limb << step) + carry;
            (*limb, carry) = (product % LIMB, product / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        times -= step;
    }
    let mut limbs = limbs.iter().rev();
    limbs.next().into_iter().try_for_each(|first| write!(f, "{first}"))?;
    limbs.try_for_each(|limb| write!(f, "{limb:020}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        let (a, b) = (Extended::parse(a.as_bytes())?, Extended::parse(b.as_bytes())?);
        a.checked_add(b).map(|sum| sum.to_string())
    }

    #[test]
    fn sums_print_as_people_expect() {
        assert_eq!(sum("0.1", "0.2").unwrap(), "0.3");
        assert_eq!(sum("5.0e3", "-5200").unwrap(), "-200");
        assert_eq!(sum("-1e-30", "0").unwrap(), "0");
        assert_eq!(sum("1e25", "0").unwrap(), format!("1{}", "0".repeat(25)));
    }

    #[test]
    fn what_is_not_a_finite_number_is_refused() {
        for text in ["", " 1", "1 ", "nan", "inf", "1e5000", "1e-5000", "1e99999999999999999999"] {
            assert_eq!(sum(text, "1"), None, "{text:?}");
        }
    }
}
