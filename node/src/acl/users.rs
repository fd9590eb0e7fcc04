//! All users, and how they are declared: by `ACL SETUSER`, `user` directives or an ACL file.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::commands::Catalog;
use super::user::User;
use super::{RuleError, is_word};
use crate::config::{ChannelDefault, text};

/// The user that a new connection starts as. It always exists.
pub const DEFAULT_USER: &[u8] = b"default";

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("Usernames can't contain spaces or null characters")]
    Name,
    #[error("Error in ACL SETUSER modifier '{rule}': {cause}")]
    Rule { rule: String, cause: RuleError },
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    OpenSelector(String),
    #[error("Duplicate user '{0}' found")]
    Duplicate(String),
    #[error("should start with user keyword followed by the username")]
    NotAUser,
    #[error("{place}: {cause}")]
    At { place: String, cause: Box<Error> },
}

pub struct Users {
    catalog: &'static Catalog,
    by_name: BTreeMap<Vec<u8>, Arc<User>>,
}

impl Users {
    /// Only the default user, who needs no password and may do everything.
    pub fn new(catalog: &'static Catalog) -> Self {
        let mut users = Self { catalog, by_name: BTreeMap::new() };
        let rules = ["on", "nopass", "allkeys", "allcommands"];
        users.set(DEFAULT_USER, &rules, ChannelDefault::All).expect("these rules are valid");
        users
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    /// Creates or changes a user. If any rule is invalid, nothing changes.
    pub fn set(
        &mut self,
        name: &[u8],
        rules: &[impl AsRef<[u8]>],
        channels: ChannelDefault,
    ) -> Result<(), Error> {
        if name.is_empty() || !is_word(name) {
            return Err(Error::Name);
        }
        let mut user = match self.get(name) {
            Some(user) => User::clone(user),
            None => User::new(name, self.catalog, channels),
        };
        for rule in join_selectors(rules)? {
            user.apply(self.catalog, channels, &rule)
                .map_err(|cause| Error::Rule { rule: without_password(&rule), cause })?;
        }
        self.by_name.insert(name.into(), Arc::new(user));
        Ok(())
    }

    /// Deletes a user, and returns whether it existed. The default user is never deleted.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER && self.by_name.remove(name).is_some()
    }

    /// Does what `requirepass` means: makes it the default user's only password.
    pub fn require_password(&mut self, password: Option<&[u8]>) {
        let rule = password.map_or(b"nopass".to_vec(), |password| [b">", password].concat());
        self.set(DEFAULT_USER, &[b"resetpass".to_vec(), rule], ChannelDefault::None)
            .expect("any password is valid");
    }

    /// The `user` directives that rebuild these users, given this `requirepass`. The default user
    /// is left out if possible, because its directive would override a later edit of `requirepass`.
    pub fn directives(&self, password: Option<&[u8]>) -> Vec<Vec<Vec<u8>>> {
        let mut implied = Users::new(self.catalog);
        implied.require_password(password);
        self.iter()
            .filter(|user| *user != implied.default_user())
            .map(|user| user.words())
            .collect()
    }

    /// The users that `user` directives declare, each given as its name and rules.
    pub fn declared(
        &self,
        directives: &[Vec<Vec<u8>>],
        channels: ChannelDefault,
    ) -> Result<Users, Error> {
        let declarations = directives.iter().map(|words| {
            let name = words.first().map(|name| String::from_utf8_lossy(name)).unwrap_or_default();
            let words = words.iter().map(Vec::as_slice);
            (format!("user {name}"), [b"user".as_slice()].into_iter().chain(words).collect())
        });
        self.replaced_by(declarations, channels)
    }

    /// The users in the text of an ACL file. `origin` names the file in errors.
    pub fn parsed(
        &self,
        origin: &str,
        file: &[u8],
        channels: ChannelDefault,
    ) -> Result<Users, Error> {
        let file = text::decode(file);
        let declarations = text::lines(&file).enumerate().filter_map(|(index, line)| {
            let words: Vec<_> =
                line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            let is_comment = words.first()?.starts_with(b"#");
            (!is_comment).then(|| (format!("{origin}:{}", index + 1), words))
        });
        self.replaced_by(declarations, channels)
    }

    /// The default user stays as it is unless it is declared, so that a list which leaves it out
    /// cannot undo `requirepass`.
    fn replaced_by<'a>(
        &self,
        declarations: impl Iterator<Item = (String, Vec<&'a [u8]>)>,
        channels: ChannelDefault,
    ) -> Result<Users, Error> {
        let mut users = Users { catalog: self.catalog, by_name: BTreeMap::new() };
        let mut seen = BTreeSet::new();
        for (place, words) in declarations {
            let outcome = match words[..] {
                [b"user", name, ..] if seen.insert(name) => users.set(name, &words[2..], channels),
                [b"user", name, ..] => Err(Error::Duplicate(String::from_utf8_lossy(name).into())),
                _ => Err(Error::NotAUser),
            };
            outcome.map_err(|cause| Error::At { place, cause: Box::new(cause) })?;
        }
        users.by_name.entry(DEFAULT_USER.into()).or_insert_with(|| self.default_user().clone());
        Ok(users)
    }

    /// The text of an ACL file.
    pub fn to_file(&self) -> Vec<u8> {
        self.iter().flat_map(|user| user.line().into_iter().chain([b'\n'])).collect()
    }
}

/// Joins the words from `(` to `)` into one selector rule.
fn join_selectors(words: &[impl AsRef<[u8]>]) -> Result<Vec<Vec<u8>>, Error> {
    let mut rules = Vec::new();
    let mut words = words.iter().map(AsRef::as_ref);
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while first.starts_with(b"(") && !rule.ends_with(b")") {
            let unclosed = || Error::OpenSelector(String::from_utf8_lossy(first).into());
            rule.push(b' ');
            rule.extend(words.next().ok_or_else(unclosed)?);
        }
        rules.push(rule);
    }
    Ok(rules)
}

/// A rule with its password removed, for error messages, which reach logs.
fn without_password(rule: &[u8]) -> String {
    match rule.iter().position(|byte| b"<>".contains(byte)) {
        Some(sign) => format!("{}...", String::from_utf8_lossy(&rule[..=sign])),
        None => String::from_utf8_lossy(rule).into(),
    }
}
