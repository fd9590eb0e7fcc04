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
//! Apart from all that, `transfer` has the commands that back up, restore and import data.

mod access;
mod act;
mod cli;
mod digest;
mod event;
mod kubernetes;
mod local;
mod observe;
mod plan;
mod platform;
mod reconcile;
mod setbacks;
mod spec;
mod status;
mod topology;
mod transfer;

pub use cli::run;
