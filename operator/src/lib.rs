//! The Slotwise operator and command line.
//!
//! Each module uses only those above it:
//!
//! | Module | Job |
//! |---|---|
//! | `runtime`, `http` | the async runtime, and an HTTP server with limits |
//! | `model` | spec, status, topology and credentials, as values |
//! | `client` | RESP, TLS, logging in and finding a cluster |
//! | `control` | the reconcile pass: observe, plan, act |
//! | `transfer` | `slotwise backup`, `restore` and `import` |
//! | `proxy` | `slotwise proxy` |
//! | `platform` | runs reconcile passes on Kubernetes, or over local processes |
//! | `console` | the commands and the web page that show a cluster |
//! | `cli` | parses the command line and calls one of the above |

mod cli;
mod client;
mod console;
mod control;
mod http;
mod model;
mod platform;
mod proxy;
mod runtime;
mod transfer;

pub use cli::run;
