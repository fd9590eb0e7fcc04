//! Who each client is, and holding its commands to that user's rules.
//!
//! A client that is logged in as a user who may do everything has neither `UNAUTHENTICATED` nor
//! `RESTRICTED` among its flags, and that one test is all that its commands pay.

use std::sync::{Arc, LazyLock};

use super::args::lossy;
use super::pubsub::Topic;
use super::table::{self, Categories, Command, Flags, KeyFlags};
use super::{Args, Client, ClientFlags, ClientId, Context, Error, Node, Origin, Result};
use crate::acl::{
    self, Catalog, Channel, Denial, Incident, Listing, Log, Reason, Request, User, Users,
};

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let listing = |command: &&Command| Listing {
        name: command.full_name.into(),
        categories: category_names(command.categories),
    };
    Catalog(table::all().iter().map(listing).collect())
});

const PROTECTED_MODE: &str = "DENIED Redis is running in protected mode: the default user has no \
    password, so only clients on the loopback interface are served. From there, set one with \
    'CONFIG SET requirepass <password>' or, if the network is trusted, send 'CONFIG SET \
    protected-mode no'. Both can also be given in the config file or on the command line.";

pub(super) fn category_names(categories: Categories) -> Vec<String> {
    categories.iter_names().map(|(name, _)| name.to_lowercase()).collect()
}

pub(super) struct Access {
    pub users: Users,
    pub log: Log,
}

impl Default for Access {
    fn default() -> Access {
        Access { users: Users::new(&CATALOG), log: Log::default() }
    }
}

impl Client {
    /// Frees the client of all rules, as our master must be.
    pub(super) fn trust(&mut self) {
        self.flags.remove(ClientFlags::UNAUTHENTICATED | ClientFlags::RESTRICTED);
        self.user = None;
    }

    fn become_user(&mut self, user: &Arc<User>) {
        self.flags.set(ClientFlags::RESTRICTED, !user.is_unrestricted());
        self.user = Some(Arc::clone(user));
    }

    /// Whether its user allows all that it is subscribed to.
    fn may_keep_listening(&self) -> bool {
        let may = |channel| self.user.as_ref().is_none_or(|user| user.may_listen_to(channel));
        let names = |topic| self.subscriptions.of(topic).iter();
        names(Topic::Channel).chain(names(Topic::Shard)).all(|name| may(Channel::Name(name)))
            && names(Topic::Pattern).all(|pattern| may(Channel::Pattern(pattern)))
    }
}

impl Node {
    /// Sets up the users that the configuration declares. To be called before any client connects.
    pub fn load_users(&mut self) -> std::result::Result<(), String> {
        let (config, users) = (&self.config, &mut self.access.users);
        users.require_password(config.requirepass.as_deref());
        *users = users
            .declared(&config.users, config.acl_pubsub_default)
            .map_err(|error| error.to_string())?;
        if let Some(file) = &self.config.aclfile {
            self.access.users = self.read_users(file)?;
        }
        if self.config.requirepass.is_some() && self.access.users.default_user().is_open() {
            tracing::warn!("requirepass has no effect: the default user is declared with nopass");
        }
        Ok(())
    }

    pub(super) fn read_users(&self, file: &std::path::Path) -> std::result::Result<Users, String> {
        let path = self.config.dir.join(file);
        let name = path.display().to_string();
        let text = std::fs::read(&path)
            .map_err(|cause| format!("Error loading ACLs, opening file '{name}': {cause}"))?;
        let users = self.access.users.parsed(&name, &text, self.config.acl_pubsub_default);
        users.map_err(|error| error.to_string())
    }

    /// Why a client that has just connected is turned away, if it is.
    pub fn protected_mode_refusal(&self, client: &Client) -> Option<&'static str> {
        let is_exposed = self.access.users.default_user().takes_any_password();
        (self.config.protected_mode && is_exposed && !client.is_local()).then_some(PROTECTED_MODE)
    }

    /// Makes the client what a new one is: the default user, and logged in if that takes nothing.
    pub(super) fn log_out(&mut self, id: ClientId) {
        let (client, user) = (&mut self.clients[id], self.access.users.default_user());
        client.become_user(user);
        client.flags.set(ClientFlags::UNAUTHENTICATED, !user.is_open());
    }

    #[inline]
    pub fn must_authenticate(&self, id: ClientId) -> bool {
        self.clients[id].flags.contains(ClientFlags::UNAUTHENTICATED)
            && !self.access.users.default_user().is_open()
    }
}

