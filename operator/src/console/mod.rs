//! Shows a running cluster to a person. [`inspect`] surveys its nodes from outside, and the
//! [`commands`] and the [`dashboard`] present that survey.

pub(crate) mod commands;
pub(crate) mod dashboard;
mod inspect;
