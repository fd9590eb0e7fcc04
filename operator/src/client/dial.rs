//! Opens connections to nodes, with TLS where the login has it.

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::address::Address;
use super::credentials::Login;

const DIRECT_TIMEOUT: Duration = Duration::from_secs(2);
const TUNNEL_TIMEOUT: Duration = Duration::from_secs(10);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub type Stream = Box<dyn Duplex>;

/// Reaches nodes whose addresses are not routable from here, as by port forwarding.
pub trait Tunnels {
    fn open(&self, to: SocketAddr) -> LocalBoxFuture<'_, io::Result<Stream>>;
}

#[derive(Clone)]
pub struct Dialer {
    pub login: Login,
    pub tunnels: Option<Rc<dyn Tunnels>>,
}

impl Dialer {
    pub fn direct(login: Login) -> Self {
        Self { login, tunnels: None }
    }

    /// Connects, and completes the TLS handshake if there is one, but does not log in.
    pub async fn dial(&self, to: &Address) -> io::Result<Stream> {
        let open = async {
            let stream: Stream = match &self.tunnels {
                Some(tunnels) => tunnels.open(to.socket).await?,
                None => {
                    let socket = TcpStream::connect(to.socket).await?;
                    socket.set_nodelay(true)?;
                    enable_keepalive(&socket)?;
                    Box::new(socket)
                }
            };
            let Some(tls) = self.login.tls.clone() else { return Ok(stream) };
            Ok(Box::new(TlsConnector::from(tls).connect(to.server_name()?, stream).await?)
                as Stream)
        };
        timeout(if self.tunnels.is_some() { TUNNEL_TIMEOUT } else { DIRECT_TIMEOUT }, open).await?
    }
}

/// A node that its peers still hear is never flagged as failed. If only the route from here to it
/// is broken, TCP would take a quarter of an hour to notice without these options.
fn enable_keepalive(socket: &TcpStream) -> io::Result<()> {
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, KEEPALIVE_INTERVAL)?;
    sockopt::set_tcp_keepintvl(socket, KEEPALIVE_INTERVAL)?;
    #[cfg(target_os = "linux")]
    sockopt::set_tcp_user_timeout(socket, 6 * KEEPALIVE_INTERVAL.as_millis() as u32)?;
    Ok(())
}
