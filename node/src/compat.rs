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
    use crate::cluster::{Cluster, Member, Output, Time};

    #[deprecated = "internal to the node"]
    pub type Stock = crate::cluster::DataPosition;
    #[deprecated = "internal to the node"]
    pub type Progress = crate::cluster::ReplicationProgress;
    #[deprecated = "internal to the node"]
    pub type Request = crate::cluster::RouteRequest;
    #[deprecated = "internal to the node"]
    pub type Frame = crate::cluster::EncodedPacket;
    #[deprecated = "internal to the node"]
    pub type Traffic = crate::cluster::BusStats;
    #[deprecated = "internal to the node"]
    pub type Summary = crate::cluster::ClusterInfo;

    impl Cluster {
        #[deprecated = "internal to the node"]
        pub fn duty(&self) -> crate::cluster::ReplicationRole {
            self.replication_role()
        }

        #[deprecated = "internal to the node"]
        pub fn handle_stock(&mut self, stock: Option<crate::cluster::DataPosition>) {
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

pub mod acl {
    #[deprecated = "internal to the node"]
    pub type Access = crate::acl::KeyPermissions;
}

pub mod store {
    #[deprecated = "internal to the node"]
    pub type Access = crate::store::AccessStamp;
}

pub mod command_table {
    pub use crate::engine::table::{Command, Handler, all, find, resolve};
}

pub mod command {
    use std::io;
    use std::path::PathBuf;
    use std::time::Instant;

    use crate::command::Result;
    use crate::command::context::Context as Keys;
    use crate::config::{ReplicaOf, ShutdownFlags};
    use crate::engine::call::Call;
    pub use crate::engine::clients::{
        Client, ClientFlags, ClientId, ClientKind, Clients, PauseReason, PauseScope,
    };
    pub use crate::engine::cluster::{Membership, MigrateStage as Stage};
    pub use crate::engine::migration::{ExportEvent as Report, ExportPayload as Load};
    pub use crate::engine::persistence::LoadError;
    pub use crate::engine::{Node, Prepared, ServerHooks as Interlude, Step};
    use crate::engine::{Parts, cluster, memory, migration, persistence};
    use crate::persist::Draft;
    use crate::replication::{ReplicationPosition, Resync};
    use crate::resp::Reply;
    use crate::slot::SlotSet;
    use crate::store::{Collection, FlatLimits, Usage};

    #[deprecated = "internal to the node"]
    pub type Context<'a> = Call<'a>;
    #[deprecated = "internal to the node"]
    pub type Shipment<'a> = cluster::MigrateRequest<'a>;
    #[deprecated = "internal to the node"]
    pub type Delivery = cluster::MigrateOutcome;
    #[deprecated = "internal to the node"]
    pub type Dial = migration::ExportDial;
    #[deprecated = "internal to the node"]
    pub type Gauge = migration::ExportMeter;

    impl Call<'_> {
        #[deprecated = "internal to the node"]
        pub fn read<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>> {
            <dyn Keys>::read(self, key)
        }

        #[deprecated = "internal to the node"]
        pub fn read_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
            <dyn Keys>::read_string(self, key)
        }

        #[deprecated = "internal to the node"]
        pub fn peek<T: Collection>(&self, key: &[u8]) -> Result<Option<&T>> {
            <dyn Keys>::peek(self, key)
        }

        #[deprecated = "internal to the node"]
        pub fn peek_string(&self, key: &[u8]) -> Result<Option<&[u8]>> {
            <dyn Keys>::peek_string(self, key)
        }

        #[deprecated = "internal to the node"]
        pub fn write<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&mut T>> {
            <dyn Keys>::write(self, key)
        }

        #[deprecated = "internal to the node"]
        pub fn write_or_create<T: Collection>(&mut self, key: &[u8]) -> Result<&mut T> {
            <dyn Keys>::write_or_create(self, key)
        }

        #[deprecated = "internal to the node"]
        pub fn write_string(&mut self, key: &[u8]) -> Result<&mut Vec<u8>> {
            <dyn Keys>::write_string(self, key)
        }

        #[deprecated = "internal to the node"]
        pub fn keeps_expired_keys(&self) -> bool {
            <dyn Keys>::keeps_expired_keys(self)
        }
    }

    impl Node {
        #[deprecated = "internal to the node"]
        pub fn flat_limits(&self) -> FlatLimits {
            FlatLimits::of(&self.config)
        }

        #[deprecated = "internal to the node"]
        pub fn usage(&self) -> Usage {
            Usage::of(&self.config)
        }

        #[deprecated = "internal to the node"]
        pub fn flush(&mut self, db: Option<usize>) {
            self.core().flush(db);
        }

        #[deprecated = "internal to the node"]
        pub fn db_changing(&mut self, db: usize) {
            self.core().db_changing(db);
        }

        #[deprecated = "internal to the node"]
        pub fn protected_mode_refusal(&self, client: &Client) -> Option<&'static str> {
            self.clients.protected_mode_refusal(client, &self.config)
        }

        #[deprecated = "internal to the node"]
        pub fn must_authenticate(&self, id: ClientId) -> bool {
            self.clients.must_authenticate(id)
        }

        #[deprecated = "internal to the node"]
        pub fn awaited_keys(&self) -> usize {
            self.clients.awaited_keys()
        }

        #[deprecated = "internal to the node"]
        pub fn answer(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) -> bool {
            self.clients.answer(id, write)
        }

        #[deprecated = "internal to the node"]
        pub fn next_timeout_ms(&self) -> Option<i64> {
            self.clients.next_timeout_ms()
        }

        #[deprecated = "internal to the node"]
        pub fn writes_are_paused(&self) -> bool {
            self.clients.writes_are_paused()
        }

        #[deprecated = "internal to the node"]
        pub fn pause(&mut self, reason: PauseReason, scope: PauseScope, duration_ms: i64) {
            self.clients.pause(
                reason,
                scope,
                self.clock.monotonic_ms().saturating_add(duration_ms),
            );
            self.clients.review_pauses(self.clock.monotonic_ms());
        }

        #[deprecated = "internal to the node"]
        pub fn unpause(&mut self, reason: PauseReason) {
            self.clients.unpause(reason);
        }

        #[deprecated = "internal to the node"]
        pub fn review_pauses(&mut self) {
            self.clients.review_pauses(self.clock.monotonic_ms());
        }

        #[deprecated = "internal to the node"]
        pub fn publish(&mut self, channel: &[u8], message: &[u8], sharded: bool) -> usize {
            self.clients.publish(channel, message, sharded, &self.config, &self.clock)
        }

        #[deprecated = "internal to the node"]
        pub fn finish_tracking(&mut self) -> bool {
            self.clients.send_invalidations(&self.config, &self.clock)
        }

        #[deprecated = "internal to the node"]
        pub fn evict_clients(&mut self) {
            self.stats.evicted_clients += self.clients.evict(&self.config, &self.clock);
        }

        #[deprecated = "internal to the node"]
        pub fn is_over_maxmemory(&self) -> bool {
            memory::is_over_maxmemory(&self.config, &self.journal, &self.replication)
        }

        #[deprecated = "internal to the node"]
        pub fn uncounted_memory(&self) -> usize {
            memory::uncounted_memory(&self.config, &self.journal, &self.replication)
        }

        #[deprecated = "internal to the node"]
        pub fn timed<T>(&mut self, event: &'static str, work: impl FnOnce(&mut Node) -> T) -> T {
            let started_us = self.clock.lap();
            let result = work(self);
            let (elapsed_us, core) = (self.clock.lap() - started_us, self.core());
            core.latency.note(event, elapsed_us as u64, core.config, core.clock);
            result
        }

        #[deprecated = "internal to the node"]
        pub fn sample_vitals(&mut self) {
            self.samples.take(&self.stats, &self.clock);
        }

        #[deprecated = "internal to the node"]
        pub fn is_loading(&self) -> bool {
            self.persistence.is_loading()
        }

        #[deprecated = "internal to the node"]
        pub fn load_has_work(&self) -> bool {
            self.persistence.load_has_work()
        }

        #[deprecated = "internal to the node"]
        pub fn load_from_master(&mut self, draft: Draft) -> io::Result<()> {
            let Parts { mut core, persistence, .. } = self.parts();
            persistence.load_from_master(&mut core, draft)
        }

        #[deprecated = "internal to the node"]
        pub fn write_log(&mut self) {
            let _ = self.write_ahead_of_replies();
        }

        #[deprecated = "internal to the node"]
        pub fn synced_offset(&self) -> Option<u64> {
            self.persistence.synced_offset(&self.journal, &self.replication)
        }

        #[deprecated = "internal to the node"]
        pub fn unsaved_changes(&self) -> u64 {
            self.persistence.unsaved_changes(&self.stats)
        }

        #[deprecated = "internal to the node"]
        pub fn rdb_path(&self) -> PathBuf {
            persistence::rdb_path(&self.config)
        }

        #[deprecated = "internal to the node"]
        pub fn rewrite_is_scheduled(&self) -> bool {
            self.persistence.rewrite_is_scheduled()
        }

        #[deprecated = "internal to the node"]
        pub fn save_slice(&mut self) -> bool {
            let Parts { mut core, persistence, .. } = self.parts();
            persistence.save_slice(&mut core)
        }

        #[deprecated = "internal to the node"]
        pub fn request_shutdown(&mut self, flags: ShutdownFlags, client: Option<ClientId>) {
            let Parts { mut core, persistence, .. } = self.parts();
            persistence.request_shutdown(&mut core, flags, client);
        }

        #[deprecated = "internal to the node"]
        pub fn shutdown_in_ms(&self) -> Option<i64> {
            self.persistence.shutdown_in_ms(&self.clock)
        }

        #[deprecated = "internal to the node"]
        pub fn advance_shutdown(&mut self) {
            let Parts { mut core, persistence, .. } = self.parts();
            persistence.advance_shutdown(&mut core);
        }

        #[deprecated = "internal to the node"]
        pub fn follow(&mut self, master: ReplicaOf) -> bool {
            let Parts { mut core, links, .. } = self.parts();
            links.follow(&mut core, master)
        }

        #[deprecated = "internal to the node"]
        pub fn promote(&mut self) {
            let Parts { mut core, links, .. } = self.parts();
            links.promote(&mut core);
        }

        #[deprecated = "internal to the node"]
        pub fn discard_data(&mut self) {
            let Parts { mut core, links, .. } = self.parts();
            links.discard_data(&mut core);
        }

        #[deprecated = "internal to the node"]
        pub fn publish_writes(&mut self) {
            self.core().publish();
        }

        #[deprecated = "internal to the node"]
        pub fn replication_offset(&self) -> u64 {
            self.journal.offset(&self.replication)
        }

        #[deprecated = "internal to the node"]
        pub fn restart_at(&mut self, position: ReplicationPosition, db: usize) {
            let Parts { mut core, links, .. } = self.parts();
            links.restart_at(&mut core, position, db);
        }

        #[deprecated = "internal to the node"]
        pub fn attach_master(&mut self, id: ClientId, resync: Resync, db: Option<usize>) {
            let Parts { mut core, links, .. } = self.parts();
            links.attach_master(&mut core, id, resync, db);
        }

        #[deprecated = "internal to the node"]
        pub fn handle_link_down(&mut self) {
            let Parts { mut core, links, .. } = self.parts();
            links.handle_link_down(&mut core);
        }

        #[deprecated = "internal to the node"]
        pub fn feed_replicas(
            &mut self,
            now: Instant,
            can_send: impl FnMut(ClientId) -> bool,
        ) -> bool {
            let Parts { mut core, persistence, links, .. } = self.parts();
            links.feed_replicas(&mut core, persistence, now, can_send)
        }

        #[deprecated = "internal to the node"]
        pub fn reconfigure_cluster(&mut self) {
            self.cluster.iter_mut().for_each(|cluster| cluster.reconfigure(&self.config));
            self.review_usage();
        }

        #[deprecated = "internal to the node"]
        pub fn assume_duty(&mut self) {
            if let Parts { mut core, links, cluster: Some(cluster), .. } = self.parts() {
                cluster.assume_role(&mut core, links);
            }
        }

        #[deprecated = "internal to the node"]
        pub fn report_progress(&mut self) {
            if let Parts { mut core, persistence, cluster: Some(cluster), .. } = self.parts() {
                cluster.report_progress(&mut core, persistence);
            }
        }

        #[deprecated = "internal to the node"]
        pub fn report_writes_paused(&mut self) {
            if let Parts { core, cluster: Some(cluster), .. } = self.parts() {
                cluster.protocol.handle_writes_paused(core.offset());
            }
        }

        #[deprecated = "internal to the node"]
        pub fn adopt_loaded_keys(&mut self) {
            if let Parts { core, cluster: Some(cluster), .. } = self.parts() {
                cluster.adopt_loaded_keys(core.keyspace);
            }
        }

        #[deprecated = "internal to the node"]
        pub fn lose_slots(&mut self, slots: &SlotSet) {
            if let Parts { core, cluster: Some(cluster), .. } = self.parts() {
                cluster.lose_slots(core.keyspace, slots);
            }
        }

        #[deprecated = "internal to the node"]
        pub fn drop_lost_keys(&mut self) -> bool {
            let Parts { mut core, persistence, cluster, .. } = self.parts();
            persistence.may_drop_keys(&core)
                && cluster.is_some_and(|it| it.drop_lost_keys(&mut core))
        }

        #[deprecated = "internal to the node"]
        pub fn reroute_waiters(&mut self) {
            if let Parts { mut core, cluster: Some(cluster), .. } = self.parts() {
                cluster.reroute_waiters(&mut core);
            }
        }

        #[deprecated = "internal to the node"]
        pub fn hand_over_and_shut_down(&mut self, flags: ShutdownFlags) {
            self.fail_over_and_shut_down(flags);
        }

        #[deprecated = "internal to the node"]
        pub fn resume_shutdown(&mut self) {
            if let Parts { mut core, persistence, cluster: Some(cluster), .. } = self.parts() {
                cluster.resume_shutdown(&mut core, persistence);
            }
        }
    }
}
