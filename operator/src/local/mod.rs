//! `slotwise up`: the same passes as on Kubernetes, over processes on this machine.

mod console;
mod directory;
mod process;
mod processes;
mod watch;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::sleep;

use console::Console;
use directory::Directory;
#[cfg(target_os = "linux")]
pub use process::Tether;
use processes::Processes;
use watch::Watch;

use crate::reconcile::Reconciler;
use crate::spec::manifest::{Manifest, ManifestError};
use crate::status::Phase;

const IDLE_INTERVAL: Duration = Duration::from_millis(500);
const BUSY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    /// A RedisCluster in YAML; edit it while this runs to change the cluster
    file: PathBuf,
    /// Where the nodes keep their data and logs
    #[arg(long, default_value = ".slotwise")]
    dir: PathBuf,
    /// The first node's port on 127.0.0.1; the others count up from it
    #[arg(long, value_name = "FIRST", default_value_t = 7000, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// The server to run, whatever the spec's engine [default: the engine's, beside this program or on PATH]
    #[arg(long, value_name = "PROGRAM")]
    server: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("{0}: {1}")]
    Manifest(PathBuf, ManifestError),
    #[error("{0} is larger than a manifest can be (1 MiB)")]
    TooLarge(PathBuf),
    #[error("another `slotwise up` is using {0}; stop it, or choose another --dir")]
    Locked(PathBuf),
    #[error(
        "metadata.name is {wanted}, but {dir} holds the cluster {held}; give each cluster its own --dir"
    )]
    OtherCluster { dir: PathBuf, held: String, wanted: String },
    #[error("{0}; free it, or choose another --port")]
    Port(#[from] processes::PortError),
    #[error("cannot find the server {0}; build it, or name one with --server")]
    NoServer(PathBuf),
    #[error("cannot listen for signals: {0}")]
    Signals(io::Error),
    #[error("{0} did not stop cleanly, and may have lost recent writes; see its node.log")]
    UncleanStop(String),
}

/// For `map_err`.
fn at(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::Io(path.to_owned(), error)
}

pub async fn up(options: Options) -> Result<(), Error> {
    let mut interrupts = Interrupts::listen().map_err(Error::Signals)?;
    let (watch, manifest) = Watch::open(&options.file)?;
    let server = process::find_server(options.server.as_deref(), manifest.spec.engine)?;
    let directory = Directory::open(&options.dir, &manifest.name)?;
    let mut console = Console::new(&options.file);
    let mut processes = Processes::new(directory, server, &manifest.spec, &options);

    let run = async {
        processes
            .stop_leftovers(|name| {
                console.note(&format!("waiting for {name} of an earlier run to stop"))
            })
            .await?;
        processes.check_ports(&manifest.spec)?;
        console.greet(&manifest, &options.dir);
        keep(manifest, watch, &mut processes, &mut console).await
    };
    let outcome = tokio::select! {
        outcome = run => outcome,
        () = interrupts.next() => Ok(()),
    };
    if !processes.any_running() {
        return outcome;
    }
    console.note("stopping; the nodes save their data first (Ctrl-C again to kill them)");
    let stopped = tokio::select! {
        stopped = processes.stop() => stopped,
        () = interrupts.next() => processes.kill(),
    };
    outcome.and(stopped)?;
    console.note(&format!("stopped; the data is in {}", options.dir.display()));
    Ok(())
}

/// Reconciles until it cannot be recorded that the cluster has formed.
async fn keep(
    mut manifest: Manifest,
    mut watch: Watch,
    processes: &mut Processes,
    console: &mut Console,
) -> Result<(), Error> {
    let mut reconciler = Reconciler::default();
    loop {
        match watch.poll().map(|edit| edit.and_then(|edit| processes.admit(edit))) {
            Some(Ok(edited)) => {
                console.edited(&manifest.spec, &edited.spec);
                manifest = edited;
            }
            Some(Err(error)) => console.warn(&format!("{error} (the cluster stays as it is)")),
            None => {}
        }
        let (observation, plan) = reconciler.plan(&manifest.spec, processes).await?;
        processes.record(&plan.status)?;
        if !plan.is_premature() {
            console.show(&plan.status, &observation);
        }
        // A failure that lasts is shown through the status.
        reconciler.act(&manifest.spec, &plan, &observation, processes).await;

        let is_idle = matches!(plan.status.phase, Phase::Ready | Phase::Degraded | Phase::Paused);
        if !reconciler.should_hurry(&plan) {
            sleep(if is_idle { IDLE_INTERVAL } else { BUSY_INTERVAL }).await;
        }
    }
}

/// Ctrl-C, `kill`, and a closed terminal.
struct Interrupts([Signal; 3]);

impl Interrupts {
    fn listen() -> io::Result<Self> {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let [interrupt, terminate, hangup] = kinds.map(signal);
        Ok(Self([interrupt?, terminate?, hangup?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    }
}
