//! Looks at any Redis Cluster from outside, for the commands and the dashboard.
//!
//! A [`ClusterTarget`] says how to reach it, a [`Surveyor`] asks every node, and [`ClusterSummary`] and [`problems`]
//! are pure functions of what they said.

mod problems;
mod summary;
mod survey;
mod target;
mod top;

pub use problems::problems;
pub use summary::{ClusterSummary, MemberSummary};
pub use survey::{Detail, Master, Survey, Surveyor, refusal};
pub use target::{ClusterLocation, ClusterTarget, Options};
pub use top::{Key, TopKeys, escaped};
