//! The hash type.

use std::sync::Arc;

use super::containers::{Either, Element, FlatLimits, Item, Packed, Table};

/// Fields with values. While it is small they stay in the order they were added.
#[derive(Clone, Debug)]
pub struct Hash(Form);

#[derive(Clone, Debug)]
enum Form {
    Flat { pairs: Packed, len: u32 },
    Table(Arc<Table>),
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Flat { pairs: Packed::default(), len: 0 })
    }
}

impl Hash {
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Flat { len, .. } => *len as usize,
            Form::Table(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Flat { .. } => "listpack",
            Form::Table(_) => "hashtable",
        }
    }

    pub fn memory_usage(&self) -> usize {
        match &self.0 {
            Form::Flat { pairs, .. } => pairs.size(),
            Form::Table(table) => table.memory_usage(),
        }
    }

    pub fn get(&self, field: &[u8]) -> Option<Element<'_>> {
        let field = Item::new(field);
        let value = match &self.0 {
            Form::Flat { pairs, .. } => pairs.find_pair(field)?.value,
            Form::Table(table) => table.get(field)?,
        };
        Some(value.element())
    }

    /// Sets a field, and returns whether it is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], limits: &FlatLimits) -> bool {
        let longest = field.len().max(value.len());
        let (field, value) = (Item::new(field), Item::new(value));
        let (pairs, len) = match &mut self.0 {
            Form::Flat { pairs, len } => (pairs, len),
            Form::Table(table) => return Arc::make_mut(table).insert(field, value),
        };
        let old = pairs.find_pair(field).map(|pair| pair.place.bytes);
        let is_new = old.is_none();
        let new_len = *len + u32::from(is_new);
        if limits.fits_hash(new_len as usize, longest, pairs.size() + field.size() + value.size()) {
            pairs.splice(old.unwrap_or(pairs.size()..pairs.size()), &[field, value]);
            *len = new_len;
        } else {
            let mut table = Table::default();
            for pair in pairs.pairs() {
                table.insert(pair.key, pair.value);
            }
            table.insert(field, value);
            self.0 = Form::Table(Arc::new(table));
        }
        is_new
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        let field = Item::new(field);
        match &mut self.0 {
            Form::Flat { pairs, len } => {
                let Some(pair) = pairs.find_pair(field) else { return false };
                pairs.splice(pair.place.bytes, &[]);
                *len -= 1;
                true
            }
            Form::Table(table) => Arc::make_mut(table).remove(field),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (Element<'_>, Element<'_>)> {
        let items = match &self.0 {
            Form::Flat { pairs, .. } => Either::Left(pairs.pairs().map(|p| (p.key, p.value))),
            Form::Table(table) => Either::Right(table.iter()),
        };
        items.map(|(field, value)| (field.element(), value.element()))
    }

    /// Visits a few fields, or all of a small hash, and returns the next cursor: 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Element<'a>, Element<'a>)) -> u64 {
        if let Form::Table(table) = &self.0 {
            return table.scan(cursor, |field, value| visit(field.element(), value.element()));
        }
        self.iter().for_each(|(field, value)| visit(field, value));
        0
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(Element<'_>, Element<'_>)> {
        let (field, value) = match &self.0 {
            Form::Flat { pairs, len } => {
                pairs.pairs().nth(rng.choice(0..*len as usize)?).map(|p| (p.key, p.value))?
            }
            Form::Table(table) => table.random(rng)?,
        };
        Some((field.element(), value.element()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::store::containers::arbitrary_element;

    fn contents(hash: &Hash) -> Vec<(Vec<u8>, Vec<u8>)> {
        hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec())).collect()
    }

    #[test]
    fn a_hash_and_its_earlier_clones_behave_as_maps() {
        for seed in 0..24 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let limits = FlatLimits::arbitrary(&mut rng);
            let universe = [10, 100, 2000][seed as usize % 3];
            let (mut hash, mut model) = (Hash::default(), BTreeMap::new());
            let mut clones = Vec::new();
            for step in 0..3000 {
                let field = arbitrary_element(&mut rng, universe);
                assert_eq!(hash.get(&field).as_deref(), model.get(&field).map(Vec::as_slice));
                if rng.u32(..1500) >= step / 2 {
                    let value = arbitrary_element(&mut rng, universe);
                    let is_new = hash.insert(&field, &value, &limits);
                    assert_eq!(is_new, model.insert(field, value).is_none(), "seed {seed}");
                } else {
                    assert_eq!(hash.remove(&field), model.remove(&field).is_some(), "seed {seed}");
                }
                assert_eq!(hash.len(), model.len(), "seed {seed}");
                if step % 500 == 499 {
                    clones.push((hash.clone(), model.clone()));
                }
            }
            for (hash, model) in clones {
                let mut found = contents(&hash);
                found.sort();
                assert_eq!(found, Vec::from_iter(model), "seed {seed}");
            }
        }
    }

    #[test]
    fn a_small_hash_keeps_the_order_of_first_insertion() {
        let mut hash = Hash::default();
        for (field, value) in [("b", "1"), ("7", "2"), ("a", "3"), ("b", "longer")] {
            hash.insert(field.as_bytes(), value.as_bytes(), &FlatLimits::default());
        }
        let expected = [("b", "longer"), ("7", "2"), ("a", "3")].map(|(f, v)| (f.into(), v.into()));
        assert_eq!(contents(&hash), expected);
        assert_eq!(hash.encoding(), "listpack");
        hash.insert(b"a", &[b'x'; 65], &FlatLimits::default());
        assert_eq!(hash.encoding(), "hashtable");
    }
}