impl Context<'_> {
    pub(super) fn authenticate(&mut self, name: &[u8], password: &[u8]) -> Result {
        let Some(user) = self.node.access.users.get(name).filter(|user| user.accepts(password))
        else {
            self.log_incident(Reason::Auth, self.origin, b"AUTH", name);
            return Err(Error::fixed(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        };
        let client = &mut self.node.clients[self.client];
        client.become_user(user);
        client.flags.remove(ClientFlags::UNAUTHENTICATED);
        Ok(())
    }

    /// Gives every client its user's new rules. Those whose user is gone are closed, and so are
    /// those that listen to a channel that they no longer may.
    pub(super) fn users_changed(&mut self) {
        let ids: Vec<_> = self.node.clients.iter().map(|(id, _)| id).collect();
        for id in ids {
            let client = &mut self.node.clients[id];
            let Some(old) = &client.user else { continue };
            let stays = match self.node.access.users.get(old.name()) {
                Some(new) if Arc::ptr_eq(old, new) => true,
                Some(new) => {
                    client.become_user(new);
                    client.may_keep_listening()
                }
                None => false,
            };
            if !stays {
                self.dismiss(id);
            }
        }
    }

    /// Whether the client, of which nothing is known yet, may send this context's command.
    #[cold]
    pub(super) fn guard(&mut self, args: &Args) -> Result {
        if self.node.must_authenticate(self.client) && !self.command.flags.contains(Flags::NO_AUTH)
        {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        let origin = if self.must_queue() { Origin::Transaction } else { Origin::Client };
        self.check_access(self.command, args, origin)
    }

    /// Logs a refusal, and returns the error that fits where the command comes from.
    #[inline]
    pub(super) fn check_access(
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
    fn refuse(&mut self, refusal: &Refusal, origin: Origin) -> Error {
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

    /// As [`Context::check_access`], without a trace.
    pub(super) fn may_run(&self, command: &Command, args: &Args) -> bool {
        self.restricted_user().is_none_or(|user| check(user, command, args).is_ok())
    }

    /// Whether the running command may read keys that its arguments do not name.
    pub(super) fn may_read_any_key(&self, args: &Args) -> bool {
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
        let (client, now_ms) = (self.node.describe(self.client), self.now_ms() as u64);
        self.node.access.log.record(incident, client, now_ms, self.node.config.acllog_max_len);
    }
}

/// The command, key or channel that a user may not use.
pub(super) struct Refusal<'a> {
    reason: Reason,
    object: &'a [u8],
}

impl Refusal<'_> {
    pub fn explain(&self, user: &User) -> String {
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        let (user, object, kind) = (lossy(user.name()), lossy(self.object), self.reason.name());
        format!("User {user} has no permissions to {verb} the '{object}' {kind}")
    }
}

/// `args` are of a valid count.
pub(super) fn check<'a>(
    user: &User,
    command: &Command,
    args: &Args<'a>,
) -> std::result::Result<(), Refusal<'a>> {
    if command.flags.contains(Flags::NO_AUTH) {
        return Ok(());
    }
    let request = request(command, args);
    user.check(&request).map_err(|denial| match denial {
        Denial::Command => {
            Refusal { reason: Reason::Command, object: command.full_name.as_bytes() }
        }
        Denial::Key(index) => Refusal { reason: Reason::Key, object: request.keys[index].0 },
        Denial::Channel(index) => Refusal { reason: Reason::Channel, object: args[1 + index] },
    })
}

fn request<'a>(command: &Command, args: &Args<'a>) -> Request<'a> {
    let key = |(index, flags): (usize, KeyFlags)| {
        let mut access = acl::KeyPermissions::empty();
        access.set(acl::KeyPermissions::READ, flags.contains(KeyFlags::ACCESS));
        let writes = KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE;
        access.set(acl::KeyPermissions::WRITE, flags.intersects(writes));
        (!flags.contains(KeyFlags::NOT_KEY)).then_some((args[index], access))
    };
    let channels = match command.full_name {
        "publish" | "spublish" => vec![Channel::Name(args[1])],
        "subscribe" | "ssubscribe" => args[1..].iter().copied().map(Channel::Name).collect(),
        "psubscribe" => args[1..].iter().copied().map(Channel::Pattern).collect(),
        _ => Vec::new(),
    };
    Request {
        command: command.id,
        first_argument: args.get(1).copied(),
        keys: command.find_keys(args).into_iter().filter_map(key).collect(),
        channels,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Clock;
    use crate::config::Config;

    fn is_turned_away(address: &str, configure: fn(&mut Config)) -> bool {
        let mut config = Config::default();
        configure(&mut config);
        let mut node = Node::new(config, Clock::start());
        node.load_users().unwrap();
        let client = Client { peer_address: address.into(), ..Client::default() };
        node.protected_mode_refusal(&client).is_some()
    }

    #[test]
    fn protected_mode_serves_only_loopback_until_there_is_a_password() {
        for local in ["127.0.0.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(!is_turned_away(local, |_| {}), "{local}");
        }
        let remote = "192.0.2.1:1";
        assert!(is_turned_away(remote, |_| {}));
        assert!(!is_turned_away(remote, |config| config.requirepass = Some(b"secret".into())));
        assert!(!is_turned_away(remote, |config| config.protected_mode = false));
    }
}
