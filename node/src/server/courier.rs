//! The connections on which MIGRATE talks to its targets. They block, as the command does.

use std::io::{self, BufRead, BufWriter, Read, Write};

use super::outbound::Outbound;
use super::tls::Security;
use crate::command::{Delivery, Shipment, Stage};

const MAX_KEPT: usize = 64;
const KEEP_MS: i64 = 10_000;
const MAX_REPLY_BYTES: u64 = 4096;
const WRITE_BUFFER_BYTES: usize = 64 * 1024;

/// Keeps connections between commands, since moving a slot takes many. The latest used is last.
#[derive(Default)]
pub struct Courier(Vec<Route>);

struct Route {
    host: Box<[u8]>,
    port: Box<[u8]>,
    stream: Outbound,
    is_tls: bool,
    /// The preparation that is in effect on this connection.
    prepared: Vec<Vec<u8>>,
    used_ms: i64,
}

type Failure = (Stage, io::Error);

impl Courier {
    pub fn kept(&self) -> usize {
        self.0.len()
    }

    pub fn close_idle(&mut self, now_ms: i64) {
        self.0.retain(|route| now_ms - route.used_ms < KEEP_MS);
    }

    pub fn ship(&mut self, shipment: &Shipment, security: &Security, now_ms: i64) -> Delivery {
        let mut delivery = Delivery::default();
        let outcome = self.route_for(shipment, security).and_then(|mut route| {
            route.deliver(shipment, &mut delivery)?;
            Ok(route)
        });
        match outcome {
            Ok(route) => {
                if self.0.len() == MAX_KEPT {
                    self.0.remove(0);
                }
                self.0.push(Route { used_ms: now_ms, ..route });
            }
            Err((stage, error)) => {
                let (host, port) = (shipment.host.escape_ascii(), shipment.port.escape_ascii());
                tracing::warn!("MIGRATE to {host}:{port} failed: {error}");
                delivery.broken = Some(stage);
            }
        }
        delivery
    }

    fn route_for(&mut self, shipment: &Shipment, security: &Security) -> Result<Route, Failure> {
        let leads_there =
            |route: &Route| (&*route.host, &*route.port) == (shipment.host, shipment.port);
        if let Some(mut route) = self.0.iter().position(leads_there).map(|at| self.0.remove(at))
            && route.is_tls == security.is_tls()
            && route.stream.is_quiet()
        {
            return Ok(route);
        }
        Route::open(shipment, security).map_err(|error| (Stage::Connecting, error))
    }
}

impl Route {
    fn open(shipment: &Shipment, security: &Security) -> io::Result<Route> {
        let text = |bytes| str::from_utf8(bytes).map_err(io::Error::other);
        let port: u16 = text(shipment.port)?.parse().map_err(io::Error::other)?;
        Ok(Route {
            host: shipment.host.into(),
            port: shipment.port.into(),
            stream: Outbound::connect((text(shipment.host)?, port), security, shipment.timeout)?,
            is_tls: security.is_tls(),
            prepared: Vec::new(),
            used_ms: 0,
        })
    }

    fn deliver(&mut self, shipment: &Shipment, delivery: &mut Delivery) -> Result<(), Failure> {
        (self.stream.read_timeout, self.stream.write_timeout) =
            (shipment.timeout, shipment.timeout);
        // Sent on its own, or a refused SELECT would leave the keys in the wrong database.
        if self.prepared != shipment.preparation {
            self.prepared.clear();
            let mut preparation = Delivery::default();
            let outcome = self.exchange(&shipment.preparation, &mut preparation);
            delivery.refusal = preparation.refusal;
            if outcome.is_err() || delivery.refusal.is_some() {
                return outcome;
            }
            self.prepared.clone_from(&shipment.preparation);
        }
        self.exchange(&shipment.commands, delivery)
    }

    fn exchange(&mut self, commands: &[Vec<u8>], delivery: &mut Delivery) -> Result<(), Failure> {
        self.write(commands).map_err(|error| (Stage::Writing, error))?;
        for _ in commands {
            let refusal = self.read_refusal().map_err(|error| (Stage::Reading, error))?;
            delivery.accepted.push(refusal.is_none());
            delivery.refusal = delivery.refusal.take().or(refusal);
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
