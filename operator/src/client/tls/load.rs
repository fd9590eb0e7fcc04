//! Parses PEM and builds rustls configurations.
//!
//! The PEM parser's errors are never passed on, because they may quote a line of a private key.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, Error, RootCertStore, ServerConfig};

/// The certificate chain that one side presents, and its key.
pub(crate) struct KeyedChain {
    pub(crate) chain: Vec<CertificateDer<'static>>,
    pub(crate) key: PrivateKeyDer<'static>,
}

#[expect(deprecated, reason = "ring is the one crypto provider of the whole tree")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Every item of the type in `pem`. Returns `None` if there is none, or if `pem` is malformed.
pub(crate) fn all<T: PemObject>(pem: &[u8]) -> Option<Vec<T>> {
    let items: Vec<_> = T::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
    (!items.is_empty()).then_some(items)
}

pub(crate) fn first_key(pem: &[u8]) -> Option<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem).ok()
}

/// Fails if any of the certificates cannot be used.
pub(crate) fn roots(authorities: Vec<CertificateDer>) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    authorities.into_iter().try_for_each(|authority| roots.add(authority))?;
    Ok(roots)
}

/// Requires of clients a certificate from one of the usable `authorities`. Returns `None` if none
/// is usable.
pub(super) fn client_verifier(
    authorities: Vec<CertificateDer>,
) -> Option<Arc<dyn ClientCertVerifier>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build().ok()
}

/// Fails if the key does not go with the chain.
pub(crate) fn client_config(
    roots: RootCertStore,
    own: Option<KeyedChain>,
) -> Result<ClientConfig, Error> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots);
    match own {
        Some(KeyedChain { chain, key }) => builder.with_client_auth_cert(chain, key),
        None => Ok(builder.with_no_client_auth()),
    }
}

/// Fails if the key does not go with the chain.
pub(super) fn server_config(
    KeyedChain { chain, key }: KeyedChain,
    clients: Option<Arc<dyn ClientCertVerifier>>,
) -> Result<ServerConfig, Error> {
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(clients.unwrap_or_else(WebPkiClientVerifier::no_client_auth))
        .with_single_cert(chain, key)
}
