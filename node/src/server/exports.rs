//! The connections on which slots are exported. Each has a thread that encodes and writes and one
//! that reads, so the data thread only hands over clones.

use std::io::{self, BufRead, ErrorKind, Read, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::thread;
use std::time::{Duration, Instant};

use super::outbound::Outbound;
use super::tls::Security;
use crate::command::{Dial, Gauge, Load, Node, Report};
use crate::migration::rebuild::{self, Sink};
use crate::migration::{ImportReply, RateLimiter};
use crate::task::Waker;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon a thread that cannot write notices that it is no longer wanted.
const CANCEL_CHECK: Duration = Duration::from_millis(100);
const WRITE_LEN: usize = 64 * 1024;
const MAX_LINE: u64 = 4096;

/// Opens the lines that exports have asked for.
pub fn open_lines(node: &mut Node, security: &Security) {
    while let Some(dial) = node.migrations.poll_dial() {
        let reporter = Reporter { reports: dial.reports.clone(), waker: node.waker.clone() };
        let (theirs, security) = (reporter.clone(), security.clone());
        let run = move || {
            if let Err(error) = run(&dial, &security, &theirs) {
                theirs.report(Report::Lost(format!("cannot reach {}: {error}", dial.address)));
            }
        };
        if let Err(error) = thread::Builder::new().name("export".into()).spawn(run) {
            reporter.report(Report::Lost(format!("cannot start a thread: {error}")));
        }
    }
}

#[derive(Clone)]
struct Reporter {
    reports: Sender<Report>,
    waker: Waker,
}

impl Reporter {
    fn report(&self, report: Report) {
        if self.reports.send(report).is_ok() {
            self.waker.wake();
        }
    }
}

fn run(dial: &Dial, security: &Security, reporter: &Reporter) -> io::Result<()> {
    let mut input = Outbound::connect(dial.address, security, CONNECT_TIMEOUT)?;
    (input.read_timeout, input.write_timeout) = (Duration::MAX, CANCEL_CHECK);
    let mut output = input.writer()?;
    thread::scope(|scope| {
        let listen = || reporter.report(Report::Lost(listen(&mut input, reporter)));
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
        let line = String::from_utf8_lossy(&line);
        match line.strip_suffix("\r\n").and_then(|line| line.split_at_checked(1)) {
            Some(("+", "OK")) => {}
            Some(("+", status)) if let Some(answer) = ImportReply::parse(status) => {
                reporter.report(Report::Heard(answer));
            }
            Some(("-", error)) if error.to_lowercase().contains("unknown subcommand") => {
                return "the target is not a Slotwise node: move the slots key by key".into();
            }
            Some(("-", error)) => return format!("the target refuses: {error}"),
            _ => return "the target does not answer as a Slotwise node does".into(),
        }
    }
}

fn write(socket: &mut Outbound, dial: &Dial, waker: &Waker) -> io::Result<()> {
    let (gauge, pace, opened) = (&*dial.gauge, RateLimiter::default(), Instant::now());
    let mut wire = Wire { socket, gauge, pace, opened, buffer: Vec::new(), copied: 0 };
    for parcel in &dial.parcels {
        let is_snapshot = matches!(parcel.load, Load::Entries(_));
        match &parcel.load {
            Load::Entries(entries) => rebuild::entries(entries, &mut wire)?,
            Load::Commands(bytes) => wire.command(bytes)?,
        }
        wire.flush()?;
        drop(parcel);
        if is_snapshot {
            waker.wake();
        }
    }
    Ok(())
}

struct Wire<'a> {
    socket: &'a mut Outbound,
    gauge: &'a Gauge,
    pace: RateLimiter,
    opened: Instant,
    buffer: Vec<u8>,
    /// What the buffer stands for.
    copied: u64,
}

impl Wire<'_> {
    fn flush(&mut self) -> io::Result<()> {
        let mut rest = &self.buffer[..];
        loop {
            if self.gauge.is_closed.load(Relaxed) {
                return Err(ErrorKind::ConnectionAborted.into());
            }
            let rate = self.gauge.bytes_per_second.load(Relaxed);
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
        self.gauge.copied.fetch_add(std::mem::take(&mut self.copied), Relaxed);
        Ok(())
    }
}

impl Sink for Wire<'_> {
    fn command(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= WRITE_LEN { self.flush() } else { Ok(()) }
    }

    fn account(&mut self, bytes: usize) {
        self.copied += bytes as u64;
    }
}
