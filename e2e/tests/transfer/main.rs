//! `slotwise backup`, `restore` and `import`, between real servers and a real S3 server.

mod backups;
mod failures;
mod files;
mod importing;
mod job;
mod s3;
mod sample;
mod standalone;
