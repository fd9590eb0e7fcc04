//! `slotwise backup`, `restore` and `import`, between real servers and a real S3 server.

mod acknowledgements;
#[expect(dead_code, reason = "the tests of the node use all of it")]
#[path = "../node/tls/authority.rs"]
mod authority;
mod backups;
mod balancer;
mod failures;
mod files;
mod importing;
mod job;
mod s3;
mod sample;
mod standalone;
mod tls;
mod valkey;
