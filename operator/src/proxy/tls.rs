//! The certificate that the proxy shows its clients, which is read again while it runs.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::access::provider;
use crate::client::{Error, Result};

pub struct Certificate {
    files: [PathBuf; 2],
    config: RefCell<Arc<ServerConfig>>,
}

impl Certificate {
    /// From the files of the chain and of the key.
    pub fn open(files: [PathBuf; 2]) -> Result<Self> {
        Ok(Self { config: RefCell::new(load(&files)?), files })
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.config.borrow().clone().into()
    }

    pub fn reload(&self) {
        match load(&self.files) {
            Ok(config) => drop(self.config.replace(config)),
            Err(error) => tracing::warn!("{error}; the last good certificate stays in use"),
        }
    }
}

fn load([chain, key]: &[PathBuf; 2]) -> Result<Arc<ServerConfig>> {
    let unusable =
        |path: &PathBuf, what| Error::Usage(format!("cannot read {what} from {}", path.display()));
    let certificates = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>);
    let certificates = certificates.ok().filter(|all| !all.is_empty());
    let certificates = certificates.ok_or_else(|| unusable(chain, "a certificate in PEM"))?;
    let private = PrivateKeyDer::from_pem_file(key).map_err(|_| unusable(key, "a key in PEM"))?;
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, private));
    let mismatch =
        |error| format!("{} does not go with {}: {error}", key.display(), chain.display());
    config.map(Arc::new).map_err(|error| Error::Usage(mismatch(error)))
}
