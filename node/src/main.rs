//! `slotwise-node [file.conf] [--directive value ...]`

use std::error::Error;
use std::io::{self, Write};
use std::process::ExitCode;

use slotwise_node::config::{Config, Invocation};
use slotwise_node::server::Server;
use slotwise_node::service::{self, Service};
use slotwise_node::{log, memory};

#[global_allocator]
static ALLOCATOR: memory::Allocator = memory::Allocator;

fn main() -> ExitCode {
    // A panic on any thread means that the data cannot be trusted, so nothing may go on serving or
    // saving it. `panic = "abort"` is no option: scripts raise their errors by unwinding.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));

    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // A daemon's standard error is closed.
            let _ = writeln!(io::stderr(), "slotwise-node: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<(), Box<dyn Error>> {
    // A platform can set the variable for any version, where a directive would stop an older one.
    let metrics =
        std::env::var_os("SLOTWISE_METRICS_PORT").map(|port| ["--metrics-port".into(), port]);
    match Config::from_args(std::env::args_os().skip(1).chain(metrics.into_iter().flatten()))? {
        Invocation::Print(text) => println!("{text}"),
        Invocation::Serve(config) => serve(*config)?,
    }
    Ok(())
}

fn serve(mut config: Config) -> Result<(), Box<dyn Error>> {
    let mut service = Service::new(&mut config);
    if service.is_launcher() {
        return Ok(service::start_daemon(&config)?);
    }
    log::init(&config)?;
    let has_logfile = config.logfile.is_some();
    let outcome = Server::bind(config).and_then(|server| {
        service.started();
        server.run()
    });
    match &outcome {
        Err(error) if has_logfile => tracing::warn!("Stopped: {error}"),
        _ => {}
    }
    Ok(outcome?)
}
