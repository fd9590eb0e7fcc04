//! Names from the first release that the node no longer uses, kept so that other crates compile.
//!
//! Each module here is re-exported whole by the module of the same name. Structs are deprecated
//! aliases. Enums are re-exports, because variants cannot be imported through an alias.

pub mod cluster {
    pub use crate::cluster::admin::AdminError as OrderError;
    pub use crate::cluster::admin::SetSlot as SlotOrder;
    pub use crate::cluster::packet::PacketType as Kind;
    pub use crate::cluster::role::ReplicationRole as Duty;
    pub use crate::cluster::route::KeyPresence as Presence;
    pub use crate::cluster::route::SlotAccess as Access;
    use crate::cluster::{self, Cluster, Member, Output, Time};

    #[deprecated = "internal to the node"]
    pub type Stock = cluster::DataPosition;
    #[deprecated = "internal to the node"]
    pub type Progress = cluster::ReplicationProgress;
    #[deprecated = "internal to the node"]
    pub type Request = cluster::RouteRequest;
    #[deprecated = "internal to the node"]
    pub type Frame = cluster::EncodedPacket;
    #[deprecated = "internal to the node"]
    pub type Traffic = cluster::BusStats;
    #[deprecated = "internal to the node"]
    pub type Summary = cluster::ClusterInfo;

    impl Cluster {
        #[deprecated = "internal to the node"]
        pub fn duty(&self) -> cluster::ReplicationRole {
            self.replication_role()
        }

        #[deprecated = "internal to the node"]
        pub fn handle_stock(&mut self, stock: Option<cluster::DataPosition>) {
            self.handle_data_position(stock);
        }

        #[deprecated = "internal to the node"]
        pub fn leave(&mut self, now: Time) {
            self.start_shutdown_failover(now);
        }

        #[deprecated = "internal to the node"]
        pub fn is_leaving(&self) -> bool {
            self.is_in_shutdown_failover()
        }

        #[deprecated = "internal to the node"]
        pub fn show_presence(&mut self) -> Vec<Output> {
            self.busy_heartbeats()
        }

        #[deprecated = "internal to the node"]
        pub fn vouches_for_master(&self) -> bool {
            self.has_verified_master()
        }

        #[deprecated = "internal to the node"]
        pub fn head_of<'a>(&'a self, member: &'a Member) -> &'a Member {
            self.shard_master(member)
        }
    }
}

pub mod replication {
    use std::time::Instant;

    use crate::config::Config;
    pub use crate::replication::replica::DisconnectReason as Dismissal;
    pub use crate::replication::upstream::LinkState as Link;
    use crate::replication::{self, Replica, Replicas, Replication};

    #[deprecated = "internal to the node"]
    pub type Order = replication::SnapshotKind;
    #[deprecated = "internal to the node"]
    pub type Greeting = replication::HandshakeOptions;
    #[deprecated = "internal to the node"]
    pub type Introduction = replication::ReplconfOptions;
    #[deprecated = "internal to the node"]
    pub type Omissions = replication::SnapshotFilter;
    #[deprecated = "internal to the node"]
    pub type Refusal = replication::HandshakeError;
    #[deprecated = "internal to the node"]
    pub type Handshake = replication::PsyncHandshake;
    #[deprecated = "internal to the node"]
    pub type Position = replication::ReplicationPosition;
    #[deprecated = "internal to the node"]
    pub type History = replication::ReplicationHistory;

    impl<C: Copy + Eq> Replication<C> {
        #[deprecated = "internal to the node"]
        pub fn disown_history(&mut self) {
            self.change_replication_id();
        }
    }

    impl<C: Copy + Eq> Replicas<C> {
        #[deprecated = "internal to the node"]
        pub fn due_order(
            &self,
            config: &Config,
            now: Instant,
        ) -> Option<replication::SnapshotKind> {
            self.due_snapshot(config, now)
        }

        #[deprecated = "internal to the node"]
        pub fn poll_dismissed(&mut self) -> Option<(Replica<C>, Dismissal)> {
            self.poll_disconnect()
        }
    }
}

pub mod migration {
    use crate::migration;
    pub use crate::migration::protocol::ImportCommand as Order;
    pub use crate::migration::protocol::ImportReply as Answer;
    pub use crate::migration::protocol::MigrationOutcome as Outcome;

    #[deprecated = "internal to the node"]
    pub type Terms = migration::MigrationSpec;
    #[deprecated = "internal to the node"]
    pub type Pace = migration::RateLimiter;
}
