//! What the node's engine must not contain.

use std::fs;
use std::path::{Path, PathBuf};

/// Each file of the engine, but for its simulation, with its path inside `engine/`.
fn sources() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../node/src/engine");
    let (mut paths, mut found) = (vec![root.clone()], Vec::new());
    while let Some(path) = paths.pop() {
        if path.is_dir() && !path.ends_with("simulation") {
            paths.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            found.push((path.strip_prefix(&root).unwrap().to_owned(), text));
        }
    }
    assert!(found.iter().any(|(path, _)| path.ends_with("turn.rs")));
    found
}

#[test]
fn it_uses_no_socket_and_only_the_clock_disk_and_workers_that_it_is_given() {
    let forbidden = [
        "TcpStream",
        "mio::",
        "socket2",
        "Instant::now",
        "SystemTime",
        "File::open",
        "fs::read",
        "fs::write",
        "thread::Builder",
        "thread::spawn",
    ];
    for (path, text) in sources() {
        let used = forbidden.iter().find(|word| text.contains(**word));
        assert_eq!(used, None, "in {}", path.display());
    }
}

#[test]
fn a_subsystem_sees_the_node_only_in_its_commands() {
    for (path, text) in sources() {
        let name = path.to_str().unwrap();
        let is_own = !name.contains('/');
        assert!(is_own || !text.contains("impl Node"), "{name} adds methods to the node");
        let may_see = is_own || name.starts_with("admin/") || name.contains("commands");
        let sees = ["&Node", "&mut Node", ".node."].iter().any(|word| text.contains(word));
        assert!(may_see || !sees, "{name} is given the whole node");
    }
}
