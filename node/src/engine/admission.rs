//! Decides whether a client's command may run now. The checks come in the order that Redis makes
//! them, since the first to fail gives the error.

use super::call::Call;
use super::clients::{ClientFlags, ClientId, ClientKind};
use super::{Node, Parts};
use crate::command::args::lossy;
use crate::command::error::err;
use crate::command::table::Flags;
use crate::command::{Args, Error, Origin};

const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");

pub(super) enum Refusal {
    Error(Error),
    /// Clients are paused, a load is about to end, or the slot is about to change hands.
    Later,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal::Error(error)
    }
}

impl Call<'_> {
    #[inline]
    pub(super) fn admit(&mut self, args: &Args) -> Result<(), Refusal> {
        let command = self.command;
        command.check_arity(args)?;
        let client = self.client();
        if client.kind == ClientKind::Master {
            let is_importer = client.flags.contains(ClientFlags::IMPORTER);
            return if is_importer { self.admit_import(args) } else { Ok(()) };
        }
        if client.flags.intersects(ClientFlags::UNAUTHENTICATED | ClientFlags::RESTRICTED) {
            self.guard(args)?;
        }
        let (client, flags) = (self.client(), self.effective_flags(args));
        if client.transaction().is_some() && command.flags.contains(Flags::NO_MULTI) {
            return Err(err!("Command not allowed inside a transaction").into());
        }
        if self.awaits_master_check(flags) {
            return Err(Refusal::Later);
        }
        self.route(args, flags)?;
        if self.origin == Origin::Client
            && self.node.migrations.must_hold(self.client(), command, args)
        {
            return Err(Refusal::Later);
        }
        let is_out_of_memory = !self.node.make_room();
        self.node.scripts.set_out_of_memory(is_out_of_memory);
        // Queueing a command takes memory, whatever the command.
        if is_out_of_memory && (flags.contains(Flags::DENYOOM) || self.must_queue()) {
            return Err(Error::OUT_OF_MEMORY.into());
        }
        self.admit_write(flags)?;
        let client = self.client();
        if client.is_subscribed()
            && !client.out.is_resp3()
            && !flags.contains(Flags::WHILE_SUBSCRIBED)
        {
            return Err(not_while_subscribed(command.full_name).into());
        }
        self.admit_access(flags)?;
        self.node.scripts.admit(flags)?;
        if self.node.clients.pause_holds(flags)
            && client.kind == ClientKind::Normal
            && self.origin == Origin::Client
        {
            return Err(Refusal::Later);
        }
        Ok(())
    }

    /// Whether the command touches data, on a master that may have been replaced during a stall.
    #[inline]
    fn awaits_master_check(&self, flags: Flags) -> bool {
        self.node.cluster.as_ref().is_some_and(|membership| membership.protocol.holds_requests())
            && self.origin == Origin::Client
            && (flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE | Flags::READONLY)
                || !self.command.key_specs.is_empty()
                || self.command.name == "exec")
    }

    /// Takes the place of all other checks for the source of a migration.
    fn admit_import(&mut self, args: &Args) -> Result<(), Refusal> {
        if self.node.clients.writes_are_paused() || self.node.migrations.is_stalled() {
            return Err(Refusal::Later);
        }
        if self.command.full_name == "cluster|importslots" {
            return Ok(());
        }
        let has_room = self.node.make_room();
        let Parts { mut core, migrations, .. } = self.node.parts();
        Ok(migrations.admit_write(&mut core, self.client, self.command, args, has_room)?)
    }

    #[inline]
    fn admit_write(&self, flags: Flags) -> Result<(), Error> {
        let persistence = &self.node.persistence;
        if flags.contains(Flags::WRITE) {
            self.check_writable()
        } else if persistence.has_failed() && self.command.name == "ping" {
            // Health checks notice what writers do.
            persistence.check_writable(&self.node.config)
        } else {
            Ok(())
        }
    }

    #[inline]
    fn admit_access(&self, flags: Flags) -> Result<(), Refusal> {
        if !flags.contains(Flags::STALE) {
            self.check_fresh()?;
        }
        if let Some(loading) = self.node.persistence.loading()
            && !flags.contains(Flags::LOADING)
            && (!loading.is_aside() || flags.intersects(Flags::ADMIN | Flags::NO_ASYNC_LOADING))
        {
            let can_wait = loading.is_brief() && self.origin == Origin::Client;
            return Err(if can_wait { Refusal::Later } else { LOADING.into() });
        }
        if self.client().kind == ClientKind::Replica
            && !matches!(self.command.name, "replconf" | "ping")
        {
            return Err(err!("Replica can't interact with the keyspace").into());
        }
        Ok(())
    }

    /// Whether a client other than the master may write.
    #[inline]
    pub(super) fn check_writable(&self) -> Result<(), Error> {
        let node = &*self.node;
        node.persistence.check_writable(&node.config)?;
        super::replication::check_writable(&node.replication, &node.config, &node.clock)
    }

    /// Whether the data may be read, on a replica that has lost its master.
    #[inline]
    pub(super) fn check_fresh(&self) -> Result<(), Error> {
        super::replication::check_fresh(&self.node.replication, &self.node.config)
    }

    /// The command's flags, and for EXEC also those that limit the commands it is about to run.
    #[inline]
    fn effective_flags(&self, args: &Args) -> Flags {
        match self.client().transaction() {
            Some(transaction) if self.command.name == "exec" => transaction
                .flags(self.command, |command, subject| {
                    self.node.scripts.flags_of(command, subject)
                }),
            _ => self.node.scripts.flags_of(self.command, args.get(1).copied()),
        }
    }
}

fn not_while_subscribed(name: &str) -> Error {
    err!(
        "Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
         allowed in this context"
    )
}

#[cold]
pub(super) fn unknown_command(node: &mut Node, id: ClientId, args: &Args) -> Error {
    const SHOWN: usize = 128;
    fn shown(arg: &[u8], room: usize) -> std::borrow::Cow<'_, str> {
        lossy(&arg[..arg.len().min(room)])
    }
    // A web page can make a browser post to our port, with commands in the body.
    if [&b"post"[..], b"host:"].iter().any(|word| args[0].eq_ignore_ascii_case(word)) {
        tracing::warn!("Closing {}, which speaks HTTP", node.clients[id].peer_address);
        node.clients.kill(id);
    }
    if args[0].eq_ignore_ascii_case(b"sentinel") {
        return err!("unknown command '{}': Sentinel is not supported", lossy(args[0]));
    }
    if let (Some(container), Some(subcommand)) = (node.renames.find(args[0]), args.get(1)) {
        let (name, container) = (shown(subcommand, SHOWN), container.name.to_uppercase());
        return err!("unknown subcommand '{name}'. Try {container} HELP.");
    }
    let mut rest = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = SHOWN.checked_sub(rest.len()) else { break };
        rest += &format!("'{}' ", shown(arg, room));
    }
    err!("unknown command '{}', with args beginning with: {rest}", shown(args[0], SHOWN))
}
