//! The command line.

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::console::{commands, dashboard};
use crate::platform::{kubernetes, local};
use crate::runtime::block_on;
use crate::{client, proxy, transfer};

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
    Cluster(commands::Command),
    /// Serve a web page that shows a cluster
    Dashboard(dashboard::Options),
    /// Let plain Redis clients use a cluster through one address
    Proxy(proxy::Options),
    #[command(flatten)]
    Transfer(transfer::Command),
    /// Run the Kubernetes controller
    Operator(kubernetes::Options),
    /// Print the CustomResourceDefinitions
    Crds {
        /// Only this one
        name: Option<kubernetes::Definition>,
        /// Print a reference of their fields instead, in Markdown
        #[arg(long, conflicts_with = "name")]
        reference: bool,
    },
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    #[cfg(target_os = "linux")]
    #[command(hide = true)]
    Tether(local::Tether),
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    execute(Cli::parse().command).unwrap_or_else(|error| {
        let known = error.downcast_ref::<client::Error>();
        if known != Some(&client::Error::Interrupted) {
            // `eprintln!` would panic if the output is a file on a full disk.
            _ = writeln!(io::stderr(), "slotwise: {error}");
        }
        known.map_or(ExitCode::FAILURE, |error| error.class().1.into())
    })
}

fn execute(command: Command) -> Result<ExitCode, Box<dyn Error>> {
    if matches!(command, Command::Operator(_) | Command::Proxy(_)) {
        let levels = Targets::new().with_target("slotwise", Level::INFO).with_default(Level::WARN);
        tracing_subscriber::fmt().with_target(false).finish().with(levels).init();
    }
    match command {
        Command::Up(options) => block_on(local::up(options, dashboard::Embedded))??,
        Command::Cluster(command) => return Ok(block_on(command.run())??),
        Command::Dashboard(options) => block_on(dashboard::run(options))??,
        Command::Proxy(options) => block_on(proxy::run(options))??,
        Command::Transfer(command) => return Ok(command.run()?),
        Command::Operator(options) => block_on(kubernetes::run(options))??,
        Command::Crds { reference: true, .. } => {
            io::stdout().write_all(kubernetes::reference().as_bytes())?
        }
        Command::Crds { name, .. } => io::stdout().write_all(kubernetes::crds(name).as_bytes())?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "slotwise", &mut script);
            io::stdout().write_all(&script)?;
        }
        #[cfg(target_os = "linux")]
        Command::Tether(tether) => return Err(tether.exec().into()),
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_options_of_a_command_clash() {
        Cli::command().debug_assert();
    }
}
