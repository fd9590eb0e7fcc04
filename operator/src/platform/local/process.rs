//! One server process, which neither outlives `slotwise up` nor is mistaken for another.
//!
//! On Linux the system sends the server SIGTERM when `slotwise up` dies, however it dies. On any
//! system the server holds a lock on a file that has its process ID, so the next run can tell a
//! server that is still there from a stranger that has been given the same ID.

use std::env;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::directory::try_lock;
use super::{Error, at};
use crate::model::spec::{Engine, Stamp};

const LOCK: &str = "node.lock";
const LOG: &str = "node.log";
const LOG_TAIL_BYTES: u64 = 4096;

pub struct Process {
    child: Child,
    started: Instant,
    log: PathBuf,
    pub server: PathBuf,
    pub stamp: Stamp,
    pub is_stopping: bool,
}

impl Process {
    pub fn start(
        server: &Path,
        directory: &Path,
        config: &str,
        stamp: Stamp,
    ) -> Result<Self, Error> {
        let [lock_path, log_path, config_path] =
            [LOCK, LOG, "node.conf"].map(|file| directory.join(file));
        fs::create_dir_all(directory).map_err(at(directory))?;
        let mut lock = try_lock(&lock_path)?.ok_or_else(|| {
            at(directory)(io::Error::other("a process of the last server still uses it"))
        })?;
        fs::write(&config_path, config).map_err(at(&config_path))?;
        let log =
            File::options().append(true).create(true).open(&log_path).map_err(at(&log_path))?;

        let mut spawn = || {
            lock.set_len(0)?;
            let child = tethered(server)
                .arg(&config_path)
                .current_dir(directory)
                // Standard input is the one way to pass on the lock without unsafe code.
                .stdin(lock.try_clone()?)
                .stdout(log.try_clone()?)
                .stderr(log.try_clone()?)
                // Out of reach of Ctrl-C, so that the nodes can be stopped in order.
                .process_group(0)
                .spawn()?;
            write!(lock, "{}", child.id())?;
            Ok(child)
        };
        let (child, server) = (spawn().map_err(at(server))?, server.to_owned());
        Ok(Self {
            child,
            started: Instant::now(),
            log: log_path,
            server,
            stamp,
            is_stopping: false,
        })
    }

    pub fn age(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child of this process can be waited for")
    }

    /// Asks it to save and exit.
    pub fn terminate(&mut self) {
        self.is_stopping = true;
        if self.exit_status().is_none() {
            // A child that has not been waited for exists, so this cannot fail.
            let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        }
    }

    pub fn kill(mut self) {
        // Both fail only if it is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// The end of its log, where a server says why it would not start.
    pub fn last_log_line(&self) -> String {
        let mut tail = Vec::new();
        let read = File::open(&self.log).and_then(|mut log| {
            log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
            log.read_to_end(&mut tail)
        });
        let tail = String::from_utf8_lossy(&tail);
        let mut lines = tail.lines().map(str::trim).filter(|line| !line.is_empty()).rev();
        // Without the time that a log line starts with, the same failure reads the same each time.
        let last = lines.next().map(|line| line.split_once(" # ").map_or(line, |(_, text)| text));
        // A configuration error quotes the line at fault just before.
        let quoted = lines.next().and_then(|line| line.strip_prefix(">>> "));
        let words =
            Vec::from_iter(quoted.into_iter().chain(last).filter(|_| read.is_ok())).join(": ");
        format!("{words} (see {})", self.log.display())
    }
}

/// Asks a server that an earlier run left in `directory` to stop. Returns whether there is one.
pub fn stop_leftover(directory: &Path) -> Result<bool, Error> {
    let path = directory.join(LOCK);
    if !path.exists() || try_lock(&path)?.is_some() {
        return Ok(false);
    }
    let id = fs::read_to_string(&path).map_err(at(&path))?;
    if let Some(pid) = id.parse().ok().filter(|&id| id > 1).and_then(Pid::from_raw) {
        // It may have exited since.
        let _ = kill_process(pid, Signal::TERM);
    }
    Ok(true)
}

pub fn is_slotwise_node(server: &Path) -> bool {
    let program = Engine::Slotwise.program().as_bytes();
    server.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(program))
}

pub fn find_server(named: Option<&Path>, engine: Engine) -> Result<PathBuf, Error> {
    let program = named.unwrap_or(Path::new(engine.program()));
    let beside = env::current_exe().ok().map(|own| own.with_file_name(program));
    let path = env::var_os("PATH").unwrap_or_default();
    let candidates: Vec<_> = match program.components().count() {
        1 => {
            beside.into_iter().chain(env::split_paths(&path).map(|dir| dir.join(program))).collect()
        }
        _ => vec![program.to_owned()],
    };
    // Links are kept, because redis-server is one, and acts on the name that it is run by.
    let found = candidates.into_iter().find(|candidate| candidate.is_file());
    std::path::absolute(found.ok_or_else(|| Error::NoServer(program.to_owned()))?)
        .map_err(at(program))
}

#[cfg(not(target_os = "linux"))]
fn tethered(server: &Path) -> Command {
    Command::new(server)
}

#[cfg(target_os = "linux")]
fn tethered(server: &Path) -> Command {
    // This path works even after a rebuild has replaced the program.
    let mut command = Command::new("/proc/self/exe");
    command.arg("tether").arg(std::process::id().to_string()).arg(server);
    command
}

/// Becomes a server that gets SIGTERM when its parent dies.
#[cfg(target_os = "linux")]
#[derive(clap::Args)]
pub struct Tether {
    parent: i32,
    server: PathBuf,
    config: PathBuf,
}

#[cfg(target_os = "linux")]
impl Tether {
    /// Returns only on failure.
    pub fn exec(self) -> Error {
        let error = match rustix::process::set_parent_process_death_signal(Some(Signal::TERM)) {
            Err(error) => error.into(),
            Ok(()) if Pid::as_raw(rustix::process::getppid()) != self.parent => {
                io::Error::other("`slotwise up` has already exited")
            }
            Ok(()) => Command::new(&self.server).arg(&self.config).exec(),
        };
        Error::Io(self.server, error)
    }
}
