//! The rows of a whole table, by id and by name.

use super::row::{Adapter, Builtins, Row};

/// Enough that few names share a cell.
const INDEX_CELLS: usize = 1024;

pub(crate) struct Index<H: 'static> {
    /// By [`Row::id`], subcommands included.
    all: Vec<&'static Row<H>>,
    /// An open-addressed index of the commands that are not subcommands.
    by_name: Box<[Option<&'static Row<H>>; INDEX_CELLS]>,
}

impl<H: Builtins> Index<H> {
    pub fn new() -> Self {
        Index { all: Vec::new(), by_name: Box::new([None; _]) }
    }

    /// Adds lists of rows, each with the group that COMMAND DOCS gives its commands.
    pub fn extend<F: Builtins>(
        &mut self,
        lists: &[(&'static str, &[Row<F>])],
        adapt: Adapter<F, H>,
    ) {
        for (group, rows) in lists {
            for row in *rows {
                let row = row.register(group, None, &mut self.all.len(), adapt);
                let row: &'static Row<H> = Box::leak(row.into());
                self.all.push(row);
                self.all.extend(row.subcommands);
                let free = probe(row.name.as_bytes()).find(|&cell| self.by_name[cell].is_none());
                self.by_name[free.expect("the index has room")] = Some(row);
            }
        }
    }

    pub fn all(&self) -> &[&'static Row<H>] {
        &self.all
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&'static Row<H>> {
        const LONGEST_NAME: usize = 32;
        let name = Some(name).filter(|name| name.len() <= LONGEST_NAME)?;
        probe(name).map_while(|cell| self.by_name[cell]).find(|row| row.is_named(name))
    }
}

#[inline]
fn probe(name: &[u8]) -> impl Iterator<Item = usize> {
    let mix = |hash: usize, byte: &u8| hash.wrapping_mul(31).wrapping_add((byte | 0x20).into());
    let start = name.iter().fold(0, mix) % INDEX_CELLS;
    (0..INDEX_CELLS).map(move |step| (start + step) % INDEX_CELLS)
}
