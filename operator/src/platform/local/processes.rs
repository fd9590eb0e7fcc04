//! The local platform: a member is a directory, a pair of ports and, while it runs, a process.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::directory::Directory;
use super::process::{self, Process};
use super::{Error, Options, status_files};
use crate::control::platform::{Change, Instance, Inventory, Platform, State};
use crate::model::spec::manifest::Manifest;
use crate::model::spec::{Settings, Spec};
use crate::model::status::{Role, Server, Status};
use crate::model::topology::MemberId;

const HOST: Ipv4Addr = Ipv4Addr::LOCALHOST;
const BUS_PORT_OFFSET: u16 = 10_000;
const AOF_MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
const RETRY_DELAY: Duration = Duration::from_secs(2);
/// A server that has run this long is past whatever stopped it before.
const PROBATION: Duration = Duration::from_secs(10);
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Processes {
    directory: Directory,
    /// The program that `--server` names.
    named: Option<PathBuf>,
    /// The program for the engine in `status`.
    server: PathBuf,
    first_port: u16,
    settings: Settings,
    running: BTreeMap<MemberId, Process>,
    start_failures: BTreeMap<MemberId, StartFailure>,
    status: Status,
    /// How many restarts have been asked for, and how many had been when each member started.
    pub restarts: i64,
    started_after: BTreeMap<MemberId, i64>,
}

/// Why a member did not start.
struct StartFailure {
    cause: String,
    at: Instant,
}

#[derive(Debug, thiserror::Error)]
pub enum PortError {
    #[error("port {0} is in use")]
    InUse(u16),
    #[error("port {0}, the cluster bus of the node on port {1}, is in use")]
    BusInUse(u16, u16),
    #[error("cannot listen on port {0}: {1}")]
    Refused(u16, io::Error),
    #[error("port {0} is too high, because the cluster bus needs the port 10000 above it")]
    TooHigh(u32),
}

impl Processes {
    pub fn new(directory: Directory, server: PathBuf, spec: &Spec, options: &Options) -> Self {
        let (settings, running, start_failures, restarts, started_after) = Default::default();
        let status = Status { server: Some(Server::new(spec, "")), ..Status::default() };
        let (named, first_port) = (options.server.clone(), options.port);
        Self {
            directory,
            named,
            server,
            first_port,
            settings,
            running,
            start_failures,
            status,
            restarts,
            started_after,
        }
    }

    pub async fn stop_leftovers(&self, mut waiting_for: impl FnMut(&str)) -> Result<(), Error> {
        for (member, _) in self.directory.members() {
            let path = self.directory.path_of(member);
            if process::stop_leftover(&path)? {
                waiting_for(&self.directory.name_of(member));
            }
            while process::stop_leftover(&path)? {
                sleep(STOP_POLL_INTERVAL).await;
            }
        }
        Ok(())
    }

    /// Checks the ports of the members that are not running, and of those that `spec` adds.
    pub fn check_ports(&self, spec: &Spec) -> Result<(), PortError> {
        let members = || self.directory.members();
        let wanted = usize::from(spec.masters) * usize::from(spec.members_per_shard());
        let added = wanted - members().filter(|&(member, _)| spec.includes(member)).count();
        let existing = members().filter(|_| self.running.is_empty()).map(|(_, offset)| offset);
        let mut offsets = existing.chain(self.directory.free_offsets().take(added));
        offsets.try_for_each(|offset| check_port(self.port(offset)?))
    }

    /// Refuses an edit that cannot be carried out here.
    pub fn admit(&self, edit: Manifest) -> Result<Manifest, Error> {
        self.directory.check_name(&edit.name)?;
        self.check_ports(&edit.spec)?;
        process::find_server(self.named.as_deref(), edit.spec.engine)?;
        Ok(edit)
    }

    pub fn record(&mut self, status: &Status) -> Result<(), Error> {
        if status.formed && !self.directory.is_formed() {
            self.directory.mark_formed()?;
        }
        if let Some(server) = status.server.as_ref().filter(|_| status.server != self.status.server)
        {
            self.server = process::find_server(self.named.as_deref(), server.engine)?;
        }
        self.status = status.clone();
        Ok(())
    }

    pub fn any_running(&self) -> bool {
        !self.running.is_empty()
    }

    /// Masters go first, so that their replicas get the last writes and nobody is left to vote.
    pub async fn stop(&mut self) -> Result<(), Error> {
        let mut unclean = None;
        for role in [Some(Role::Master), None] {
            let is_due = |member: &MemberId| {
                let name = self.directory.name_of(*member);
                role.is_none() || self.status.members().any(|m| m.name == name && m.role == role)
            };
            let mut due: Vec<_> = self.running.keys().copied().filter(is_due).collect();
            self.running
                .iter_mut()
                .filter(|(id, _)| due.contains(id))
                .for_each(|(_, p)| p.terminate());
            while !due.is_empty() {
                sleep(STOP_POLL_INTERVAL).await;
                due.retain(|member| {
                    let exit = self.running.get_mut(member).and_then(Process::exit_status);
                    if exit.is_some_and(|exit| exit.code().is_some_and(|code| code != 0)) {
                        unclean = Some(self.directory.name_of(*member));
                    }
                    exit.is_none() || self.running.remove(member).is_none()
                });
            }
        }
        unclean.map_or(Ok(()), |name| Err(Error::UncleanStop(name)))
    }

    pub fn kill(&mut self) -> Result<(), Error> {
        let first = self.running.keys().next().map(|&member| self.directory.name_of(member));
        std::mem::take(&mut self.running).into_values().for_each(Process::kill);
        first.map_or(Ok(()), |name| Err(Error::UncleanStop(name)))
    }

