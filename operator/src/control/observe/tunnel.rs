//! A session's TLS. A node is dialled by its address, and verified by the name that it announces.

use std::io;
use std::net::SocketAddr;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisConnectionInfo, RedisError};
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::NodeError;
use super::session::CONNECT_TIMEOUT;
use crate::model::access::Tls;

pub(super) struct Tunnel {
    address: SocketAddr,
    name: ServerName<'static>,
    /// The certificate that the node showed last.
    shown: Option<CertificateDer<'static>>,
    /// Of the task that moves the connection's bytes.
    driver: AbortHandle,
}

impl Tunnel {
    pub async fn open(
        address: SocketAddr,
        member: &str,
        tls: &Tls,
        settings: &RedisConnectionInfo,
        config: AsyncConnectionConfig,
    ) -> Result<(MultiplexedConnection, Self), NodeError> {
        let name = ServerName::try_from(format!("{member}.{}", tls.domain))
            .map_err(|error| NodeError::Unexpected(error.to_string()))?;
        let stream =
            shake_hands(address, &name, tls).await.map_err(|error| match error.kind() {
                io::ErrorKind::InvalidData => NodeError::Untrusted(error),
                _ => NodeError::Connection(RedisError::from(error)),
            })?;
        let shown = certificate(&stream);
        let (connection, driver) =
            MultiplexedConnection::new_with_config(settings, stream, config).await?;
        Ok((connection, Self { address, name, shown, driver: tokio::spawn(driver).abort_handle() }))
    }

    /// A connection keeps the certificate that it began with, so it takes a new one to see a renewal.
    pub async fn is_behind(&mut self, tls: &Tls) -> bool {
        if self.shown.as_ref() != Some(&tls.certificate)
            && let Ok(mut stream) = shake_hands(self.address, &self.name, tls).await
        {
            self.shown = certificate(&stream);
            // It only spares the node's log a line about a connection that was cut.
            let _ = timeout(CONNECT_TIMEOUT, stream.shutdown()).await;
        }
        self.shown.as_ref() != Some(&tls.certificate)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

async fn shake_hands(
    address: SocketAddr,
    name: &ServerName<'static>,
    tls: &Tls,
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
