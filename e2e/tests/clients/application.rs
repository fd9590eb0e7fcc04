//! A running client program, and the keys it has written.

use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use slotwise_e2e::{PATIENCE, installed, key_slot, spawn};

/// Enough for every master to get some of each batch.
const KEYS_PER_ORDER: usize = 50;

/// Each order has one key in each of the same few slots.
fn key(index: usize) -> String {
    format!("{{{}}}:{index}", index % KEYS_PER_ORDER)
}

pub fn slots_in_use() -> impl Iterator<Item = u16> {
    (0..KEYS_PER_ORDER).map(|index| key_slot(key(index)))
}

/// The command that runs an installed program against the server at `port`.
pub fn program(language: &str, command_line: &str, port: u16) -> Command {
    let dir = installed(&format!("clients/{language}"));
    let (name, args) = command_line.split_once(' ').unwrap_or((command_line, ""));
    let mut command = Command::new(if name.contains('/') { dir.join(name) } else { name.into() });
    command.current_dir(dir).args(args.split_whitespace()).arg(port.to_string());
    command
}

pub struct Application {
    child: Child,
    answers: Receiver<String>,
    log: tempfile::NamedTempFile,
    written: usize,
}

impl Application {
    pub fn start(mut program: Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        program.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log.reopen().unwrap());
        let mut child = spawn(&mut program);
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let (sender, answers) = mpsc::channel();
        thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        Self { child, answers, log, written: 0 }
    }

    pub fn order(&mut self, order: &str) -> String {
        writeln!(self.child.stdin.as_ref().unwrap(), "{order}").expect("the program has ended");
        self.answers.recv_timeout(PATIENCE).expect("the program does not answer")
    }

    pub fn write_more(&mut self) -> String {
        let first = self.written;
        self.written += KEYS_PER_ORDER;
        self.order_on_keys("write", first..self.written)
    }

    /// Reads back every key written so far, up to the first failure.
    pub fn read_all(&mut self) -> String {
        let batches = (0..self.written).step_by(KEYS_PER_ORDER);
        let mut answers = batches.map(|at| self.order_on_keys("read", at..at + KEYS_PER_ORDER));
        answers.find(|answer| answer != "ok").unwrap_or_else(|| "ok".into())
    }

    fn order_on_keys(&mut self, verb: &str, keys: Range<usize>) -> String {
        self.order(&keys.fold(verb.to_owned(), |order, index| format!("{order} {}", key(index))))
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        // Both fail only for a program that has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let log = std::fs::read_to_string(&self.log).unwrap_or_default();
            eprintln!("---- errors of the client program ----\n{log}");
        }
    }
}
