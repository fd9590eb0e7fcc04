//! Secrets, which come from the environment or from files, and cannot be printed.

use std::sync::Arc;
use std::{env, fs};

use rustls::ClientConfig;

use super::{Error, Result, tls};

#[derive(Clone)]
pub struct Secret(String);

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl Secret {
    /// The value of the variable `name`, or the contents of the file that `<name>_FILE` names.
    pub fn find(name: &str) -> Result<Option<Self>> {
        let file = format!("{name}_FILE");
        let given = |name: &str| env::var_os(name).filter(|value| !value.is_empty());
        let text = match (given(name), given(&file)) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => Err(format!("set {name} or {file}, not both")),
            (Some(value), None) => value.into_string().map_err(|_| format!("{name} is not UTF-8")),
            (None, Some(path)) => match fs::read_to_string(path) {
                Ok(text) => Ok(text.trim_end_matches(['\r', '\n']).to_owned()),
                Err(error) => Err(format!("cannot read the file that {file} names: {error}")),
            },
        };
        text.map(|text| (!text.is_empty()).then_some(Self(text))).map_err(Error::Usage)
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

/// How to log in to the nodes of one cluster.
#[derive(Clone)]
pub struct Login {
    /// The prefix of the environment variables that the login was read from.
    pub prefix: &'static str,
    pub username: Option<Secret>,
    pub password: Option<Secret>,
    pub tls: Option<Arc<ClientConfig>>,
}

impl Login {
    pub fn none(prefix: &'static str) -> Self {
        Self { prefix, username: None, password: None, tls: None }
    }

    pub fn from_environment(prefix: &'static str) -> Result<Self> {
        let username = Secret::find(&format!("{prefix}_USERNAME"))?;
        let password = Secret::find(&format!("{prefix}_PASSWORD"))?;
        if username.is_some() && password.is_none() {
            return Err(Error::Usage(format!("{prefix}_USERNAME needs {prefix}_PASSWORD")));
        }
        Ok(Self { prefix, username, password, tls: tls::from_environment(prefix)? })
    }

    /// The AUTH command, if the login has a password.
    pub fn command(&self) -> Option<Vec<&[u8]>> {
        let secrets = self.username.iter().chain([self.password.as_ref()?]);
        Some([&b"AUTH"[..]].into_iter().chain(secrets.map(|it| it.reveal().as_bytes())).collect())
    }

    /// Rereads the login from its files, since an import may outlast a password or a certificate.
    /// The old login is kept if that fails: files that are being replaced may not match, and a pipe
    /// can be read only once.
    pub fn renewed(&self) -> Self {
        let is_whole = |now: &Self| {
            now.password.is_some() >= self.password.is_some()
                && now.username.is_some() >= self.username.is_some()
        };
        Self::from_environment(self.prefix).ok().filter(is_whole).unwrap_or_else(|| self.clone())
    }
}
