//! `slotwise cli`: as `redis-cli -c`, but it also reaches pods, and finds the password itself.

use std::ffi::OsString;
use std::future::poll_fn;
use std::io::{self, BufRead, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use super::output::say;
use crate::client::address::Address;
use crate::client::error::printable;
use crate::client::resp::{Reply, Words, inline};
use crate::client::wire::Wire;
use crate::client::{Error, Result};
use crate::console::inspect::{self, Detail, Survey, Surveyor, escaped};

const MAX_REPLY_BYTES: usize = 1 << 30;
const MAX_REDIRECTIONS: usize = 16;
/// After these commands, the server pushes replies without being asked.
const ENDLESS: [&str; 4] = ["monitor", "psubscribe", "ssubscribe", "subscribe"];

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The member to start on, by its name or its address [default: the first master]
    #[arg(long, value_name = "MEMBER")]
    node: Option<String>,
    #[command(flatten)]
    target: inspect::Options,
    /// One command [default: one on each line of standard input]
    #[arg(last = true, help_heading = "Arguments")]
    command: Vec<OsString>,
}

struct Shell {
    surveyor: Surveyor,
    survey: Survey,
    at: Address,
    wire: Option<Wire>,
    /// Whether a MULTI is open. No redirection is followed then, as the command would run outside
    /// the transaction.
    is_queueing: bool,
    /// The last AUTH that was typed and accepted. It is repeated on every new connection.
    auth: Option<Vec<Vec<u8>>>,
}

