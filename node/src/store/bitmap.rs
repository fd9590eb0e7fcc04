//! A string as an array of bits. Bit 0 is the most significant bit of the first byte.

use std::iter;
use std::ops::Range;

/// Reads one bit. Bits past the end of the string read as zero.
pub fn get(bytes: &[u8], index: u64) -> bool {
    bytes.get(byte_of(index)).is_some_and(|byte| byte & mask_of(index) != 0)
}

/// Panics if the bit is past the end: see [`len_to_hold`].
pub fn set(bytes: &mut [u8], index: u64, on: bool) {
    let byte = &mut bytes[byte_of(index)];
    *byte = if on { *byte | mask_of(index) } else { *byte & !mask_of(index) };
}

/// The length of the shortest string that has this bit.
pub fn len_to_hold(index: u64) -> usize {
    byte_of(index) + 1
}

/// How many of `bits`, which must lie within the string, are set.
pub fn count(bytes: &[u8], bits: Range<u64>) -> u64 {
    let (head, words, tail) = split(bytes, bits);
    let ragged = head.chain(tail).filter(|&index| get(bytes, index)).count() as u64;
    ragged + words.iter().map(|word| u64::from(u64::from_ne_bytes(*word).count_ones())).sum::<u64>()
}

/// The first of `bits`, which must lie within the string, that has the value `on`.
pub fn find(bytes: &[u8], bits: Range<u64>, on: bool) -> Option<u64> {
    let (head, words, _) = split(bytes, bits.clone());
    let without = if on { [0; 8] } else { [0xff; 8] };
    let skipped = words.iter().take_while(|&&word| word == without).count() as u64;
    let rest = head.end + skipped * 64..bits.end;
    head.chain(rest).find(|&index| get(bytes, index) == on)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    And,
    Or,
    Xor,
}

/// Replaces `result` with `result operator operand`, the shorter padded with zeros.
pub fn combine(result: &mut Vec<u8>, operator: Operator, operand: &[u8]) {
    result.resize(result.len().max(operand.len()), 0);
    let (shared, beyond) = result.split_at_mut(operand.len());
    let pairs = iter::zip(shared, operand);
    match operator {
        Operator::Or => pairs.for_each(|(byte, other)| *byte |= other),
        Operator::Xor => pairs.for_each(|(byte, other)| *byte ^= other),
        Operator::And => {
            pairs.for_each(|(byte, other)| *byte &= other);
            beyond.fill(0);
        }
    }
}

/// Cuts a range of bits into whole words and the bits on either side of them.
fn split(bytes: &[u8], bits: Range<u64>) -> (Range<u64>, &[[u8; 8]], Range<u64>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let (words, _) = bytes[byte_of(start)..byte_of(bits.end)].as_chunks();
    (bits.start..start, words, start + words.len() as u64 * 64..bits.end)
}

fn byte_of(index: u64) -> usize {
    (index / 8) as usize
}

fn mask_of(index: u64) -> u8 {
    0x80 >> (index % 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_bit_is_the_most_significant() {
        let mut bytes = [0, 0xff];
        set(&mut bytes, 1, true);
        set(&mut bytes, 15, false);
        assert_eq!(bytes, [0x40, 0xfe]);
        assert_eq!([1, 2, 14, 16].map(|index| get(&bytes, index)), [true, false, true, false]);
    }

    #[test]
    fn counting_and_finding_agree_with_a_walk_over_the_bits() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut bytes = vec![if rng.bool() { 0 } else { 0xff }; rng.usize(1..40)];
            let len = bytes.len() as u64 * 8;
            for _ in 0..rng.usize(..6) {
                set(&mut bytes, rng.u64(..len), rng.bool());
            }
            let start = rng.u64(..=len);
            let bits = start..rng.u64(start..=len);
            let ones = bits.clone().filter(|&index| get(&bytes, index)).count();
            assert_eq!(count(&bytes, bits.clone()), ones as u64);
            for on in [false, true] {
                let first = bits.clone().find(|&index| get(&bytes, index) == on);
                assert_eq!(find(&bytes, bits.clone(), on), first);
            }
        }
    }

    #[test]
    fn the_shorter_operand_is_padded_with_zeros() {
        for (operator, expected) in
            [(Operator::And, [4, 0]), (Operator::Or, [7, 9]), (Operator::Xor, [3, 9])]
        {
            for (mut result, operand) in [(vec![5], vec![6, 9]), (vec![6, 9], vec![5])] {
                combine(&mut result, operator, &operand);
                assert_eq!(result, expected);
            }
        }
    }
}
