//! The commands that a client has queued since MULTI.

use super::{Client, ClientId, Clients};
use crate::command::args::OwnedArgs;
use crate::command::table::{Flags, flags};
use crate::command::{Args, Error};
use crate::engine::table::Command;

#[derive(Debug, Default)]
pub struct Transaction {
    pub(super) queue: Vec<(&'static Command, OwnedArgs)>,
    /// What the queue takes. It counts towards `client-query-buffer-limit`.
    pub(super) bytes: usize,
    /// A command was refused instead of being queued, so EXEC will be too.
    pub(super) spoiled: bool,
}

impl Transaction {
    pub fn commands(&self) -> impl Iterator<Item = (&'static Command, Vec<&[u8]>)> {
        self.queue.iter().map(|(command, args)| (*command, args.borrow()))
    }

    /// The flags of EXEC when it stands for these commands: what restricts any of them restricts
    /// it, and it has only the exemptions that all of them have.
    pub fn flags(
        &self,
        exec: &Command,
        flags_of: impl Fn(&Command, Option<&[u8]>) -> Flags,
    ) -> Flags {
        let restrictions = flags!(WRITE | READONLY | DENYOOM | MAY_REPLICATE);
        self.queue.iter().fold(exec.flags, |flags, (command, args)| {
            let own = flags_of(command, args.get(1));
            (flags | own & restrictions) - (flags!(LOADING | STALE) - own)
        })
    }
}

impl Client {
    #[inline]
    pub(crate) fn transaction(&self) -> Option<&Transaction> {
        self.transaction.as_ref()
    }

    #[inline]
    pub(crate) fn must_queue(&self, command: &Command) -> bool {
        self.transaction.is_some() && !command.flags.contains(Flags::NO_QUEUE)
    }

    pub(crate) fn queue(&mut self, command: &'static Command, args: &Args) {
        if let Some(transaction) = self.transaction.as_mut().filter(|it| !it.spoiled) {
            let args = OwnedArgs::new(args);
            transaction.bytes += args.memory_usage();
            transaction.queue.push((command, args));
        }
    }
}

impl Clients {
    /// Applies the refusal of a command to the client's transaction. Returns the error to send.
    pub(crate) fn spoil_transaction(
        &mut self,
        id: ClientId,
        command: Option<&Command>,
        error: &Error,
    ) -> Error {
        if let Some(transaction) = &mut self[id].transaction {
            transaction.spoiled = true;
        }
        if command.is_none_or(|command| command.name != "exec") {
            return error.clone();
        }
        self.end_transaction(id);
        match error.text().split_once(' ') {
            // Cluster clients follow these only as they are.
            Some(("MOVED" | "ASK" | "TRYAGAIN" | "CROSSSLOT" | "CLUSTERDOWN", _)) => error.clone(),
            _ => {
                let cause = error.text().strip_prefix("ERR ").unwrap_or(error.text());
                Error::new(format!("EXECABORT Transaction discarded because of: {cause}"))
            }
        }
    }

    pub(super) fn end_transaction(&mut self, id: ClientId) {
        self[id].transaction = None;
        self.unwatch(id);
    }
}
