//! The harness's client, over TLS.

use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::process::{Child, Command, Stdio};

use slotwise_e2e::{Client, spawn};

use super::Identity;

/// One connection, which `openssl s_client` carries and never makes again. The server has to show
/// a trusted certificate for `localhost`.
pub struct Tunnel {
    pub client: Client,
    carrier: Child,
}

impl Tunnel {
    pub fn open(port: u16, identity: &Identity) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let client = Client::connect(listener.local_addr().unwrap().port());
        let end = OwnedFd::from(listener.accept().unwrap().0);
        let files = identity.flags(["-cert", "-key", "-CAfile"]);
        let checks = "-verify_return_error -verify_hostname localhost";
        let args =
            format!("s_client -quiet -nocommands -connect 127.0.0.1:{port} {files} {checks}");
        let mut command = Command::new("openssl");
        command.args(args.split(' ')).stdin(end.try_clone().unwrap()).stdout(end);
        Self { client, carrier: spawn(command.stderr(Stdio::null())) }
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        // Both fail only if it has gone with its connection.
        let _ = self.carrier.kill();
        let _ = self.carrier.wait();
    }
}
