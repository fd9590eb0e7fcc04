//! Holds a running command to the rules of its client's user.

use std::sync::Arc;

use crate::acl::{self, Incident, Reason, User};
use crate::command::Origin;
use crate::command::table::Flags;
use crate::engine::clients::ClientFlags;
use crate::engine::clients::auth::{Violation, check, request};
use crate::engine::prelude::*;

impl Call<'_> {
    pub(crate) fn authenticate(&mut self, name: &[u8], password: &[u8]) -> Result {
        let Some(user) = self
            .node
            .clients
            .accounts
            .users
            .get(name)
            .filter(|user| user.accepts(password))
            .cloned()
        else {
            self.log_incident(Reason::Auth, self.origin, b"AUTH", name);
            return Err(Error::fixed(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        };
        let client = &mut self.node.clients[self.client];
        client.become_user(&user);
        client.flags.remove(ClientFlags::UNAUTHENTICATED);
        Ok(())
    }

    /// Gives every client its user's new rules. Those whose user is gone are closed, and so are
    /// those that listen to a channel that they no longer may.
    pub(crate) fn users_changed(&mut self) {
        let ids: Vec<_> = self.node.clients.iter().map(|(id, _)| id).collect();
        for id in ids {
            let clients = &mut self.node.clients;
            let Some(old) = &clients[id].user else { continue };
            let stays = match clients.accounts.users.get(old.name()).cloned() {
                Some(new) if Arc::ptr_eq(old, &new) => true,
                Some(new) => {
                    let client = &mut clients[id];
                    client.become_user(&new);
                    client.may_keep_listening()
                }
                None => false,
            };
            if !stays {
                self.close_client(id);
            }
        }
    }

    /// Whether the client, of which nothing is known yet, may send this context's command.
    #[cold]
    pub(crate) fn guard(&mut self, args: &Args) -> Result {
        if self.node.clients.must_authenticate(self.client)
            && !self.command.flags.contains(Flags::NO_AUTH)
        {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        let origin = if self.must_queue() { Origin::Transaction } else { Origin::Client };
        self.check_access(self.command, args, origin)
    }

    /// Logs a refusal, and returns the error that fits where the command comes from.
    #[inline]
    pub(crate) fn check_access(
        &mut self,
        command: &Command,
        args: &Args,
        origin: Origin,
    ) -> Result {
        match self.restricted_user().map(|user| check(user, command, args)) {
            Some(Err(refusal)) => Err(self.refuse(&refusal, origin)),
            _ => Ok(()),
        }
    }

    #[cold]
    fn refuse(&mut self, refusal: &Violation, origin: Origin) -> Error {
        let user = self.client().user.clone().expect("only a user is refused");
        self.log_incident(refusal.reason, origin, refusal.object, user.name());
        // Errors end up in applications' logs, where the names of keys may not belong.
        let cause = match refusal.reason {
            Reason::Key => "No permissions to access a key".into(),
            Reason::Channel => "No permissions to access a channel".into(),
            Reason::Auth | Reason::Command => refusal.explain(&user),
        };
        let briefly = match refusal.reason {
            Reason::Key => "touch the specified keys",
            Reason::Channel => "access one of the channels used as arguments",
            Reason::Auth | Reason::Command => "execute the command or subcommand",
        };
        Error::new(match origin {
            Origin::Script => format!("ERR ACL failure in script: {cause}"),
            Origin::Transaction if !self.must_queue() => format!(
                "NOPERM ACLs rules changed between the moment the transaction was accumulated and \
                 the EXEC call. This command is no longer allowed for the following reason: no \
                 permission to {briefly}"
            ),
            _ => format!("NOPERM {cause}"),
        })
    }

    /// As [`Call::check_access`], without a trace.
    pub(crate) fn may_run(&self, command: &Command, args: &Args) -> bool {
        self.restricted_user().is_none_or(|user| check(user, command, args).is_ok())
    }

    /// Whether the running command may read keys that its arguments do not name.
    pub(crate) fn may_read_any_key(&self, args: &Args) -> bool {
        self.restricted_user()
            .is_none_or(|user| user.may_read_any_key(&request(self.command, args)))
    }

    #[inline]
    fn restricted_user(&self) -> Option<&User> {
        let client = self.client();
        client.user.as_deref().filter(|_| client.flags.contains(ClientFlags::RESTRICTED))
    }

    fn log_incident(&mut self, reason: Reason, origin: Origin, object: &[u8], username: &[u8]) {
        let origin = match origin {
            Origin::Client | Origin::Wakeup => acl::Origin::Connection,
            Origin::Transaction => acl::Origin::Transaction,
            Origin::Script => acl::Origin::Script,
        };
        let incident = Incident::new(reason, origin, object, username);
        let (client, now_ms) =
            (self.node.clients.describe(self.client, &self.node.clock), self.now_ms() as u64);
        self.node.clients.accounts.log.record(
            incident,
            client,
            now_ms,
            self.node.config.acllog_max_len,
        );
    }
}
