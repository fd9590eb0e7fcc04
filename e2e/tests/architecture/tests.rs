//! Small crates that show what the check refuses and what it lets pass.

use std::collections::BTreeMap;
use std::fs;

const PAGE: &str = "\
## Another crate

| Module | Job |
|---|---|
| `other` | |

## The crate

| Module | Job |
|---|---|
| `slot`, `glob`, `clock` | used by `store` |
| `store` | |
| `server` | |

| Rule | Why |
|---|---|
| `unrelated` | |
";

const LIB: &str = "mod clock; mod glob; mod server; mod slot; mod store;";
const STORE: &str = "mod hash; mod list; mod key; mod value;";

/// Checks a crate that keeps the rules until `files` are written over it.
fn check(files: &[(&str, &str)]) -> Vec<String> {
    let mut all = BTreeMap::from([
        ("lib.rs", LIB),
        ("clock.rs", ""),
        ("glob.rs", ""),
        ("slot.rs", ""),
        ("server.rs", "use crate::{slot::Slot, store}; pub struct Server;"),
        ("store/mod.rs", STORE),
        ("store/key.rs", ""),
        ("store/value.rs", ""),
        ("store/hash/mod.rs", "mod table;"),
        ("store/hash/table.rs", ""),
        ("store/list/mod.rs", ""),
    ]);
    all.extend(files.iter().copied());
    let root = tempfile::tempdir().unwrap();
    for (name, text) in all {
        let file = root.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    crate::check(PAGE, "The crate", root.path())
}

#[track_caller]
fn assert_refused(files: &[(&str, &str)], expected: &str) {
    let found = check(files);
    let is_as_expected = !found.is_empty() && found.iter().all(|it| it.starts_with(expected));
    assert!(is_as_expected, "{files:?} gave {found:?}");
}

#[track_caller]
fn assert_allowed(files: &[(&str, &str)]) {
    assert_eq!(check(files), [""; 0], "{files:?}");
}

#[test]
fn a_violation_names_the_file_and_the_path() {
    assert_eq!(
        check(&[("store/key.rs", "use crate::server::Server;")]),
        ["`store` uses `server`, which is below it: store/key.rs has crate::server::Server"]
    );
}

#[test]
fn a_later_row_is_refused_however_the_path_is_written() {
    for code in [
        "use crate::server;",
        "use crate::server::*;",
        "use crate::server::{self as other};",
        "use crate::{slot::Slot, server::{Server}};",
        "use {std::fmt, crate::server::Server};",
        "pub use super::super::super::server::Server;",
        "use crate as root; struct A(root::server::Server);",
        "use crate::*; struct A(server::Server);",
        "fn f() { use crate::server::Server; }",
        "fn f() { crate::server::run() }",
        "fn f(_: Vec<Option<crate::server::Server>>) {}",
        "fn f() { <u8 as crate::server::Serve>::serve() }",
        "impl crate::server::Serve for u8 {}",
        "mod inner { use super::super::super::super::server::Server; }",
        "fn f() { assert!(vec![crate::server::PORT].is_empty()); }",
        "fn f() { crate::server::log!(); }",
        "macro_rules! m { () => { $crate::server::run() }; }",
        "m! { use crate::server; }",
        "m! { use crate::{slot::Slot, server}; }",
        "struct A { #[arg(default_value_t = crate::server::PORT)] port: u16 }",
        "#[cfg(not(test))] use crate::server::Server;",
    ] {
        assert_refused(&[("store/hash/table.rs", code)], "`store` uses `server`");
    }
}

#[test]
fn a_reexport_at_the_root_hides_nothing() {
    for reexport in ["pub use server::Server;", "pub use server::*;"] {
        let files = [("lib.rs", &*format!("{LIB} {reexport}")), ("slot.rs", "use crate::Server;")];
        assert_refused(&files, "`slot` uses `server`");
    }
}

#[test]
fn tests_comments_and_namesakes_are_not_imports() {
    for code in [
        "#[cfg(test)] mod tests { use crate::server::Server; }",
        "#[cfg(test)] use crate::server::Server;",
        "impl A { #[cfg(test)] fn f(_: crate::server::Server) {} }",
        "/// See [`crate::server`].\nconst A: &str = \"crate::server::Server\";",
        "use hyper::server::conn; fn f() { m!(hyper::server::run()) }",
        "use super::*; fn f(server: u8) -> u8 { server }",
        "mod server { pub struct A; } use server::A;",
    ] {
        assert_allowed(&[("slot.rs", code)]);
    }
}

#[test]
fn modules_of_one_row_may_use_each_other_but_not_in_a_cycle() {
    let chain = [("slot.rs", "use crate::glob::A;"), ("glob.rs", "use crate::clock::B;")];
    assert_allowed(&chain);
    let cycle = [chain[0], chain[1], ("clock.rs", "use super::slot::C;")];
    assert_refused(&cycle, "cycle clock -> slot -> glob -> clock");
}

#[test]
fn sibling_folders_may_not_form_a_cycle() {
    let hash_uses_list = ("store/hash/table.rs", "use crate::store::list::List;");
    let expected = "cycle store::hash -> store::list -> store::hash";
    assert_allowed(&[hash_uses_list]);
    assert_refused(&[hash_uses_list, ("store/list/mod.rs", "use super::hash::Hash;")], expected);

    let parent = format!("{STORE} pub use hash::Hash;");
    for code in ["use super::Hash;", "use super::*; struct List(Hash);"] {
        let files = [hash_uses_list, ("store/mod.rs", &parent), ("store/list/mod.rs", code)];
        assert_refused(&files, expected);
    }
}

#[test]
fn files_of_one_folder_may_use_each_other() {
    assert_allowed(&[
        ("store/key.rs", "use super::value::*; struct A(Unknown);"),
        ("store/value.rs", "use super::key::*;"),
    ]);
}

#[test]
fn the_table_lists_exactly_the_modules_that_exist() {
    assert_refused(&[("lib.rs", &format!("{LIB} mod extra {{}}"))], "`extra` is not in the table");
    assert_refused(&[("lib.rs", &LIB.replace("mod glob;", ""))], "`glob` is in the table, but");
    assert_allowed(&[("lib.rs", &format!("{LIB} #[cfg(test)] mod tests;"))]);
}

#[test]
fn compat_may_import_anything_and_may_only_be_reexported() {
    let lib = ("lib.rs", &*format!("{LIB} mod compat;"));
    let compat = ("compat.rs", "pub type Old = crate::server::Server;");
    assert_allowed(&[lib, compat, ("slot.rs", "pub use crate::compat::Old;")]);
    assert_allowed(&[lib, compat, ("slot.rs", "pub use crate::compat::*;")]);
    assert_refused(&[lib, compat, ("slot.rs", "use crate::compat::Old;")], "`slot` uses `compat`");
}
