//! Holds each crate to the order of modules that docs/architecture.md gives.

mod engine;
mod rules;
mod source;
mod table;
mod tests;

use std::fs;
use std::path::Path;

/// The heading of each crate's section in docs/architecture.md, and the folder of its `lib.rs`.
const CRATES: &[(&str, &str)] = &[("The node", "node/src"), ("The operator", "operator/src")];

#[test]
fn modules_import_in_the_documented_order() {
    let repository = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let page = fs::read_to_string(repository.join("docs/architecture.md")).unwrap();
    let mut report = String::new();
    for (heading, folder) in CRATES {
        for violation in check(&page, heading, &repository.join(folder)) {
            report += &format!("\n{folder}: {violation}");
        }
    }
    assert!(report.is_empty(), "the code and docs/architecture.md disagree:{report}");
}

/// Describes each way in which the crate in `folder` breaks the table under `heading`.
fn check(page: &str, heading: &str, folder: &Path) -> Vec<String> {
    rules::violations(&table::rows(page, heading), &source::Crate::read(folder))
}
