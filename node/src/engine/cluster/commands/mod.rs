//! The handlers of CLUSTER and MIGRATE, and the routing of every other command.

pub mod changes;
pub mod migrate;
pub mod routing;
pub mod views;

use crate::cluster::Cluster;
use crate::engine::prelude::*;

impl Call<'_> {
    pub(crate) fn cluster(&self) -> Result<&Cluster> {
        self.node.cluster.as_ref().map(|membership| &membership.protocol).ok_or(DISABLED)
    }
}

const DISABLED: Error = Error::fixed("ERR This instance has cluster support disabled");
