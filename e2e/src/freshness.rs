//! Whether a binary was built from its sources as they are now.
//!
//! Cargo lists the sources of `NAME` in `NAME.d`, and rebuilds it when one of them is newer. The
//! same comparison is made here. Running Cargo instead would need a toolchain wherever the tests
//! run, and would rebuild dependencies whenever it chose other features than the last build did.
//!
//! The list has no manifests and no crates from a registry, so a change of those alone is not seen.

use std::fs;
use std::path::{Path, PathBuf};

/// The error says what is wrong, and which command mends it.
pub(crate) fn check(binary: &Path) -> Result<(), String> {
    let Some(problem) = problem(binary) else { return Ok(()) };
    let profile = match binary.parent().and_then(Path::file_name) {
        Some(folder) if folder != "debug" => format!(" --profile {}", folder.display()),
        _ => String::new(),
    };
    Err(format!("{} {problem}: run `cargo build --workspace{profile}` first", binary.display()))
}

fn problem(binary: &Path) -> Option<String> {
    let modified = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    let Some(built_at) = modified(binary) else { return Some("is missing".into()) };
    let sources = sources(&fs::read_to_string(binary.with_extension("d")).unwrap_or_default());
    if sources.is_empty() {
        return Some("has no list of its sources beside it".into());
    }
    sources.iter().find_map(|source| match modified(source) {
        Some(at) if at <= built_at => None,
        Some(_) => Some(format!("is older than {}", source.display())),
        None => Some(format!("was built from {}, which is gone", source.display())),
    })
}

/// Reads `BINARY: SOURCE SOURCE...`, where a space within a path follows a backslash.
fn sources(rule: &str) -> Vec<PathBuf> {
    let rule = rule.lines().next().unwrap_or_default().replace("\\ ", "\0");
    rule.split(' ').skip(1).map(|path| path.replace('\0', " ").into()).collect()
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::time::{Duration, SystemTime};

    use tempfile::TempDir;

    use super::*;

    fn write_at(path: &Path, second: u64) {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        File::create(path).unwrap().set_modified(time).unwrap();
    }

    /// A binary that is newer than its two sources, and the second of those.
    fn build(profile: &str) -> (TempDir, PathBuf, PathBuf) {
        let root = TempDir::with_prefix("with a space").unwrap();
        fs::create_dir(root.path().join(profile)).unwrap();
        let paths =
            [&format!("{profile}/node"), "lib.rs", "main.rs"].map(|it| root.path().join(it));
        paths.iter().zip([20, 10, 10]).for_each(|(path, second)| write_at(path, second));
        let [target, lib, main] =
            paths.each_ref().map(|path| path.to_str().unwrap().replace(' ', "\\ "));
        let [binary, _, source] = paths;
        fs::write(binary.with_extension("d"), format!("{target}: {lib} {main}\n")).unwrap();
        (root, binary, source)
    }

    #[test]
    fn a_binary_is_refused_from_an_edit_until_the_next_build() {
        let (_root, binary, source) = build("debug");
        assert_eq!(check(&binary), Ok(()));
        write_at(&source, 30);
        let (old, new) = (binary.display(), source.display());
        let advice = format!("{old} is older than {new}: run `cargo build --workspace` first");
        assert_eq!(check(&binary), Err(advice));
        write_at(&binary, 40);
        assert_eq!(check(&binary), Ok(()));
    }

    #[test]
    fn whatever_is_missing_is_named_with_the_profile_to_build() {
        let (_root, binary, source) = build("release");
        for (file, problem) in [
            (source, "main.rs, which is gone"),
            (binary.with_extension("d"), "has no list of its sources"),
            (binary.clone(), "is missing"),
        ] {
            fs::remove_file(file).unwrap();
            let advice = check(&binary).unwrap_err();
            assert!(advice.contains(problem) && advice.contains("--profile release"), "{advice}");
        }
    }
}
