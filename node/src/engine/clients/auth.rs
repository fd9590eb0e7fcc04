//! Who each client is, and holding its commands to that user's rules.
//!
//! A client that is logged in as a user who may do everything has neither `UNAUTHENTICATED` nor
//! `RESTRICTED` among its flags, and that one test is all that its commands pay.

use std::sync::{Arc, LazyLock};

use super::pubsub::Topic;
use super::{Client, ClientFlags, ClientId, Clients};
use crate::acl::{self, Catalog, Channel, Denial, Listing, Log, Reason, Request, User, Users};
use crate::command::Args;
use crate::command::args::lossy;
use crate::command::table::{Categories, Flags, KeyFlags};
use crate::config::Config;
use crate::engine::table::{self, Command};
use crate::persist::Disk;

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let listing = |command: &&Command| Listing {
        name: command.full_name.into(),
        categories: category_names(command.categories),
    };
    Catalog(table::all().iter().map(listing).collect())
});

pub(crate) const TOO_MANY_CLIENTS: &str = "ERR max number of clients reached";

const PROTECTED_MODE: &str = "DENIED Redis is running in protected mode: the default user has no \
    password, so only clients on the loopback interface are served. From there, set one with \
    'CONFIG SET requirepass <password>' or, if the network is trusted, send 'CONFIG SET \
    protected-mode no'. Both can also be given in the config file or on the command line.";

pub(super) fn category_names(categories: Categories) -> Vec<String> {
    categories.iter_names().map(|(name, _)| name.to_lowercase()).collect()
}

pub(super) struct Accounts {
    pub users: Users,
    pub log: Log,
}

impl Default for Accounts {
    fn default() -> Accounts {
        Accounts { users: Users::new(&CATALOG), log: Log::default() }
    }
}

impl Client {
    /// Frees the client of all rules, as our master must be.
    pub(crate) fn trust(&mut self) {
        self.flags.remove(ClientFlags::UNAUTHENTICATED | ClientFlags::RESTRICTED);
        self.user = None;
    }

    pub(super) fn become_user(&mut self, user: &Arc<User>) {
        self.flags.set(ClientFlags::RESTRICTED, !user.is_unrestricted());
        self.user = Some(Arc::clone(user));
    }

    /// Whether its user allows all that it is subscribed to.
    pub(super) fn may_keep_listening(&self) -> bool {
        let may = |channel| self.user.as_ref().is_none_or(|user| user.may_listen_to(channel));
        let names = |topic| self.subscriptions.of(topic).iter();
        names(Topic::Channel).chain(names(Topic::Shard)).all(|name| may(Channel::Name(name)))
            && names(Topic::Pattern).all(|pattern| may(Channel::Pattern(pattern)))
    }
}

impl Clients {
    /// Sets up the users that the configuration declares. To be called before any client connects.
    pub(crate) fn load_users(&mut self, config: &Config, disk: &Disk) -> Result<(), String> {
        let users = &mut self.accounts.users;
        users.require_password(config.requirepass.as_deref());
        *users = users
            .declared(&config.users, config.acl_pubsub_default)
            .map_err(|error| error.to_string())?;
        if let Some(file) = &config.aclfile {
            self.accounts.users = self.read_users(file, config, disk)?;
        }
        if config.requirepass.is_some() && self.accounts.users.default_user().is_open() {
            tracing::warn!("requirepass has no effect: the default user is declared with nopass");
        }
        Ok(())
    }

    pub(super) fn read_users(
        &self,
        file: &std::path::Path,
        config: &Config,
        disk: &Disk,
    ) -> Result<Users, String> {
        let path = config.dir.join(file);
        let name = path.display().to_string();
        let text = disk
            .read(&path)
            .map_err(|cause| format!("Error loading ACLs, opening file '{name}': {cause}"))?;
        let users = self.accounts.users.parsed(&name, &text, config.acl_pubsub_default);
        users.map_err(|error| error.to_string())
    }

    /// Why a client that has just connected is turned away, if it is.
    pub(crate) fn refusal(&self, client: &Client, config: &Config) -> Option<&'static str> {
        let is_full = self.len() >= config.maxclients;
        is_full.then_some(TOO_MANY_CLIENTS).or(self.protected_mode_refusal(client, config))
    }

    /// The `user` lines for the config file, unless the users are in an ACL file.
    pub(crate) fn user_directives(&self, config: &Config) -> Vec<Vec<Vec<u8>>> {
        match config.aclfile {
            Some(_) => Vec::new(),
            None => self.accounts.users.directives(config.requirepass.as_deref()),
        }
    }

    /// Replaces the default user's passwords with `requirepass`.
    pub(crate) fn require_password(&mut self, config: &Config) {
        self.accounts.users.require_password(config.requirepass.as_deref());
    }

    pub(crate) fn protected_mode_refusal(
        &self,
        client: &Client,
        config: &Config,
    ) -> Option<&'static str> {
        let is_exposed = self.accounts.users.default_user().takes_any_password();
        (config.protected_mode && is_exposed && !client.is_local()).then_some(PROTECTED_MODE)
    }

    /// Makes the client what a new one is: the default user, and logged in if that takes nothing.
    pub(super) fn log_out(&mut self, id: ClientId) {
        let (client, user) = (&mut self.all[id.index].1, self.accounts.users.default_user());
        client.become_user(user);
        client.flags.set(ClientFlags::UNAUTHENTICATED, !user.is_open());
    }

    #[inline]
    pub(crate) fn must_authenticate(&self, id: ClientId) -> bool {
        self[id].flags.contains(ClientFlags::UNAUTHENTICATED) && !self.is_default_user_open()
    }

    #[inline(never)]
    fn is_default_user_open(&self) -> bool {
        self.accounts.users.default_user().is_open()
    }
}

/// The command, key or channel that a user may not use.
pub(super) struct Violation<'a> {
    pub reason: Reason,
    pub object: &'a [u8],
}

impl Violation<'_> {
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
) -> Result<(), Violation<'a>> {
    if command.flags.contains(Flags::NO_AUTH) {
        return Ok(());
    }
    let request = request(command, args);
    user.check(&request).map_err(|denial| match denial {
        Denial::Command => {
            Violation { reason: Reason::Command, object: command.full_name.as_bytes() }
        }
        Denial::Key(index) => Violation { reason: Reason::Key, object: request.keys[index].0 },
        Denial::Channel(index) => Violation { reason: Reason::Channel, object: args[1 + index] },
    })
}

pub(super) fn request<'a>(command: &Command, args: &Args<'a>) -> Request<'a> {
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

    fn is_turned_away(address: &str, configure: fn(&mut Config)) -> bool {
        let mut config = Config::default();
        configure(&mut config);
        let mut clients = Clients::default();
        clients.load_users(&config, &Disk::default()).unwrap();
        let client = Client { peer_address: address.into(), ..Client::default() };
        clients.refusal(&client, &config).is_some()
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
