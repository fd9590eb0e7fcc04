//! Sends commands over one connection and waits a limited time for their replies.

use std::future::poll_fn;
use std::io;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::timeout;

use super::dial::Stream;
use super::resp::{Cmd, Reply};
use super::wire::Wire;

/// It never reconnects. A call that times out or is dropped leaves the connection usable, because
/// the next call skips the replies that are still due.
pub(crate) struct Requester(Mutex<Pipeline>);

struct Pipeline {
    wire: Wire,
    /// How many commands have been queued whose replies have not been read.
    in_flight: usize,
}

impl Requester {
    pub(crate) fn new(stream: Stream) -> Self {
        Self(Mutex::new(Pipeline { wire: Wire::new(stream), in_flight: 0 }))
    }

    /// Returns one reply for each command, error replies included. `limit` is for all of them.
    pub(crate) async fn call(&self, commands: &[Cmd], limit: Duration) -> io::Result<Vec<Reply>> {
        timeout(limit, async { self.0.lock().await.call(commands).await }).await?
    }
}

impl Pipeline {
    async fn call(&mut self, commands: &[Cmd]) -> io::Result<Vec<Reply>> {
        commands.iter().for_each(|command| command.encode(&mut self.wire.output));
        self.in_flight += commands.len();
        let mut replies = Vec::with_capacity(commands.len());
        while self.in_flight > 0 {
            let bytes = poll_fn(|cx| self.wire.poll_reply(cx, usize::MAX)).await?;
            self.in_flight -= 1;
            if self.in_flight < commands.len() {
                let (reply, _) = Reply::parse(&bytes).map_err(|_| {
                    io::Error::new(io::ErrorKind::InvalidData, "the reply is not RESP2")
                })?;
                replies.push(reply);
            }
        }
        Ok(replies)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

    use super::*;
    use crate::client::resp::cmd;

    const LONG: Duration = Duration::from_secs(60);
    const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

    fn connect() -> (Requester, DuplexStream) {
        let (client, server) = duplex(64);
        (Requester::new(Box::new(client)), server)
    }

    fn pings(count: usize) -> Vec<Cmd> {
        (0..count).map(|_| cmd(["PING"])).collect()
    }

    #[tokio::test]
    async fn a_reply_that_comes_too_late_is_not_taken_for_the_next() {
        let (requester, mut server) = connect();
        server.write_all(b":1\r\n$4\r\nla").await.unwrap();
        let error = requester.call(&pings(2), Duration::from_millis(10)).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
        server.write_all(b"te\r\n:3\r\n").await.unwrap();
        assert_eq!(requester.call(&pings(1), LONG).await.unwrap(), [Reply::Integer(3)]);
    }

    #[tokio::test]
    async fn a_pipeline_longer_than_both_buffers_does_not_deadlock() {
        let ((requester, mut server), commands) = (connect(), pings(1000));
        let serve = async {
            for _ in &commands {
                let mut request = [0; PING.len()];
                server.read_exact(&mut request).await.unwrap();
                assert_eq!(request, PING);
                server.write_all(b"-ERR no\r\n").await.unwrap();
            }
        };
        let (replies, ()) = tokio::join!(requester.call(&commands, LONG), serve);
        assert_eq!(replies.unwrap().len(), commands.len());
    }

    #[tokio::test]
    async fn every_call_fails_once_the_server_has_closed() {
        let (requester, server) = connect();
        drop(server);
        for _ in 0..2 {
            let error = requester.call(&pings(1), LONG).await.unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::BrokenPipe);
        }
    }
}
