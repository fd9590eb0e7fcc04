//! The certificate that the proxy shows its clients, which is read again while it runs.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

use crate::client::{Error, Result};
use crate::model::access::provider;

pub struct Files {
    pub chain: PathBuf,
    pub key: PathBuf,
    /// With this, a client must show a certificate from one of them.
    pub authorities: Option<PathBuf>,
}

pub struct Certificate {
    files: Files,
    config: RefCell<Arc<ServerConfig>>,
}

impl Certificate {
    pub fn open(files: Files) -> Result<Self> {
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

fn load(Files { chain, key, authorities }: &Files) -> Result<Arc<ServerConfig>> {
    let certificates = read_certificates(chain)?;
    let private = PrivateKeyDer::from_pem_file(key).map_err(|_| unusable(key, "a key in PEM"))?;
    let verifier = match authorities {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(read_certificates(path)?);
            let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
            builder.build().map_err(|_| unusable(path, "an authority's certificate"))?
        }
    };
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|it| {
            it.with_client_cert_verifier(verifier).with_single_cert(certificates, private)
        });
    let mismatch =
        |error| format!("{} does not go with {}: {error}", key.display(), chain.display());
    config.map(Arc::new).map_err(|error| Error::Usage(mismatch(error)))
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>);
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| unusable(path, "a certificate in PEM"))
}

fn unusable(path: &Path, what: &str) -> Error {
    Error::Usage(format!("cannot read {what} from {}", path.display()))
}
