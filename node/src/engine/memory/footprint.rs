//! Where the node's memory goes, for INFO and MEMORY.

use tikv_jemalloc_ctl::{epoch, stats};

use crate::cluster::Cluster;
use crate::engine::clients::{Client, ClientKind};
use crate::engine::writes::Core;
use crate::store::Db;
use crate::{memory, process};

/// All in bytes.
pub(crate) struct Footprint {
    pub used: usize,
    pub peak: usize,
    pub startup: usize,
    pub resident: usize,
    pub clients: usize,
    pub replicas: usize,
    pub backlog: usize,
    pub cluster_links: usize,
    pub aof_buffer: usize,
    pub script_cache: usize,
    pub function_cache: usize,
    tables: usize,
    pub allocator: AllocatorUsage,
}

#[derive(Default)]
pub(crate) struct AllocatorUsage {
    pub allocated: usize,
    /// In pages that hold an allocation.
    pub active: usize,
    /// In pages that have not been returned to the system.
    pub resident: usize,
}

/// How far one measure of memory exceeds a narrower one.
pub(crate) struct Excess {
    pub ratio: f64,
    pub bytes: i64,
}

impl Footprint {
    pub fn overhead(&self) -> usize {
        let buffers = self.clients + self.replicas + self.backlog + self.cluster_links;
        self.startup
            + buffers
            + self.aof_buffer
            + self.script_cache
            + self.function_cache
            + self.tables
    }

    pub fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    pub fn since_startup(&self) -> usize {
        self.used.saturating_sub(self.startup)
    }

    pub fn percent_dataset(&self) -> f64 {
        100.0 * ratio(self.dataset(), self.since_startup())
    }

    pub fn percent_of_peak(&self) -> f64 {
        100.0 * ratio(self.used, self.peak)
    }

    /// Active over allocated, the allocator's resident over active, the process's resident over the
    /// allocator's, and the process's resident over used.
    pub fn excesses(&self) -> [Excess; 4] {
        let AllocatorUsage { allocated, active, resident } = self.allocator;
        [
            (active, allocated),
            (resident, active),
            (self.resident, resident),
            (self.resident, self.used),
        ]
        .map(|(wide, narrow)| Excess {
            ratio: ratio(wide, narrow),
            bytes: wide as i64 - narrow as i64,
        })
    }
}

fn ratio(a: usize, b: usize) -> f64 {
    a as f64 / b.max(1) as f64
}

impl Footprint {
    pub fn measure(
        core: &Core,
        startup: usize,
        peak: usize,
        cluster: Option<&Cluster>,
    ) -> Footprint {
        let used = memory::used();
        let allocator = allocator_usage().unwrap_or_default();
        let clients_where = |is_replica: bool| {
            let clients = core.clients.iter().map(|(_, client)| client);
            let clients =
                clients.filter(|client| (client.kind == ClientKind::Replica) == is_replica);
            clients.map(Client::memory_usage).sum()
        };
        Footprint {
            used,
            peak: peak.max(used),
            startup,
            resident: process::resident_bytes().unwrap_or(allocator.resident),
            clients: clients_where(false),
            replicas: clients_where(true),
            backlog: core.replication().backlog_len(),
            cluster_links: cluster
                .into_iter()
                .flat_map(Cluster::member_links)
                .map(|link| link.unsent_bytes)
                .sum(),
            aof_buffer: core.aof_buffer().len(),
            script_cache: core.scripts.cache.index_memory(),
            function_cache: core.scripts.libraries.index_memory(),
            tables: core.keyspace.dbs().iter().map(Db::overhead).sum(),
            allocator,
        }
    }
}

fn allocator_usage() -> tikv_jemalloc_ctl::Result<AllocatorUsage> {
    epoch::advance()?;
    Ok(AllocatorUsage {
        allocated: stats::allocated::read()?,
        active: stats::active::read()?,
        resident: stats::resident::read()?,
    })
}
