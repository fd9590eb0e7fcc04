//! TLS to the nodes: the files that set it up, and a socket that may speak it.

use std::env;
use std::fmt::Display;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use super::address::Address;
use super::{Error, Result};
use crate::model::access::provider;

/// `None` unless `<prefix>_TLS_CA_FILE` is set.
pub fn from_environment(prefix: &str) -> Result<Option<Arc<ClientConfig>>> {
    let [ca, cert, key] = ["CA", "CERT", "KEY"].map(|kind| format!("{prefix}_TLS_{kind}_FILE"));
    let (authorities, chain) = (read::<CertificateDer>(&ca)?, read::<CertificateDer>(&cert)?);
    let identity = match (chain.is_empty(), read::<PrivateKeyDer>(&key)?.pop()) {
        (true, None) => None,
        (false, Some(private)) if !authorities.is_empty() => Some((chain, private)),
        _ => return Err(Error::Usage(format!("{cert} and {key} need each other, and {ca}"))),
    };
    if authorities.is_empty() {
        return Ok(None);
    }
    let mut roots = RootCertStore::empty();
    for authority in authorities {
        roots.add(authority).map_err(|error| unusable(&ca, error))?;
    }
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("ring has suites for the default versions")
        .with_root_certificates(roots);
    Ok(Some(Arc::new(match identity {
        Some((chain, private)) => {
            builder.with_client_auth_cert(chain, private).map_err(|error| unusable(&key, error))?
        }
        None => builder.with_no_client_auth(),
    })))
}

/// What is in the file that a variable names. It is empty only if the variable is not set.
fn read<T: PemObject>(variable: &str) -> Result<Vec<T>> {
    let Some(path) = env::var_os(variable).filter(|path| !path.is_empty()) else {
        return Ok(Vec::new());
    };
    match T::pem_file_iter(path).and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>) {
        Ok(items) if !items.is_empty() => Ok(items),
        Err(pem::Error::Io(error)) => Err(unusable(variable, error)),
        // The parser's complaint may quote a line of a key.
        _ => Err(unusable(variable, "it does not hold that in PEM")),
    }
}

fn unusable(variable: &str, why: impl Display) -> Error {
    Error::Usage(format!("cannot use the file that {variable} names: {why}"))
}

/// Whether one side has turned the other down, as opposed to being gone.
pub fn is_refusal(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>())
}

/// Each call waits no longer than the timeouts of the TCP socket, and may be repeated after one.
pub struct Socket {
    tcp: TcpStream,
    session: Option<Box<ClientConnection>>,
}

impl Socket {
    pub fn new(tcp: TcpStream, tls: Option<&Arc<ClientConfig>>, to: &Address) -> io::Result<Self> {
        let Some(tls) = tls else { return Ok(Self { tcp, session: None }) };
        let name = to.server_name()?;
        let session = ClientConnection::new(Arc::clone(tls), name).map_err(io::Error::other)?;
        Ok(Self { tcp, session: Some(Box::new(session)) })
    }

    /// Returns whether the handshake is over.
    pub fn shake_hands(&mut self) -> io::Result<bool> {
        let Some(session) = &mut self.session else { return Ok(true) };
        session.complete_io(&mut self.tcp).map(|_| !session.is_handshaking())
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(session) = &mut self.session else { return self.tcp.read(buffer) };
        match rustls::Stream::new(&mut **session, &mut self.tcp).read(buffer) {
            // A server that is killed says no goodbye, and RESP shows what is cut short.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(0),
            outcome => outcome,
        }
    }

    /// Returns how many of the bytes it has taken, which is none while it [`Socket::has_unsent`].
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(session) = &mut self.session else { return self.tcp.write(bytes) };
        if !session.wants_write() {
            return session.writer().write(bytes);
        }
        session.write_tls(&mut self.tcp).map(|_| 0).map_err(|error| {
            // A server that does not like our certificate has said so before it hung up.
            let has_hung_up =
                matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset);
            let has_spoken = has_hung_up && session.read_tls(&mut self.tcp).is_ok();
            let alert = has_spoken.then(|| session.process_new_packets().err()).flatten();
            alert.map_or(error, io::Error::other)
        })
    }

    pub fn has_unsent(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.wants_write())
    }
}
