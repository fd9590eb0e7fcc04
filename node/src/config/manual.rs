//! Keeps the tables in the manual true to the table of directives.

use super::{Config, Directive, Effect};

const MANUAL: &str = include_str!("../../../docs/configuration.md");

fn names(directive: &Directive) -> String {
    let alias = directive.alias.map(|alias| format!(" (`{alias}`)"));
    format!("`{}`{}", directive.name, alias.unwrap_or_default())
}

fn assert_has_table(heading: &str, rows: impl Iterator<Item = String>) {
    let rule = "|---".repeat(heading.split('|').count()) + "|";
    let rows: String = rows.map(|row| format!("| {row} |\n")).collect();
    let table = format!("| {heading} |\n{rule}\n{rows}\n");
    assert!(MANUAL.contains(&table), "docs/configuration.md should have this table:\n{table}");
}

#[test]
fn honoured_directives_are_listed_with_their_defaults() {
    let defaults = Config::default();
    let row = |directive: &Directive| {
        let default = match String::from_utf8(directive.get(&defaults)).unwrap() {
            empty if empty.is_empty() => "none".into(),
            value => format!("`{value}`"),
        };
        let settable = match (directive.is_mutable(), directive.is_protected()) {
            (false, _) => "no",
            (true, true) => "protected",
            (true, false) => "yes",
        };
        format!("{} | {default} | {settable}", names(directive))
    };
    let honoured = Directive::all().iter().filter(|directive| directive.effect == Effect::Honoured);
    assert_has_table("Directive | Default | `CONFIG SET`", honoured.map(row));
}

#[test]
fn directives_without_effect_are_listed_with_the_reason() {
    let groups = Directive::all().chunk_by(|a, b| a.effect == b.effect);
    let rows = groups.filter_map(|group| {
        let Effect::None(reason) = group[0].effect else { return None };
        Some(format!("{} | {reason}", group.iter().map(names).collect::<Vec<_>>().join(", ")))
    });
    assert_has_table("Directives | Why they change nothing", rows);
}
