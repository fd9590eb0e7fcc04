//! The Slotwise operator: it forms, scales and heals a cluster, on Kubernetes or as local processes.
//!
//! Every pass (`reconcile`) has three steps:
//!
//! 1. `observe` reads the `platform` and asks every node what it believes.
//! 2. `plan` turns the `spec` and that observation into actions and a `status`. It is pure, and
//!    holds every decision.
//! 3. `act` carries the actions out.
//!
//! The platform is `kubernetes`, or `local` processes for `slotwise up`.
//!
//! Each action is safe to repeat and no pass depends on the one before, so the operator can be
//! killed at any point.
//!
//! The rest works on any Redis Cluster, as a `client`. `transfer` backs up, restores and imports data,
//! `proxy` stands in front of a cluster, and `inspect` looks at one for the `commands` and the
//! `dashboard`.

mod access;
mod act;
mod balance;
mod cli;
mod client;
mod commands;
mod dashboard;
mod digest;
mod event;
mod http;
mod inspect;
mod kubernetes;
mod local;
mod metrics;
mod observe;
mod plan;
mod platform;
mod proxy;
mod reconcile;
mod record;
mod runtime;
mod setbacks;
mod spec;
mod status;
mod topology;
mod transfer;
mod units;

pub use cli::run;
