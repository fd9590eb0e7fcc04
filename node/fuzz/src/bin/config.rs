//! Config files, `CONFIG SET`, `CONFIG REWRITE` and the command line. The first byte chooses the
//! form in which the rest is given.
//!
//! Only `include` and `dir` make the parser look at a path. An input is dropped unless their paths
//! stay inside the scratch directory.
#![no_main]

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::LazyLock;

use slotwise_node::config::{Config, Directive, Invocation};
use slotwise_node::resp::{quote, split_words};

const FILE: u8 = 0;
const UTF16_FILE: u8 = 1;
const CONFIG_SET: u8 = 2;
const COMMAND_LINE: u8 = 3;

/// The value of `dir`. The file under test is beside it, where no `include` reaches.
static DIR: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = slotwise_fuzz::scratch_directory("config").join("dir");
    fs::create_dir_all(dir.join("sub")).unwrap();
    for (name, text) in [("a.conf", "port 1"), ("sub/b.conf", "save 1 2"), ("c", "include c")] {
        fs::write(dir.join(name), text).unwrap();
    }
    dir
});

libfuzzer_sys::fuzz_target!(init: slotwise_fuzz::write_seeds(seeds()), |data: &[u8]| {
    let Some((form, input)) = data.split_first() else { return };
    match form % 4 {
        FILE => check_file(input),
        UTF16_FILE => check_utf16_file(input),
        CONFIG_SET => check_config_set(input),
        _ => check_command_line(input),
    }
});

fn check_file(input: &[u8]) {
    let Some(text) = confined(input) else { return };
    let Some(config) = load(&text) else { return };
    // An included file is not rewritten, and may override what is.
    if !lines(input).any(|words| words[0].eq_ignore_ascii_case(b"include")) {
        check_rewrite(&config, &text);
    }
}

fn check_utf16_file(input: &[u8]) {
    let Some(Ok(text)) = confined(input).map(String::from_utf8) else { return };
    let units = format!("\u{feff}{text}");
    let utf16 = Vec::from_iter(units.encode_utf16().flat_map(u16::to_le_bytes));
    assert!(load(&utf16) == load(text.as_bytes()), "the encoding matters");
}

fn check_config_set(input: &[u8]) {
    static DEFAULT: LazyLock<Config> = LazyLock::new(|| load(&confined(b"").unwrap()).unwrap());
    let mut parts = input.splitn(2, |&byte| byte == b' ');
    let Some(directive) = parts.next().and_then(Directive::find) else { return };
    if directive.name == "dir" {
        return;
    }
    let (mut config, mut copy) = (DEFAULT.clone(), DEFAULT.clone());
    if directive.set(&mut config, parts.next().unwrap_or_default()).is_err() {
        return assert!(config == copy, "a refused value changed something");
    }
    directive.set(&mut copy, &directive.get(&config)).unwrap();
    assert!(config == copy, "CONFIG GET shows another value");
    if directive.is_mutable() {
        check_rewrite(&config, b"");
    }
}

/// A node that restarts after `CONFIG REWRITE` has the same settings.
fn check_rewrite(config: &Config, old: &[u8]) {
    let new = config.rewritten(old, &config.users);
    let shown = new.escape_ascii();
    let reloaded = load(&new).unwrap_or_else(|| panic!("the new file is refused: {shown}"));
    assert!(reloaded == *config, "the new file has other settings: {shown}");
}

/// Each line is an argument.
fn check_command_line(input: &[u8]) {
    let args = Vec::from_iter(input.split(|&byte| byte == b'\n'));
    let is_safe = |arg: &&[u8]| {
        let words = split_words(arg.strip_prefix(b"--").unwrap_or(arg)).unwrap_or_default();
        let reads_standard_input = *arg == b"-";
        !reads_standard_input && !words.iter().any(|word| takes_path(word))
    };
    if args.iter().all(is_safe) {
        let start = [OsStr::new("--dir"), DIR.as_os_str()];
        _ = Config::from_args(start.into_iter().chain(args.into_iter().map(OsStr::from_bytes)));
    }
}

/// The input after a line that sets `dir`, unless a path in it could lead out of that directory.
/// That first line also keeps the parser from taking the input for UTF-16.
fn confined(input: &[u8]) -> Option<Vec<u8>> {
    let escapes = |path: &Vec<u8>| path.starts_with(b"/") || path.windows(2).any(|it| it == b"..");
    if lines(input).any(|words| takes_path(&words[0]) && words.iter().any(escapes)) {
        return None;
    }
    Some([format!("dir {}\n", quote(DIR.as_os_str().as_bytes())).as_bytes(), input].concat())
}

fn takes_path(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"include") || name.eq_ignore_ascii_case(b"dir")
}

/// The words of each line that has any.
fn lines(text: &[u8]) -> impl Iterator<Item = Vec<Vec<u8>>> {
    let lines = text.split(|byte| b"\r\n".contains(byte));
    lines.filter_map(|line| split_words(line).ok()).filter(|words| !words.is_empty())
}

fn load(text: &[u8]) -> Option<Config> {
    let path = DIR.with_file_name("redis.conf");
    // Truncating a file instead would make some file systems write it out.
    _ = fs::remove_file(&path);
    fs::write(&path, text).unwrap();
    match Config::from_args([path]).ok()? {
        Invocation::Serve(config) => Some(*config),
        Invocation::Print(_) => None,
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let files = [
        "# comment\r\nPORT 7000\r\n\trequirepass \"a b\\x00\"\r\nsave 900 1\nsave 60 5\n",
        "dir sub\ninclude *.conf\n",
        "include s[a-z]b/?.conf\ninclude a.conf\n",
        "user ann on >secret ~k* +@all\nrename-command FLUSHALL ''\nlua-replicate-commands yes\n",
        "cluster-enabled yes\ncluster-announce-ip ::1\nbind * -::*\nmaxmemory 2gb\n",
        "replicaof localhost 6379\nnotify-keyspace-events KEA\nmaxmemory-clients 10%\n",
        "shutdown-on-sigterm nosave now\nclient-output-buffer-limit pubsub 1kb 2 3\n",
    ];
    let mut seeds = Vec::new();
    for file in files {
        seeds.extend([FILE, UTF16_FILE].map(|form| [&[form], file.as_bytes()].concat()));
    }
    seeds.push([&[COMMAND_LINE][..], b"--port\n1\n--save\n--replicaof localhost 1"].concat());
    let default = Config::default();
    for directive in Directive::all() {
        let line = [directive.name.as_bytes(), b" ", &directive.get(&default)].concat();
        seeds.extend([FILE, CONFIG_SET].map(|form| [&[form][..], &line].concat()));
    }
    seeds
}
