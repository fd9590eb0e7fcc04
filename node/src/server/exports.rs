//! The connections on which slots are exported. Each has a thread that encodes and writes and one
//! that reads, so the data thread only hands over clones.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::{Duration, Instant};

use super::outbound::Outbound;
use super::tls::Security;
use crate::engine::migration::{ExportDial, ExportEvent, ExportMeter, ExportPayload};
use crate::migration::RateLimiter;
use crate::migration::rebuild::Sink;
use crate::task::Waker;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon a thread that cannot write notices that it is no longer wanted.
const CANCEL_CHECK: Duration = Duration::from_millis(100);
const WRITE_LEN: usize = 64 * 1024;
const MAX_LINE: u64 = 4096;

pub fn open(dial: ExportDial, security: &Security, waker: &Waker) {
    let reporter = Reporter { reports: dial.reports.clone(), waker: waker.clone() };
    let (theirs, security) = (reporter.clone(), security.clone());
    let run = move || {
        if let Err(error) = run(&dial, &security, &theirs) {
            theirs.report(ExportEvent::Lost(format!("cannot reach {}: {error}", dial.address)));
        }
    };
    if let Err(error) = thread::Builder::new().name("export".into()).spawn(run) {
        reporter.report(ExportEvent::Lost(format!("cannot start a thread: {error}")));
    }
}

#[derive(Clone)]
struct Reporter {
    reports: Sender<ExportEvent>,
    waker: Waker,
}

impl Reporter {
    fn report(&self, report: ExportEvent) {
        if self.reports.send(report).is_ok() {
            self.waker.wake();
        }
    }
}

fn run(dial: &ExportDial, security: &Security, reporter: &Reporter) -> io::Result<()> {
    let mut input = Outbound::connect(dial.address, security, CONNECT_TIMEOUT)?;
    (input.read_timeout, input.write_timeout) = (Duration::MAX, CANCEL_CHECK);
    let mut output = input.writer()?;
    thread::scope(|scope| {
        let listen = || reporter.report(ExportEvent::Lost(listen(&mut input, reporter)));
        thread::Builder::new().name("export-answers".into()).spawn_scoped(scope, listen)?;
        // The reader reports a broken connection, after any reason that the target gave.
        let _ = write(&mut output, dial, &reporter.waker);
        output.shut_down();
        Ok(())
    })
}

/// Passes answers on, and returns why there are no more.
fn listen(input: &mut Outbound, reporter: &Reporter) -> String {
    loop {
        let mut line = Vec::new();
        match input.take(MAX_LINE).read_until(b'\n', &mut line) {
            Ok(0) => return "the target has closed the link".into(),
            Ok(_) => {}
            Err(error) => return format!("the link to the target has broken: {error}"),
        }
        match ExportDial::interpret(&line) {
            Some(ExportEvent::Lost(cause)) => return cause,
            Some(event) => reporter.report(event),
            None => {}
        }
    }
}

fn write(socket: &mut Outbound, dial: &ExportDial, waker: &Waker) -> io::Result<()> {
    let (meter, pace, opened) = (&*dial.gauge, RateLimiter::default(), Instant::now());
    let mut writer = PacedWriter { socket, meter, pace, opened, buffer: Vec::new(), copied: 0 };
    for queued in &dial.parcels {
        let is_snapshot = matches!(queued.load, ExportPayload::Entries(_));
        queued.load.encode(&mut writer)?;
        writer.flush()?;
        drop(queued);
        if is_snapshot {
            waker.wake();
        }
    }
    Ok(())
}

struct PacedWriter<'a> {
    socket: &'a mut Outbound,
    meter: &'a ExportMeter,
    pace: RateLimiter,
    opened: Instant,
    buffer: Vec<u8>,
    /// What the buffer stands for.
    copied: u64,
}

impl PacedWriter<'_> {
    fn flush(&mut self) -> io::Result<()> {
        let mut rest = &self.buffer[..];
        loop {
            if self.meter.is_closed.load(Relaxed) {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            let rate = self.meter.bytes_per_second.load(Relaxed);
            match self.socket.write(&rest[..rest.len().min(RateLimiter::portion(rate))]) {
                // Only a write of nothing gives this, once all before it has left.
                Ok(0) => break,
                Ok(count) => {
                    rest = &rest[count..];
                    thread::sleep(self.pace.spend(count, rate, self.opened.elapsed()));
                }
                Err(error) if error.kind() == ErrorKind::TimedOut => {}
                Err(error) => return Err(error),
            }
        }
        self.buffer.clear();
        self.meter.copied.fetch_add(std::mem::take(&mut self.copied), Relaxed);
        Ok(())
    }
}

impl Sink for PacedWriter<'_> {
    fn command(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= WRITE_LEN { self.flush() } else { Ok(()) }
    }

    fn account(&mut self, bytes: usize) {
        self.copied += bytes as u64;
    }
}
