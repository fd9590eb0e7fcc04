//! One set of permissions: commands, keys and channels.

use super::commands::{Catalog, Commands};
use super::{RuleError, is_word};
use crate::config::ChannelDefault;
use crate::glob;

bitflags::bitflags! {
    /// The permissions that a key pattern grants, or that a command needs on a key. A command that
    /// needs neither, such as `EXISTS`, is allowed by any matching pattern.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyPermissions: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

#[derive(Clone, Copy)]
pub enum Channel<'a> {
    Name(&'a [u8]),
    /// A PSUBSCRIBE pattern, which only an identical pattern in the rules allows.
    Pattern(&'a [u8]),
}

/// The command, keys and channels of a request.
pub struct Request<'a> {
    /// The command's number in the catalog.
    pub command: usize,
    pub first_argument: Option<&'a [u8]>,
    pub keys: Vec<(&'a [u8], KeyPermissions)>,
    pub channels: Vec<Channel<'a>>,
}

/// The part of a request that is not allowed. Denials are ordered by how far the check got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// An index into the request's keys.
    Key(usize),
    /// An index into the request's channels.
    Channel(usize),
}

const EVERYTHING: &[u8] = b"*";

#[derive(Clone, PartialEq)]
pub struct Selector {
    commands: Commands,
    keys: Vec<(Vec<u8>, KeyPermissions)>,
    channels: Vec<Vec<u8>>,
}

impl Selector {
    pub(super) fn new(catalog: &Catalog, channels: ChannelDefault) -> Self {
        let channels = match channels {
            ChannelDefault::All => vec![EVERYTHING.into()],
            ChannelDefault::None => Vec::new(),
        };
        Self { commands: Commands::new(catalog, false), keys: Vec::new(), channels }
    }

    pub(super) fn apply(&mut self, catalog: &Catalog, rule: &[u8]) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"allkeys", _) => self.add_keys(EVERYTHING, KeyPermissions::all())?,
            (b"resetkeys", _) => self.keys.clear(),
            (b"allchannels" | b"&*", _) => self.channels = vec![EVERYTHING.into()],
            (b"resetchannels", _) => self.channels.clear(),
            (b"allcommands", _) => self.commands = Commands::new(catalog, true),
            (b"nocommands", _) => self.commands = Commands::new(catalog, false),
            (_, [b'+', target @ ..]) => self.commands.apply(catalog, true, target)?,
            (_, [b'-', target @ ..]) => self.commands.apply(catalog, false, target)?,
            (_, [b'~', pattern @ ..]) => self.add_keys(pattern, KeyPermissions::all())?,
            (_, [b'%', rest @ ..]) => {
                let (access, pattern) = split_access(rest).ok_or(RuleError::Syntax)?;
                self.add_keys(pattern, access)?;
            }
            (_, [b'&', pattern @ ..]) => self.add_channels(pattern)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, pattern: &[u8], access: KeyPermissions) -> Result<(), RuleError> {
        if self.has_all_keys(KeyPermissions::all())
            && (pattern, access) != (EVERYTHING, KeyPermissions::all())
        {
            return Err(RuleError::AfterWildcard { what: "keys", items: "patterns" });
        }
        if !is_word(pattern) {
            return Err(RuleError::Syntax);
        }
        match self.keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, granted)) => *granted |= access,
            None => self.keys.push((pattern.into(), access)),
        }
        if self.has_all_keys(KeyPermissions::all()) {
            self.keys.retain(|(known, _)| known == EVERYTHING);
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        if self.has_all_channels() {
            return Err(RuleError::AfterWildcard { what: "channels", items: "channels" });
        }
        if !is_word(pattern) {
            return Err(RuleError::Syntax);
        }
        if !self.channels.iter().any(|known| known == pattern) {
            self.channels.push(pattern.into());
        }
        Ok(())
    }

    pub(super) fn has_all_keys(&self, access: KeyPermissions) -> bool {
        self.keys.iter().any(|(pattern, granted)| pattern == EVERYTHING && granted.contains(access))
    }

    fn has_all_channels(&self) -> bool {
        self.channels == [EVERYTHING]
    }

    pub(super) fn allows_everything(&self) -> bool {
        self.commands.allows_all()
            && self.has_all_keys(KeyPermissions::all())
            && self.has_all_channels()
    }

    fn allows_key(&self, key: &[u8], access: KeyPermissions) -> bool {
        self.keys
            .iter()
            .any(|(pattern, granted)| granted.contains(access) && glob::matches(pattern, key))
    }

    pub(super) fn allows_channel(&self, channel: Channel) -> bool {
        self.has_all_channels()
            || self.channels.iter().any(|pattern| match channel {
                Channel::Name(name) => glob::matches(pattern, name),
                Channel::Pattern(wanted) => pattern == wanted,
            })
    }

    pub(super) fn check(&self, request: &Request) -> Result<(), Denial> {
        if !self.commands.allows(request.command, request.first_argument) {
            return Err(Denial::Command);
        }
        let key = request.keys.iter().position(|&(key, access)| !self.allows_key(key, access));
        let channel = || request.channels.iter().position(|&channel| !self.allows_channel(channel));
        key.map(Denial::Key).or_else(|| channel().map(Denial::Channel)).map_or(Ok(()), Err)
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        self.commands.describe()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(pattern, access): &(Vec<u8>, KeyPermissions)| {
            let prefix = match *access {
                KeyPermissions::READ => "%R~",
                KeyPermissions::WRITE => "%W~",
                _ => "~",
            };
            [prefix.as_bytes(), pattern].concat()
        };
        self.keys.iter().map(rule).collect()
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        self.channels.iter().map(|pattern| [b"&", pattern.as_slice()].concat()).collect()
    }

    /// Rules that rebuild the selector, whatever `acl-pubsub-default` is by then.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let mut rules = self.key_rules();
        rules.extend((!self.has_all_channels()).then(|| "resetchannels".into()));
        rules.extend(self.channel_rules());
        rules.extend(self.command_rules());
        rules
    }
}

/// Reads `RW~pattern`.
fn split_access(text: &[u8]) -> Option<(KeyPermissions, &[u8])> {
    let tilde = text.iter().position(|&byte| byte == b'~').filter(|&at| at > 0)?;
    let access = text[..tilde].iter().map(|letter| match letter.to_ascii_uppercase() {
        b'R' => Some(KeyPermissions::READ),
        b'W' => Some(KeyPermissions::WRITE),
        _ => None,
    });
    Some((access.collect::<Option<_>>()?, &text[tilde + 1..]))
}