    fn port(&self, offset: u16) -> Result<u16, PortError> {
        let port = self
            .first_port
            .checked_add(offset)
            .filter(|port| port.checked_add(BUS_PORT_OFFSET).is_some());
        port.ok_or(PortError::TooHigh(u32::from(self.first_port) + u32::from(offset)))
    }

    fn pidfile(&self, member: MemberId) -> String {
        self.directory.path_of(member).join("node.pid").display().to_string()
    }

    fn reap(&mut self) {
        self.running.retain(|&member, process| {
            let exit = process.exit_status();
            // Being killed or shut down is no reason to think that it would not start again.
            if exit.is_some_and(|exit| exit.code().is_some_and(|code| code != 0)) {
                self.start_failures.insert(
                    member,
                    StartFailure { cause: process.last_log_line(), at: Instant::now() },
                );
            } else if process.age() > PROBATION {
                self.start_failures.remove(&member);
            }
            exit.is_none()
        });
    }

    fn start(&mut self, member: MemberId) {
        self.started_after.insert(member, self.restarts);
        let outcome = self.spawn(member).map(|process| self.running.insert(member, process));
        if let Err(error) = outcome {
            self.start_failures
                .insert(member, StartFailure { cause: error.to_string(), at: Instant::now() });
        }
    }

    fn spawn(&self, member: MemberId) -> Result<Process, Error> {
        let offset =
            self.directory.members().find(|&(id, _)| id == member).map(|(_, offset)| offset);
        let port = self.port(offset.expect("only members that exist are started"))?;
        check_port(port)?;
        let (host, path) = (HOST.to_string(), self.directory.path_of(member));
        // With a log switched on but none there, Redis would start empty beside its snapshot. A
        // later pass switches it on, which writes one.
        let lacks_log = path.join("dump.rdb").exists() && !path.join(AOF_MANIFEST).exists();
        let settings = match process::is_slotwise_node(&self.server) {
            true => &self.settings.for_slotwise_node(),
            false if lacks_log => &self.settings.with("appendonly", "no"),
            false => &self.settings,
        };
        let config = settings.render(&[
            ("bind", &host),
            ("port", &port.to_string()),
            ("cluster-announce-ip", &host),
            ("dir", &path.display().to_string()),
            ("pidfile", &self.pidfile(member)),
        ]);
        Process::start(&self.server, &path, &config, self.settings.stamp())
    }
}

impl Platform for Processes {
    type Error = Error;

    async fn inventory(&mut self, spec: &Spec) -> Result<Inventory, Error> {
        self.reap();
        self.restarts = status_files::restarts(self.directory.path());
        let mut inventory = Inventory {
            last: Status { formed: self.directory.is_formed(), ..self.status.clone() },
            server: self.status.server.clone().unwrap_or_default(),
            ..Inventory::default()
        };
        for (member, offset) in self.directory.members() {
            let (process, failure) = (self.running.get(&member), self.start_failures.get(&member));
            let state = match (process, failure) {
                (Some(process), _) if process.is_stopping => State::Stopping,
                (Some(_), _) => State::Running,
                (_, Some(failure)) if failure.at.elapsed() < RETRY_DELAY => State::Pending,
                _ => State::Stopped,
            };
            let instance = Instance {
                name: self.directory.name_of(member),
                state,
                address: self.port(offset).ok().map(|port| SocketAddr::from((HOST, port))),
                pidfile: self.pidfile(member),
                memory_limit: spec.memory_limit(),
                outdated: process.is_some_and(|process| {
                    process.server != self.server || self.started_after[&member] != self.restarts
                }),
                stamp: process.map(|process| process.stamp),
                problem: failure.map(|failure| failure.cause.clone()),
                ..Instance::default()
            };
            *inventory.shards.entry(member.shard).or_default() += 1;
            inventory.instances.insert(member, instance);
        }
        Ok(inventory)
    }

    async fn prepare(&mut self, _: &Spec, settings: Option<&Settings>) -> Result<(), Error> {
        if let Some(settings) = settings {
            self.settings.clone_from(settings);
        }
        Ok(())
    }

    async fn change(&mut self, _: &Spec, change: Change) -> Result<(), Error> {
        match change {
            Change::Resize { shard, members } => {
                let is_dropped =
                    |member: &MemberId| member.shard == shard && member.ordinal >= members;
                self.running
                    .extract_if(.., |member, _| is_dropped(member))
                    .for_each(|(_, p)| p.kill());
                self.start_failures.retain(|member, _| !is_dropped(member));
                self.directory.resize(shard, members)?;
            }
            Change::Start(member) => {
                // The same plan may have removed it.
                if self.directory.members().any(|(id, _)| id == member) {
                    self.start(member);
                }
            }
            // It is started again once it is seen to have stopped.
            Change::Replace(member) => {
                self.running.get_mut(&member).into_iter().for_each(Process::terminate)
            }
            // There are no hosts or volumes here.
            Change::Abandon(_) | Change::DiscardVolume(_) | Change::GrowVolume(_) => {}
        }
        Ok(())
    }
}

fn check_port(port: u16) -> Result<(), PortError> {
    let bus = port + BUS_PORT_OFFSET;
    for (port, in_use) in [(port, PortError::InUse(port)), (bus, PortError::BusInUse(bus, port))] {
        TcpListener::bind((HOST, port)).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => in_use,
            _ => PortError::Refused(port, error),
        })?;
    }
    Ok(())
}
