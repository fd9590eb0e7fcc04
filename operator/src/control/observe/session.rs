//! Connections to the nodes, kept from pass to pass.
//!
//! A session never reconnects. It is opened while observing, where the node proves which member it
//! is, so an action reaches the very process that was observed or fails.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, ConnectionInfo, FromRedisValue, IntoConnectionInfo, Pipeline,
    RedisError,
};

use super::accounts::Notes;
use super::tunnel::Tunnel;
use super::{Attempt, Directive, Outcome};
use crate::client::dial::Stream;
use crate::model::access::{Access, Login};
use crate::model::spec::{Engine, Release};
use crate::model::topology::MemberId;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

pub type Sessions = BTreeMap<MemberId, Session>;

pub struct Session {
    pub address: SocketAddr,
    connection: MultiplexedConnection,
    pub(super) release: Release,
    /// As it was last observed.
    pub(super) standing: Standing,
    pub(super) directives: BTreeMap<String, Directive>,
    pub(super) notes: Notes,
    pub(super) tunnel: Option<Tunnel>,
}

/// Whether a node is a master, and if not, whether it hears from its own.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Standing {
    is_master: bool,
    is_linked: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    /// The server's own error.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Connection(RedisError),
    #[error("{0}")]
    Unexpected(String),
    #[error("{0}")]
    Untrusted(std::io::Error),
}

impl From<RedisError> for NodeError {
    fn from(error: RedisError) -> Self {
        let replies = error.clone().into_server_errors();
        match replies.as_deref() {
            Some([(_, first), ..]) => {
                Self::Refused(format!("{} {}", first.code(), first.details().unwrap_or_default()))
            }
            _ => Self::Connection(error),
        }
    }
}

impl Session {
    pub(super) async fn open(
        address: SocketAddr,
        name: &str,
        access: &Access,
    ) -> Result<Self, NodeError> {
        let (target, timeouts) = (quiet(address)?, timeouts());
        let (connection, tunnel) = match &access.tls {
            Some(tls) => {
                let (connection, tunnel) =
                    Tunnel::open(address, name, tls, target.redis_settings(), timeouts).await?;
                (connection, Some(tunnel))
            }
            None => {
                let client = redis::Client::open(target)?;
                (client.get_multiplexed_async_connection_with_config(&timeouts).await?, None)
            }
        };
        let mut session = Self::new(address, connection, tunnel);
        session.log_in(access).await?;
        session.identified().await
    }

    /// With any node, over a connection that the caller has made.
    pub async fn over(
        stream: Stream,
        address: SocketAddr,
        login: Option<Login>,
    ) -> Result<Self, NodeError> {
        let (connection, driver) = MultiplexedConnection::new_with_config(
            quiet(address)?.redis_settings(),
            stream,
            timeouts(),
        )
        .await?;
        tokio::spawn(driver);
        let mut session = Self::new(address, connection, None);
        if let Some(login) = login {
            session.log_in_as(login).await?;
        }
        session.identified().await
    }

    fn new(address: SocketAddr, connection: MultiplexedConnection, tunnel: Option<Tunnel>) -> Self {
        let (release, standing, directives, notes) = Default::default();
        Self { address, connection, release, standing, directives, notes, tunnel }
    }

    async fn identified(self) -> Result<Self, NodeError> {
        let release = self.info(redis::cmd("INFO").arg("server")).await?.release();
        let unknown = || NodeError::Unexpected("INFO has no version".into());
        Ok(Self { release: release.ok_or_else(unknown)?, ..self })
    }

    pub fn is_slotwise(&self) -> bool {
        self.release.engine == Engine::Slotwise
    }

    /// Whether it has neither changed its role nor gained or lost its master since it was observed.
    pub async fn stands_as_observed(&self) -> bool {
        let info = self.info(redis::cmd("INFO").arg("replication")).await;
        info.is_ok_and(|info| info.standing() == self.standing)
    }

    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, NodeError> {
        Ok(command.query_async(&mut self.connection.clone()).await?)
    }

    pub async fn pipeline<T: FromRedisValue>(&self, commands: &Pipeline) -> Result<T, NodeError> {
        self.slow_pipeline(commands, Duration::ZERO).await
    }

    /// For commands that may keep the server busy for as long as `work`.
    pub async fn slow_pipeline<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
        work: Duration,
    ) -> Result<T, NodeError> {
        let mut connection = self.connection.clone();
        connection.set_response_timeout(REPLY_TIMEOUT + work);
        Ok(commands.query_async(&mut connection).await?)
    }

    pub async fn info(&self, command: &Cmd) -> Result<Info, NodeError> {
        self.query(command).await.map(Info)
    }

    /// Sets a directive, and notes what came of it for the next observation.
    pub async fn configure(&mut self, name: &str, value: &str) -> Result<(), NodeError> {
        let outcome = match self.query(redis::cmd("CONFIG").arg("SET").arg(name).arg(value)).await {
            Ok(()) => Outcome::Applied,
            Err(NodeError::Refused(why))
                if why.contains("immutable") || why.contains("protected") =>
            {
                Outcome::NeedsRestart
            }
            Err(NodeError::Refused(why)) if why.starts_with("ERR") => Outcome::Refused(why),
            Err(error) => return Err(error),
        };
        let mut now: BTreeMap<String, String> =
            self.query(redis::cmd("CONFIG").arg("GET").arg(name)).await?;
        let attempt = Some(Attempt { value: value.to_owned(), outcome });
        self.directives.insert(name.to_owned(), Directive { value: now.remove(name), attempt });
        Ok(())
    }
}

fn quiet(address: SocketAddr) -> Result<ConnectionInfo, RedisError> {
    let target = (address.ip().to_string(), address.port()).into_connection_info()?;
    let settings = target.redis_settings().clone().set_skip_set_lib_name();
    Ok(target.set_redis_settings(settings))
}

fn timeouts() -> AsyncConnectionConfig {
    AsyncConnectionConfig::new()
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(REPLY_TIMEOUT))
}

/// The `name:value` lines of `INFO` or `CLUSTER INFO`.
pub struct Info(pub(super) String);

impl Info {
    pub fn get<T: std::str::FromStr>(&self, name: &str) -> Option<T> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?.parse().ok()
    }

    pub fn says(&self, name: &str, value: &str) -> bool {
        self.get::<String>(name).is_some_and(|found| found == value)
    }

    pub(super) fn standing(&self) -> Standing {
        Standing {
            is_master: self.says("role", "master"),
            is_linked: self.says("master_link_status", "up"),
        }
    }

    /// Every engine gives a `redis_version`, so that is the last resort.
    fn release(&self) -> Option<Release> {
        let fields = [
            (Engine::Slotwise, "slotwise_version"),
            (Engine::Valkey, "valkey_version"),
            (Engine::Redis, "redis_version"),
        ];
        fields
            .into_iter()
            .find_map(|(engine, field)| Release::new(engine, &self.get::<String>(field)?))
    }
}
