//! A session's TLS. A node is dialled by its address, and verified by the name that it announces.

use std::io;
use std::net::SocketAddr;

use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::NodeError;
use super::session::CONNECT_TIMEOUT;
use crate::client::dial::Stream;
use crate::model::access::NodeTls;

/// Tracks which certificate a node presents.
pub(super) struct TlsPeer {
    address: SocketAddr,
    name: ServerName<'static>,
    /// The certificate of the latest handshake.
    presented: Option<CertificateDer<'static>>,
}

impl TlsPeer {
    pub async fn connect(
        address: SocketAddr,
        member: &str,
        tls: &NodeTls,
    ) -> Result<(Stream, Self), NodeError> {
        let name = ServerName::try_from(format!("{member}.{}", tls.domain))
            .map_err(|error| NodeError::Unexpected(error.to_string()))?;
        let stream = handshake(address, &name, tls).await.map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => NodeError::Untrusted(error),
            _ => NodeError::Connection(error),
        })?;
        let presented = certificate(&stream);
        Ok((Box::new(stream), Self { address, name, presented }))
    }

    /// A connection keeps the certificate that it began with, so it takes a new one to see a renewal.
    pub async fn has_old_certificate(&mut self, tls: &NodeTls) -> bool {
        if self.presented.as_ref() != Some(&tls.certificate)
            && let Ok(mut stream) = handshake(self.address, &self.name, tls).await
        {
            self.presented = certificate(&stream);
            // A clean close keeps a line about a broken connection out of the node's log.
            let _ = timeout(CONNECT_TIMEOUT, stream.shutdown()).await;
        }
        self.presented.as_ref() != Some(&tls.certificate)
    }
}

async fn handshake(
    address: SocketAddr,
    name: &ServerName<'static>,
    tls: &NodeTls,
) -> io::Result<TlsStream<TcpStream>> {
    let handshake = async {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        TlsConnector::from(tls.config.clone()).connect(name.clone(), socket).await
    };
    timeout(CONNECT_TIMEOUT, handshake).await?
}

fn certificate(stream: &TlsStream<TcpStream>) -> Option<CertificateDer<'static>> {
    stream.get_ref().1.peer_certificates()?.first().cloned()
}
