//! `rename-command`.
//!
//! A request is put back into the command's own name before anything else sees it. So replicas
//! need not share the renames, and a secret name appears in no log.

use super::table::{self, Command};
use crate::command::Args;
use crate::config::Config;

/// The names that mean another command than in the table, or none. The last entry for a name holds.
#[derive(Default)]
pub(super) struct Renames(Vec<(String, Option<&'static Command>)>);

impl Renames {
    pub fn of(config: &Config) -> Result<Renames, String> {
        let mut renames = Renames::default();
        for (old, new) in &config.renamed_commands {
            let failed = |cause| format!("rename-command {old}: {cause}");
            let command = renames.find(old.as_bytes()).ok_or_else(|| failed("no such command"))?;
            renames.0.push((old.clone(), None));
            if renames.find(new.as_bytes()).is_some() {
                return Err(failed("the new name is taken"));
            }
            renames.0.extend((!new.is_empty()).then(|| (new.clone(), Some(command))));
        }
        Ok(renames)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn find(&self, name: &[u8]) -> Option<&'static Command> {
        let renamed = self.0.iter().rfind(|(other, _)| other.as_bytes().eq_ignore_ascii_case(name));
        renamed.map_or_else(|| table::find(name), |&(_, command)| command)
    }

    /// The request under its command's own name, if its first word means a command.
    pub fn translate<'a>(&self, args: &Args<'a>) -> Option<Vec<&'a [u8]>> {
        let (command, mut args) = (self.find(args[0])?, args.to_vec());
        if !command.is_named(args[0]) {
            args[0] = command.name.as_bytes();
        }
        Some(args)
    }
}
