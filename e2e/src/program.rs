//! Finding and running programs.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Seek};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::freshness;
use crate::wait::poll;

/// The path of one of this workspace's binaries, built with the profile of the running program.
///
/// Cargo does not build another package's binaries for this one, so a binary that is missing or
/// older than its sources is refused. Each is checked once, so that editing a source does not fail
/// the tests that are already running.
#[track_caller]
pub fn built(name: &str) -> PathBuf {
    static CHECKED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    let path = profile_dir().join(name);
    let mut checked = CHECKED.lock().unwrap_or_else(PoisonError::into_inner);
    if !checked.contains(&path) {
        if let Err(advice) = freshness::check(&path) {
            panic!("{advice}");
        }
        checked.insert(path.clone());
    }
    path
}

/// The path of something that one of the `install` scripts puts in the target directory.
#[track_caller]
pub fn installed(name: &str) -> PathBuf {
    let path = profile_dir().with_file_name(name);
    assert!(path.exists(), "{} is missing: run the tests with make", path.display());
    path
}

fn profile_dir() -> PathBuf {
    let current = std::env::current_exe().expect("the running program has a path");
    let beside = current.parent().expect("a program is in a directory");
    if beside.ends_with("deps") { beside.parent().unwrap_or(beside) } else { beside }.to_owned()
}

/// How a program ended, and what it printed to both of its streams.
#[derive(Debug)]
pub struct Output {
    pub status: ExitStatus,
    pub text: String,
}

impl Output {
    /// The text of a program that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "the program ended with {}:\n{}", self.status, self.text);
        self.text
    }

    /// The text of a program that must have failed.
    #[track_caller]
    pub fn failure(self) -> String {
        assert!(!self.status.success(), "the program succeeded:\n{}", self.text);
        self.text
    }
}

/// Runs a program to its end, without input. One that outlasts our patience is killed.
#[track_caller]
pub fn run(command: &mut Command) -> Output {
    let mut capture = tempfile::tempfile().expect("a temporary file can be created");
    let mut child = spawn(log_to(command, &capture));
    let ended = poll(|| child.try_wait().expect("our child can be waited for").ok_or(()));
    if ended.is_err() {
        kill(&mut child);
    }
    let mut bytes = Vec::new();
    capture.rewind().and_then(|()| capture.read_to_end(&mut bytes)).expect("output is readable");
    let text = String::from_utf8_lossy(&bytes).into_owned();
    match ended {
        Ok(status) => Output { status, text },
        Err(()) => panic!("{command:?} did not end:\n{text}"),
    }
}

/// Runs redis-cli, answering yes to the questions of its `--cluster` commands.
#[track_caller]
pub fn redis_cli(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Output {
    run(Command::new("redis-cli").env("REDISCLI_CLUSTER_YES", "1").args(args))
}

pub(crate) fn log_to<'a>(command: &'a mut Command, log: &File) -> &'a mut Command {
    let handle = || log.try_clone().expect("a file handle can be duplicated");
    command.stdin(Stdio::null()).stdout(handle()).stderr(handle())
}

/// Starts a program. Tests use this and not [`Command::spawn`], which can disturb a port's probe.
#[track_caller]
pub fn spawn(command: &mut Command) -> Child {
    let _no_probes = hold_spawning();
    match command.spawn() {
        Ok(child) => child,
        Err(error) => panic!("cannot run {:?}: {error}", command.get_program()),
    }
}

pub(crate) fn kill(child: &mut Child) {
    // Both fail only for a child that is gone already.
    let _ = child.kill();
    let _ = child.wait();
}

/// A child holds copies of all our sockets until it execs. One that is spawned while another
/// thread probes a port would keep that port from the server it is meant for.
pub(crate) fn hold_spawning() -> MutexGuard<'static, ()> {
    static SPAWNING: Mutex<()> = Mutex::new(());
    SPAWNING.lock().unwrap_or_else(PoisonError::into_inner)
}
