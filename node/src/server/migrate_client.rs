//! The connections on which MIGRATE talks to its targets. They block, as the command does.

use std::io::{self, BufRead, BufWriter, Read, Write};

use super::outbound::Outbound;
use super::tls::Security;
use crate::engine::cluster::{MigrateOutcome, MigrateRequest, MigrateStage};

const MAX_KEPT: usize = 64;
const KEEP_MS: i64 = 10_000;
const MAX_REPLY_BYTES: u64 = 4096;
const WRITE_BUFFER_BYTES: usize = 64 * 1024;

/// Keeps connections between commands, since moving a slot takes many. The latest used is last.
#[derive(Default)]
pub struct MigrateClient(Vec<TargetConnection>);

struct TargetConnection {
    host: Box<[u8]>,
    port: Box<[u8]>,
    stream: Outbound,
    is_tls: bool,
    /// The preparation that is in effect on this connection.
    prepared: Vec<Vec<u8>>,
    used_ms: i64,
}

type Failure = (MigrateStage, io::Error);

impl MigrateClient {
    pub fn kept(&self) -> usize {
        self.0.len()
    }

    pub fn close_idle(&mut self, now_ms: i64) {
        self.0.retain(|connection| now_ms - connection.used_ms < KEEP_MS);
    }

    pub fn send(
        &mut self,
        request: &MigrateRequest,
        security: &Security,
        now_ms: i64,
    ) -> MigrateOutcome {
        let mut answers = MigrateOutcome::default();
        let outcome = self.connection_for(request, security).and_then(|mut connection| {
            connection.run(request, &mut answers)?;
            Ok(connection)
        });
        match outcome {
            Ok(connection) => {
                if self.0.len() == MAX_KEPT {
                    self.0.remove(0);
                }
                self.0.push(TargetConnection { used_ms: now_ms, ..connection });
            }
            Err((stage, error)) => {
                let (host, port) = (request.host.escape_ascii(), request.port.escape_ascii());
                tracing::warn!("MIGRATE to {host}:{port} failed: {error}");
                answers.broken = Some(stage);
            }
        }
        answers
    }

    fn connection_for(
        &mut self,
        request: &MigrateRequest,
        security: &Security,
    ) -> Result<TargetConnection, Failure> {
        let leads_there = |connection: &TargetConnection| {
            (&*connection.host, &*connection.port) == (request.host, request.port)
        };
        if let Some(mut connection) =
            self.0.iter().position(leads_there).map(|at| self.0.remove(at))
            && connection.is_tls == security.is_tls()
            && connection.stream.is_quiet()
        {
            return Ok(connection);
        }
        TargetConnection::open(request, security).map_err(|error| (MigrateStage::Connecting, error))
    }
}

impl TargetConnection {
    fn open(request: &MigrateRequest, security: &Security) -> io::Result<TargetConnection> {
        let text = |bytes| str::from_utf8(bytes).map_err(io::Error::other);
        let port: u16 = text(request.port)?.parse().map_err(io::Error::other)?;
        Ok(TargetConnection {
            host: request.host.into(),
            port: request.port.into(),
            stream: Outbound::connect((text(request.host)?, port), security, request.timeout)?,
            is_tls: security.is_tls(),
            prepared: Vec::new(),
            used_ms: 0,
        })
    }

    fn run(
        &mut self,
        request: &MigrateRequest,
        answers: &mut MigrateOutcome,
    ) -> Result<(), Failure> {
        (self.stream.read_timeout, self.stream.write_timeout) = (request.timeout, request.timeout);
        // Sent on its own, or a refused SELECT would leave the keys in the wrong database.
        if self.prepared != request.preparation {
            self.prepared.clear();
            let mut preparation = MigrateOutcome::default();
            let outcome = self.exchange(&request.preparation, &mut preparation);
            answers.refusal = preparation.refusal;
            if outcome.is_err() || answers.refusal.is_some() {
                return outcome;
            }
            self.prepared.clone_from(&request.preparation);
        }
        self.exchange(&request.commands, answers)
    }

    fn exchange(
        &mut self,
        commands: &[Vec<u8>],
        answers: &mut MigrateOutcome,
    ) -> Result<(), Failure> {
        self.write(commands).map_err(|error| (MigrateStage::Writing, error))?;
        for _ in commands {
            let refusal = self.read_refusal().map_err(|error| (MigrateStage::Reading, error))?;
            answers.accepted.push(refusal.is_none());
            answers.refusal = answers.refusal.take().or(refusal);
        }
        Ok(())
    }

    fn write(&mut self, commands: &[Vec<u8>]) -> io::Result<()> {
        let mut writer = BufWriter::with_capacity(WRITE_BUFFER_BYTES, &mut self.stream);
        let written = commands.iter().try_for_each(|command| writer.write_all(command));
        let written = written.and_then(|()| writer.flush());
        // Dropping the writer whole would wait out the timeout once more.
        drop(writer.into_parts());
        written
    }

    /// Reads one reply. Only `+OK` counts as success, since a key is deleted on the strength of it.
    fn read_refusal(&mut self) -> io::Result<Option<String>> {
        let mut line = Vec::new();
        (&mut self.stream).take(MAX_REPLY_BYTES).read_until(b'\n', &mut line)?;
        match line.strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(None),
            Some([b'-', error @ ..]) => Ok(Some(String::from_utf8_lossy(error).into_owned())),
            _ if line.is_empty() => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Err(io::Error::other("the reply is not one to RESTORE")),
        }
    }
}
