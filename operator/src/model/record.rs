//! What an operator has to say of a cluster that it runs, on either platform.

use serde::{Deserialize, Serialize};

use crate::model::spec::Spec;
use crate::model::status::{Phase, Status};

#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct Record {
    pub name: String,
    pub namespace: Option<String>,
    pub spec: Spec,
    pub status: Status,
    /// It grows with what is asked of the operator. The status says which it is about.
    pub generation: Option<i64>,
}

impl Record {
    pub fn is_current(&self) -> bool {
        self.status.observed_generation == self.generation
    }

    pub fn is_ready(&self) -> bool {
        self.is_current() && self.status.phase == Phase::Ready
    }
}
