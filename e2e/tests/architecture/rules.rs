//! The rules that a crate's modules must keep:
//!
//! 1. The table lists every top-level module once, and no others.
//! 2. A module uses no module of a later row.
//! 3. The modules of one row form no cycle.
//! 4. Folders with the same parent form no cycle, at any depth.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::source::{Crate, Import};

/// Holds deprecated aliases. It may import anything, and any module may `pub use` from it.
const COMPAT: &str = "compat";

/// For each module, the siblings that it uses, with one example of each.
type Graph<'a> = BTreeMap<&'a [String], BTreeMap<&'a [String], &'a str>>;

pub fn violations(rows: &[Vec<String>], source: &Crate) -> Vec<String> {
    let mut found = check_listing(rows, source);
    let row_of = |name: &String| rows.iter().position(|row| row.contains(name));
    let (imports, mut graph) = (source.imports(), Graph::new());
    for import in imports.iter().filter(|import| !is_exempt(import)) {
        let Some((from, to)) = siblings(import) else { continue };
        let must_be_acyclic = match (from, to) {
            ([user], [used]) => {
                let Some((own_row, used_row)) = row_of(user).zip(row_of(used)) else {
                    if used == COMPAT {
                        found.push(format!("`{user}` uses `{COMPAT}`: {}", import.evidence));
                    }
                    continue;
                };
                if used_row > own_row {
                    let evidence = &import.evidence;
                    found.push(format!("`{user}` uses `{used}`, which is below it: {evidence}"));
                }
                used_row == own_row
            }
            _ => source.is_folder(from) && source.is_folder(to),
        };
        if must_be_acyclic {
            graph.entry(from).or_default().entry(to).or_insert(&import.evidence);
        }
    }
    found.extend(cycles(&graph));
    found
}

fn check_listing(rows: &[Vec<String>], source: &Crate) -> Vec<String> {
    let (mut found, mut listed) = (Vec::new(), BTreeSet::new());
    for name in rows.iter().flatten() {
        if !listed.insert(name) {
            found.push(format!("`{name}` is in the table twice"));
        } else if !source.top_level().chain(&source.test_modules).any(|it| it == name) {
            found.push(format!("`{name}` is in the table, but is not a module"));
        }
    }
    let missing = source.top_level().filter(|&name| !listed.contains(name) && name != COMPAT);
    found.extend(missing.map(|name| format!("`{name}` is not in the table")));
    found
}

fn is_exempt(import: &Import) -> bool {
    let is_compat = |module: &[String]| module.first().is_some_and(|name| name == COMPAT);
    is_compat(import.from) || import.is_pub_use && is_compat(&import.to)
}

/// The two modules with one parent that hold the ends of an import, unless one end holds the other.
fn siblings<'a>(import: &'a Import) -> Option<(&'a [String], &'a [String])> {
    let depth = import.from.iter().zip(&import.to).position(|(from, to)| from != to)?;
    Some((&import.from[..=depth], &import.to[..=depth]))
}

/// Describes a shortest cycle through each module that is on one and not in an earlier description.
fn cycles(graph: &Graph) -> Vec<String> {
    let (mut found, mut described) = (Vec::new(), BTreeSet::new());
    for &start in graph.keys() {
        let Some(cycle) = shortest_cycle(graph, start).filter(|_| !described.contains(start))
        else {
            continue;
        };
        let names = Vec::from_iter(cycle.iter().map(|module| module.join("::")));
        let evidence = Vec::from_iter(cycle.windows(2).map(|pair| graph[pair[0]][pair[1]]));
        found.push(format!("cycle {}: {}", names.join(" -> "), evidence.join("; ")));
        described.extend(cycle);
    }
    found
}

fn shortest_cycle<'a>(graph: &Graph<'a>, start: &'a [String]) -> Option<Vec<&'a [String]>> {
    let (mut routes, mut reached) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(route) = routes.pop_front() {
        for &next in graph.get(route[route.len() - 1]).into_iter().flat_map(BTreeMap::keys) {
            let longer = [&route[..], &[next]].concat();
            if next == start {
                return Some(longer);
            }
            if reached.insert(next) {
                routes.push_back(longer);
            }
        }
    }
    None
}
