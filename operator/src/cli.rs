//! The command line.

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{kubernetes, local, transfer};

/// Redis Cluster that runs itself.
#[derive(Parser)]
#[command(name = "slotwise", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine, and keep it as FILE describes it
    Up(local::Options),
    #[command(flatten)]
    Transfer(transfer::Command),
    /// Run the Kubernetes controller
    Operator(kubernetes::Options),
    /// Print the CustomResourceDefinitions
    Crds {
        /// Only this one
        name: Option<kubernetes::Definition>,
    },
    #[cfg(target_os = "linux")]
    #[command(hide = true)]
    Tether(local::Tether),
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    match execute(Cli::parse().command) {
        Ok(code) => code,
        Err(error) => {
            eprintln!("slotwise: {error}");
            ExitCode::FAILURE
        }
    }
}

fn execute(command: Command) -> Result<ExitCode, Box<dyn Error>> {
    // One thread is plenty for waiting on sockets, and a tethered node lives only as long as the
    // thread that started it.
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build();
    match command {
        Command::Up(options) => runtime()?.block_on(local::up(options))?,
        Command::Transfer(command) => return Ok(command.run()?),
        Command::Operator(options) => runtime()?.block_on(kubernetes::run(options))?,
        Command::Crds { name } => io::stdout().write_all(kubernetes::crds(name).as_bytes())?,
        #[cfg(target_os = "linux")]
        Command::Tether(tether) => return Err(tether.exec().into()),
    }
    Ok(ExitCode::SUCCESS)
}
