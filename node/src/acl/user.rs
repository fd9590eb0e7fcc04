//! An ACL user: its passwords and its permissions.

use std::fmt;

use sha2::{Digest, Sha256};

use super::RuleError;
use super::commands::Catalog;
use super::selector::{Channel, Denial, KeyPermissions, Request, Selector};
use crate::config::ChannelDefault;

/// The SHA-256 of a password in lower-case hexadecimal, which is all that is kept of it.
type PasswordHash = String;

#[derive(Clone, PartialEq)]
pub struct User {
    name: Vec<u8>,
    is_enabled: bool,
    takes_any_password: bool,
    /// The `skip-sanitize-payload` flag. It has no effect: payloads are checked for every user.
    skips_sanitizing: bool,
    passwords: Vec<PasswordHash>,
    /// The first is the root selector, which rules outside parentheses change.
    selectors: Vec<Selector>,
    is_unrestricted: bool,
}

/// Leaves out the hashes of passwords.
impl fmt::Debug for User {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "User({})", self.name.escape_ascii())
    }
}

impl User {
    /// A new user, which is off and has no permissions on commands or keys.
    pub(super) fn new(name: &[u8], catalog: &Catalog, channels: ChannelDefault) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            takes_any_password: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            selectors: vec![Selector::new(catalog, channels)],
            is_unrestricted: false,
        }
    }

    pub(super) fn apply(
        &mut self,
        catalog: &Catalog,
        channels: ChannelDefault,
        rule: &[u8],
    ) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"sanitize-payload", _) => self.skips_sanitizing = false,
            (b"skip-sanitize-payload", _) => self.skips_sanitizing = true,
            (word @ (b"nopass" | b"resetpass"), _) => {
                self.passwords.clear();
                self.takes_any_password = word == b"nopass";
            }
            (b"clearselectors", _) => self.selectors.truncate(1),
            (b"reset", _) => *self = Self::new(&self.name, catalog, channels),
            (_, [b'>', password @ ..]) => self.add_password(hash(password)),
            (_, [b'#', digits @ ..]) => self.add_password(parse_hash(digits)?),
            (_, [b'<', password @ ..]) => self.remove_password(&hash(password))?,
            (_, [b'!', digits @ ..]) => self.remove_password(&parse_hash(digits)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(catalog, channels);
                for rule in rules.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty()) {
                    // Once saved and read back, such a rule would end its selector early.
                    if rule.ends_with(b")") {
                        return Err(RuleError::Syntax);
                    }
                    selector.apply(catalog, rule)?;
                }
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(catalog, rule)?,
        }
        self.is_unrestricted = self.selectors[0].allows_everything();
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.takes_any_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &PasswordHash) -> Result<(), RuleError> {
        let index = self.passwords.iter().position(|known| known == hash);
        self.passwords.remove(index.ok_or(RuleError::NoSuchPassword)?);
        Ok(())
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn takes_any_password(&self) -> bool {
        self.takes_any_password
    }

    /// Whether a connection is authenticated as this user without AUTH: it is `on` and `nopass`.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.takes_any_password
    }

    /// Compares hashes in a time that does not depend on where they differ.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let is_given = |known: &PasswordHash| {
            known.bytes().zip(given.bytes()).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0
        };
        self.is_enabled && (self.takes_any_password || self.passwords.iter().any(is_given))
    }

    /// Whether every request is allowed, so that the caller need not collect keys and channels.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    pub fn check(&self, request: &Request) -> Result<(), Denial> {
        let mut nearest = Denial::Command;
        for selector in &self.selectors {
            match selector.check(request) {
                Ok(()) => return Ok(()),
                Err(denial) => nearest = nearest.max(denial),
            }
        }
        Err(nearest)
    }

    /// For commands that read keys which their arguments do not name, as `SORT ... BY` does.
    pub fn may_read_any_key(&self, request: &Request) -> bool {
        self.selectors.iter().any(|selector| {
            selector.has_all_keys(KeyPermissions::READ) && selector.check(request).is_ok()
        })
    }

    pub fn may_listen_to(&self, channel: Channel) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(channel))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.takes_any_password.then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    pub fn password_hashes(&self) -> &[String] {
        &self.passwords
    }

    /// The root selector, then those in parentheses.
    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The name and the rules that rebuild the user. No word holds white space.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut words = vec![self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.passwords.iter().map(|hash| format!("#{hash}").into()));
        words.extend(self.selectors[0].rules());
        for selector in &self.selectors[1..] {
            let enclosed = [b"(", selector.rules().join(&b' ').as_slice(), b")"].concat();
            words.extend(enclosed.split(|&byte| byte == b' ').map(Vec::from));
        }
        words
    }

    /// The user's line in `ACL LIST` and in an ACL file.
    pub fn line(&self) -> Vec<u8> {
        [b"user ".to_vec(), self.words().join(&b' ')].concat()
    }
}

fn hash(password: &[u8]) -> PasswordHash {
    Sha256::digest(password).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn parse_hash(digits: &[u8]) -> Result<PasswordHash, RuleError> {
    if digits.len() != 64 || !digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
    {
        return Err(RuleError::BadHash);
    }
    Ok(String::from_utf8_lossy(digits).into_owned())
}
