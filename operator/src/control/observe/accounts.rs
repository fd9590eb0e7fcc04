//! Logging in to a node, and reading and changing its accounts.
//!
//! Servers reword a user's rules, so whether a user is as wanted can only be learnt by setting it.
//! A session notes how the user read afterwards, and trusts it for as long as it reads the same.

use std::collections::BTreeMap;

use super::{NodeError, Session};
use crate::client::resp::cmd;
use crate::model::access::{Access, Login, Measure, Password, REPLICATION};

/// Exists for a moment, disabled, to have rules tried on it.
const TRIAL_USER: &str = "slotwise-trial";

/// What is known of a node's accounts. A name is bytes, since anyone may have made the user.
#[derive(Clone, Debug, Default)]
pub struct Accounts {
    /// Each user, with the words that it was set with, unless it has changed since.
    pub users: BTreeMap<Vec<u8>, Option<Vec<String>>>,
    /// The password with which it logs in as [`REPLICATION`], if it does.
    pub replication: Option<Password>,
    /// Rules that it was asked about, and its reason for refusing them.
    pub verdicts: BTreeMap<String, Result<(), String>>,
}

/// What a session keeps for this.
#[derive(Default)]
pub(super) struct Notes {
    login: Option<Login>,
    /// By user, the words that it was set with, and its line in `ACL LIST` then.
    set: BTreeMap<Vec<u8>, (Vec<String>, Vec<u8>)>,
    verdicts: BTreeMap<String, Result<(), String>>,
}

impl Session {
    /// How the session has logged in, if it has.
    pub fn login(&self) -> Option<&Login> {
        self.notes.login.as_ref()
    }

    /// Moves to the best login that the node takes. It may take none and still serve, as one does
    /// that has yet to be given its accounts.
    pub(super) async fn log_in(&mut self, access: &Access) -> Result<(), NodeError> {
        for login in access.logins() {
            if self.login() == Some(&login) {
                break;
            }
            match self.log_in_as(login).await {
                Ok(()) => break,
                Err(NodeError::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub async fn log_in_as(&mut self, login: Login) -> Result<(), NodeError> {
        self.query::<()>(cmd(["AUTH", &login.user, login.password.reveal()])).await?;
        self.notes.login = Some(login);
        Ok(())
    }

    pub(super) async fn accounts(&mut self, access: &Access) -> Result<Accounts, NodeError> {
        let verdicts = self.notes.verdicts.clone();
        if access.keyring.is_none() {
            return Ok(Accounts { verdicts, ..Accounts::default() });
        }
        let lines = self.user_lines().await?;
        self.notes.set.retain(|name, (_, line)| lines.get(name) == Some(line));
        let words = |name: &Vec<u8>| self.notes.set.get(name).map(|(words, _)| words.clone());
        let config: BTreeMap<String, Vec<u8>> =
            self.query(cmd(["CONFIG", "GET", "masteruser", "masterauth"])).await?;
        let is_ours = config.get("masteruser").is_some_and(|user| user == REPLICATION.as_bytes());
        let password = config.get("masterauth").filter(|_| is_ours);
        Ok(Accounts {
            users: lines.keys().map(|name| (name.clone(), words(name))).collect(),
            replication: password.map(|bytes| Password::new(String::from_utf8_lossy(bytes))),
            verdicts,
        })
    }

    pub async fn take(&mut self, measure: &Measure) -> Result<(), NodeError> {
        match measure {
            Measure::TryRules(rules) => {
                let words = Vec::from_iter(rules.split_ascii_whitespace().map(String::from));
                let verdict = match self.set_user(TRIAL_USER, &words).await {
                    Err(NodeError::Refused(why)) if why.starts_with("ERR") => Err(why),
                    outcome => Ok(outcome?),
                };
                self.notes.verdicts.insert(rules.clone(), verdict);
                self.query(cmd(["ACL", "DELUSER", TRIAL_USER])).await
            }
            Measure::SetUser { name, words } => {
                self.set_user(name, words).await?;
                let line = self.user_lines().await?.remove(name.as_bytes()).unwrap_or_default();
                self.notes.set.insert(name.clone().into(), (words.clone(), line));
                Ok(())
            }
            Measure::DeleteUser(name) => self.query(cmd(["ACL", "DELUSER"]).arg(name)).await,
            Measure::ReplicateWith(password) => {
                let words = ["SET", "masteruser", REPLICATION, "masterauth", password.reveal()];
                self.query(cmd(["CONFIG"]).args(words)).await
            }
            // Setting any of the files, even to what it is, has the server read them all.
            Measure::ReloadCertificate => {
                let file: Vec<String> = self.query(cmd(["CONFIG", "GET", "tls-cert-file"])).await?;
                self.query(cmd(["CONFIG", "SET"]).args(file)).await
            }
        }
    }

    /// The server applies all the words or none, so no client meets the user half made.
    async fn set_user(&self, name: &str, words: &[String]) -> Result<(), NodeError> {
        self.query(cmd(["ACL", "SETUSER", name, "reset"]).args(words)).await
    }

    async fn user_lines(&self) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, NodeError> {
        let lines: Vec<Vec<u8>> = self.query(cmd(["ACL", "LIST"])).await?;
        let name = |line: &[u8]| Some(line.split(|&byte| byte == b' ').nth(1)?.to_vec());
        Ok(lines.into_iter().filter_map(|line| Some((name(&line)?, line))).collect())
    }
}
