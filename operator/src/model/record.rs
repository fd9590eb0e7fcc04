//! A cluster's spec and status, as its operator publishes them on either platform.

use serde::{Deserialize, Serialize};

use crate::model::spec::Spec;
use crate::model::status::{Phase, Status};

#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct Record {
    pub name: String,
    pub namespace: Option<String>,
    pub spec: Spec,
    pub status: Status,
    /// Grows with each request to the operator. The status has the generation that it describes.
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
