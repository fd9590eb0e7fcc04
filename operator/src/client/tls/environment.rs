//! A client's TLS, from the files that environment variables name.

use std::fmt::Display;
use std::sync::Arc;
use std::{env, fs};

use rustls::ClientConfig;
use rustls::pki_types::pem::PemObject;

use super::load::{self, KeyedChain};
use crate::client::{Error, Result};

/// Returns `None` unless `<prefix>_TLS_CA_FILE` is set.
pub(crate) fn from_environment(prefix: &str) -> Result<Option<Arc<ClientConfig>>> {
    let [ca, cert, key] = ["CA", "CERT", "KEY"].map(|kind| format!("{prefix}_TLS_{kind}_FILE"));
    let (authorities, chain) = (read(&ca)?, read(&cert)?);
    let own = match (chain, read(&key)?.and_then(|mut keys| keys.pop())) {
        (None, None) => None,
        (Some(chain), Some(key)) if authorities.is_some() => Some(KeyedChain { chain, key }),
        _ => return Err(Error::Usage(format!("{cert} and {key} need each other, and {ca}"))),
    };
    let Some(authorities) = authorities else { return Ok(None) };
    let roots = load::roots(authorities).map_err(|error| unusable(&ca, error))?;
    let config = load::client_config(roots, own).map_err(|error| unusable(&key, error))?;
    Ok(Some(Arc::new(config)))
}

/// Reads the file that a variable names. Returns `None` if the variable is not set.
fn read<T: PemObject>(variable: &str) -> Result<Option<Vec<T>>> {
    let Some(path) = env::var_os(variable).filter(|path| !path.is_empty()) else {
        return Ok(None);
    };
    let pem = fs::read(path).map_err(|error| unusable(variable, error))?;
    load::all(&pem).map(Some).ok_or_else(|| unusable(variable, "it does not hold that in PEM"))
}

fn unusable(variable: &str, why: impl Display) -> Error {
    Error::Usage(format!("cannot use the file that {variable} names: {why}"))
}