/// It exits with 1 if a command got an error.
pub async fn run(Options { node, target, command }: Options) -> Result<ExitCode> {
    let mut surveyor = Surveyor::new(target.find(None).await?);
    let survey = surveyor.survey(Detail::Nodes).await?;
    let at = match &node {
        Some(name) => locate(&survey, name)
            .ok_or(Error::Usage("there is no such member; see `slotwise status`".into())),
        None => survey
            .masters()
            .first()
            .and_then(|it| it.seen.address.clone())
            .ok_or(Error::Unavailable(survey.lacks("answers"))),
    };
    let mut shell = Shell { surveyor, at: at?, survey, wire: None, is_queueing: false, auth: None };
    let mut has_failed = false;
    if command.is_empty() {
        let (is_typed, mut lines) = (io::stdin().is_terminal(), io::stdin().lock().split(b'\n'));
        loop {
            if is_typed {
                shell.prompt();
            }
            let Some(line) = lines.next() else { break };
            let words = inline::split(&line.map_err(|error| Error::Usage(error.to_string()))?);
            let outcome = match words.as_deref() {
                Some([]) => continue,
                Some([word])
                    if word.eq_ignore_ascii_case(b"exit") || word.eq_ignore_ascii_case(b"quit") =>
                {
                    break;
                }
                Some(words) => shell.execute(words).await,
                None => Err(Error::Usage("a quote is not closed".into())),
            };
            match outcome {
                Err(error) if is_typed => eprintln!("{error}"),
                outcome => has_failed |= !outcome? && !is_typed,
            }
        }
    } else {
        has_failed =
            !shell.execute(&Vec::from_iter(command.into_iter().map(OsString::into_vec))).await?;
    }
    Ok(if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// Finds a node by its member's name, or by its address as a redirection writes it.
fn locate(survey: &Survey, name: &str) -> Option<Address> {
    survey.nodes.iter().find_map(|seen| {
        let address = seen.address.clone()?;
        let hosts = address.name.iter().cloned().chain([address.socket.ip().to_string()]);
        let mut names = hosts
            .map(|host| format!("{host}:{}", address.socket.port()))
            .chain([survey.name(seen)]);
        names.any(|it| it == name).then(|| address.clone())
    })
}

impl Shell {
    fn prompt(&self) {
        let seen = self.survey.nodes.iter().find(|it| it.address.as_ref() == Some(&self.at));
        print!("{}> ", seen.map_or(self.at.to_string(), |it| self.survey.name(it)));
        _ = io::stdout().flush();
    }

    /// Returns whether the reply was no error.
    async fn execute(&mut self, words: &[Vec<u8>]) -> Result<bool> {
        let words = &Vec::from_iter(words.iter().map(Vec::as_slice));
        let is_any =
            |names: &[&str]| names.iter().any(|it| words[0].eq_ignore_ascii_case(it.as_bytes()));
        let mut reply = self.call(words).await?;
        if is_any(&["auth"]) && !self.is_queueing && !matches!(reply, Reply::Error(_)) {
            self.auth = Some(words.iter().map(|word| word.to_vec()).collect());
        }
        let redirections = if self.is_queueing { 0 } else { MAX_REDIRECTIONS };
        self.is_queueing |= is_any(&["multi"]) && !matches!(reply, Reply::Error(_));
        self.is_queueing &= !is_any(&["discard", "exec", "reset"]);
        for _ in 0..redirections {
            let Reply::Error(text) = &reply else { break };
            let text = String::from_utf8_lossy(text).into_owned();
            let [kind @ ("MOVED" | "ASK"), _, endpoint] = Vec::from_iter(text.split(' '))[..]
            else {
                break;
            };
            if locate(&self.survey, endpoint).is_none() {
                self.survey = self.surveyor.survey(Detail::Nodes).await?;
            }
            let Some(address) = locate(&self.survey, endpoint) else { break };
            (self.at, self.wire) = (address, None);
            if kind == "ASK" {
                self.call(&[b"ASKING"]).await?;
            }
            reply = self.call(words).await?;
        }
        let is_endless = is_any(&ENDLESS);
        loop {
            say(&render(&reply, 0))?;
            match self.wire.as_mut().filter(|_| is_endless && !matches!(reply, Reply::Error(_))) {
                Some(wire) => {
                    reply =
                        decode(poll_fn(|cx| wire.poll_reply(cx, MAX_REPLY_BYTES)).await, &self.at)?
                }
                None => return Ok(!matches!(reply, Reply::Error(_))),
            }
        }
    }

    async fn call(&mut self, words: Words<'_>) -> Result<Reply> {
        let mut wire = match self.wire.take() {
            Some(wire) => wire,
            None => {
                let dialer = &self.surveyor.target.dialer;
                let stream = dialer.dial(&self.at).await;
                let mut wire = Wire::new(
                    stream.map_err(|error| Error::Unavailable(format!("{}: {error}", self.at)))?,
                );
                let typed = self.auth.as_ref().map(|it| it.iter().map(Vec::as_slice).collect());
                if let Some(auth) = typed.or(dialer.login.command())
                    && let Reply::Error(why) =
                        decode(wire.call(&auth, MAX_REPLY_BYTES).await, &self.at)?
                {
                    return Err(Error::Refused(format!("{}: {}", self.at, printable(&why))));
                }
                wire
            }
        };
        let reply = decode(wire.call(words, MAX_REPLY_BYTES).await, &self.at)?;
        self.wire = Some(wire);
        Ok(reply)
    }
}

fn decode(reply: io::Result<Vec<u8>>, from: &Address) -> Result<Reply> {
    let reply = reply.map_err(|error| Error::Unavailable(format!("{from}: {error}")))?;
    let unreadable =
        |_| Error::Unsupported("the reply is not in RESP2, or is nested too deeply".into());
    Reply::parse(&reply).map(|(reply, _)| reply).map_err(unreadable)
}

fn render(reply: &Reply, indent: usize) -> String {
    match reply {
        Reply::Nil => "(nil)".into(),
        Reply::Integer(number) => number.to_string(),
        Reply::Error(text) => format!("(error) {}", escaped(text)),
        // Text of several lines, such as the reply to INFO.
        Reply::Bytes(text) if indent == 0 && text.ends_with(b"\n") => {
            let lines = text.trim_ascii_end().split(|&byte| byte == b'\n');
            Vec::from_iter(lines.map(|line| escaped(line.trim_ascii_end()))).join("\n")
        }
        Reply::Bytes(text) => escaped(text),
        Reply::Array(items) if items.is_empty() => "(empty)".into(),
        Reply::Array(items) => {
            let width = items.len().to_string().len();
            let line =
                |(item, number)| format!("{number:width$}) {}", render(item, indent + width + 2));
            Vec::from_iter(items.iter().zip(1..).map(line)).join(&format!("\n{:indent$}", ""))
        }
    }
}
