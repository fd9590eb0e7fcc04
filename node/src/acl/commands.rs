//! The commands that a selector allows.

use super::{RuleError, is_word};

/// A command as rules name it: `get`, `config` or `config|get`.
pub struct Listing {
    pub name: String,
    pub categories: Vec<String>,
}

/// Every command and subcommand. A command's number is its position.
pub struct Catalog(pub Vec<Listing>);

impl Catalog {
    fn find(&self, name: &[u8]) -> Option<usize> {
        self.0.iter().position(|listing| listing.name.as_bytes() == name)
    }

    /// The commands that a category, or a command with its subcommands, stands for.
    fn covered_by(&self, target: &[u8]) -> Vec<usize> {
        let covers = |listing: &Listing| match target.strip_prefix(b"@") {
            Some(category) => listing.categories.iter().any(|name| name.as_bytes() == category),
            None => is_within(listing.name.as_bytes(), target),
        };
        (0..self.0.len()).filter(|&command| covers(&self.0[command])).collect()
    }
}

fn is_within(name: &[u8], parent: &[u8]) -> bool {
    matches!(name.strip_prefix(parent), Some([] | [b'|', ..]))
}

/// The set of allowed commands, and the rules that produced it, which `ACL LIST` shows.
#[derive(Clone, PartialEq)]
pub(super) struct Commands {
    starts_from_all: bool,
    /// The rules with their `+` or `-`, oldest first, without those that a later one overrides.
    rules: Vec<Vec<u8>>,
    allowed: Vec<bool>,
    /// Commands that are allowed with a certain first argument, as by `+select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
}

impl Commands {
    pub fn new(catalog: &Catalog, all: bool) -> Self {
        Self {
            starts_from_all: all,
            rules: Vec::new(),
            allowed: vec![all; catalog.0.len()],
            first_arguments: Vec::new(),
        }
    }

    pub fn apply(
        &mut self,
        catalog: &Catalog,
        allow: bool,
        target: &[u8],
    ) -> Result<(), RuleError> {
        let target = target.to_ascii_lowercase();
        if target == b"@all" {
            *self = Self::new(catalog, allow);
            return Ok(());
        }
        let covered = catalog.covered_by(&target);
        if covered.is_empty() {
            if !allow {
                return Err(RuleError::UnknownCommand);
            }
            self.allow_first_argument(catalog, &target)?;
        }
        for command in covered {
            self.allowed[command] = allow;
            self.first_arguments.retain(|(other, _)| *other != command);
        }
        let is_command = catalog.find(&target).is_some();
        self.rules
            .retain(|rule| rule[1..] != target && !(is_command && is_within(&rule[1..], &target)));
        self.rules.push([if allow { b"+" } else { b"-" }, target.as_slice()].concat());
        Ok(())
    }

    fn allow_first_argument(&mut self, catalog: &Catalog, target: &[u8]) -> Result<(), RuleError> {
        let bar = target.iter().rposition(|&byte| byte == b'|').ok_or(RuleError::UnknownCommand)?;
        let (name, argument) = (&target[..bar], &target[bar + 1..]);
        let command = catalog.find(name).ok_or(RuleError::UnknownCommand)?;
        if name.contains(&b'|') {
            return Err(RuleError::NestedFirstArgument);
        }
        if argument.is_empty() || !is_word(argument) {
            return Err(RuleError::Syntax);
        }
        if catalog.covered_by(name).len() > 1 {
            return Err(RuleError::UnknownCommand);
        }
        let entry = (command, argument.to_vec());
        self.first_arguments.retain(|other| *other != entry);
        self.first_arguments.push(entry);
        Ok(())
    }

    pub fn allows(&self, command: usize, first_argument: Option<&[u8]>) -> bool {
        self.allowed[command]
            || self.first_arguments.iter().any(|(other, argument)| {
                *other == command
                    && first_argument.is_some_and(|a| a.eq_ignore_ascii_case(argument))
            })
    }

    pub fn allows_all(&self) -> bool {
        self.allowed.iter().all(|&allowed| allowed)
    }

    pub fn describe(&self) -> Vec<Vec<u8>> {
        let start = if self.starts_from_all { "+@all" } else { "-@all" };
        std::iter::once(start.into()).chain(self.rules.iter().cloned()).collect()
    }
}
