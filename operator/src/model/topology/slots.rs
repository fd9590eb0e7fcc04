//! Hash slots, and sets of them kept as ranges.

use std::fmt;
use std::ops::{BitAnd, BitOr, Range, Sub};
use std::str::FromStr;

use crc::{CRC_16_XMODEM, Crc};

static CRC16: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16384;

    pub fn of(key: &[u8]) -> Self {
        Self(CRC16.checksum(hash_tag(key).unwrap_or(key)) % SlotSet::END)
    }

    pub fn number(self) -> u16 {
        self.0
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The part of a key that alone decides its slot, if there is one.
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

impl TryFrom<u16> for Slot {
    type Error = ();

    fn try_from(number: u16) -> Result<Self, ()> {
        (number < SlotSet::END).then_some(Self(number)).ok_or(())
    }
}

impl FromStr for Slot {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        text.parse::<u16>().map_err(drop)?.try_into()
    }
}

/// A set of slots. A master owns a handful of runs, and every node's view lists every master, so
/// ranges are far smaller and quicker to compare than bitmaps.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct SlotSet {
    /// Sorted; none is empty, and no two touch.
    runs: Vec<Range<u16>>,
}

impl SlotSet {
    const END: u16 = Slot::COUNT as u16;

    pub fn all() -> Self {
        Self::default().complement()
    }

    pub fn len(&self) -> usize {
        self.runs.iter().map(ExactSizeIterator::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.len() == Slot::COUNT
    }

    pub fn contains(&self, slot: Slot) -> bool {
        let index = self.runs.partition_point(|run| run.end <= slot.0);
        self.runs.get(index).is_some_and(|run| run.contains(&slot.0))
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.runs.iter().cloned().flatten().map(Slot)
    }

    /// The first and last slot of each run.
    pub fn ranges(&self) -> impl Iterator<Item = (Slot, Slot)> {
        self.runs.iter().map(|run| (Slot(run.start), Slot(run.end - 1)))
    }

    /// Removes and returns the lowest `count` slots, or all if there are fewer.
    pub fn take(&mut self, count: usize) -> Self {
        let mut left = count.min(Slot::COUNT) as u16;
        let taken = Self::from_runs(self.runs.iter().map(|run| {
            let length = left.min(run.end - run.start);
            left -= length;
            run.start..run.start + length
        }));
        *self = &*self - &taken;
        taken
    }

    pub fn complement(&self) -> Self {
        let starts = [0].into_iter().chain(self.runs.iter().map(|run| run.end));
        let ends = self.runs.iter().map(|run| run.start).chain([Self::END]);
        Self::from_runs(starts.zip(ends).map(|(start, end)| start..end))
    }

    /// The slots that are in more than one of `sets`.
    pub fn overlap<'a>(sets: impl Iterator<Item = &'a Self>) -> Self {
        let mut runs: Vec<_> = sets.flat_map(|set| set.runs.iter().cloned()).collect();
        runs.sort_by_key(|run| run.start);
        let mut reach = 0;
        Self::from_runs(runs.into_iter().map(|run| {
            let shared = run.start..run.end.min(reach);
            reach = reach.max(run.end);
            shared
        }))
    }

    fn from_runs(runs: impl Iterator<Item = Range<u16>>) -> Self {
        let mut runs: Vec<_> = runs.filter(|run| !run.is_empty()).collect();
        runs.sort_by_key(|run| run.start);
        runs.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self { runs }
    }
}

impl BitOr for &SlotSet {
    type Output = SlotSet;

    fn bitor(self, other: Self) -> SlotSet {
        [self, other].into_iter().collect()
    }
}

impl Sub for &SlotSet {
    type Output = SlotSet;

    fn sub(self, other: Self) -> SlotSet {
        self.complement().bitor(other).complement()
    }
}

impl BitAnd for &SlotSet {
    type Output = SlotSet;

    fn bitand(self, other: Self) -> SlotSet {
        self.sub(&other.complement())
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut runs: Vec<Range<u16>> = Vec::new();
        for Slot(slot) in slots {
            match runs.last_mut() {
                Some(run) if run.end == slot => run.end += 1,
                _ => runs.push(slot..slot + 1),
            }
        }
        Self::from_runs(runs.into_iter())
    }
}

/// The union.
impl<'a> FromIterator<&'a SlotSet> for SlotSet {
    fn from_iter<I: IntoIterator<Item = &'a SlotSet>>(sets: I) -> Self {
        Self::from_runs(sets.into_iter().flat_map(|set| set.runs.iter().cloned()))
    }
}

/// Reads `0-99 512 600-601`.
impl FromStr for SlotSet {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let run = |word: &str| {
            let (first, last) = word.split_once('-').unwrap_or((word, word));
            let (first, last): (Slot, Slot) = (first.parse()?, last.parse()?);
            if first <= last { Ok(first.0..last.0 + 1) } else { Err(()) }
        };
        let runs: Result<Vec<_>, ()> = text.split_whitespace().map(run).collect();
        Ok(Self::from_runs(runs?.into_iter()))
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (first, last)) in self.ranges().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { " " }, first.0)?;
            if first != last {
                write!(f, "-{}", last.0)?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn text_is_read_in_any_order_and_written_in_runs() {
        let set: SlotSet = "16383 5-9 0-4 7 100".parse().unwrap();
        assert_eq!(set.to_string(), "0-9 100 16383");
        for bad in ["16384", "9-5", "-1", "1-", "x"] {
            assert_eq!(bad.parse::<SlotSet>(), Err(()), "{bad}");
        }
    }

    #[test]
    fn operations_agree_with_a_plain_set() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut sample = || -> BTreeSet<Slot> {
            (0..random.usize(..40)).map(|_| Slot((random.u16(..40) + 16364) % 16384)).collect()
        };
        let runs = |plain: &BTreeSet<Slot>| plain.iter().copied().collect::<SlotSet>();
        for _ in 0..200 {
            let (a, b) = (sample(), sample());
            assert_eq!(&runs(&a) | &runs(&b), runs(&(&a | &b)));
            assert_eq!(&runs(&a) & &runs(&b), runs(&(&a & &b)));
            assert_eq!(&runs(&a) - &runs(&b), runs(&(&a - &b)));
            assert!(b.iter().all(|slot| runs(&a).contains(*slot) == a.contains(slot)));
            let mut rest = runs(&a);
            assert!(rest.take(7).iter().eq(a.iter().copied().take(7)));
            assert!(rest.iter().eq(a.iter().copied().skip(7)));
        }
    }
}
