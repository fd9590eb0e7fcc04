//! Certificates, made by the openssl program.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use slotwise_e2e::{Port, run};
use tempfile::TempDir;

const QUICK_KEY: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

pub struct Authority(TempDir);

/// A directory laid out as cert-manager's Secrets are: a certificate, its key, and whom to trust.
pub struct Identity(TempDir);

pub fn openssl(dir: &Path, args: &str) -> String {
    run(Command::new("openssl").current_dir(dir).args(args.split(' '))).success()
}

impl Authority {
    pub fn new() -> Self {
        let (dir, name) = (TempDir::new().unwrap(), fastrand::u64(..));
        let files = "-nodes -keyout ca.key -out ca.crt";
        openssl(dir.path(), &format!("req -x509 -newkey {QUICK_KEY} {files} -subj /CN=ca-{name}"));
        Self(dir)
    }

    /// For the name `localhost` and no address.
    pub fn issue(&self) -> Identity {
        self.issue_with(QUICK_KEY, 1, "serverAuth,clientAuth")
    }

    pub fn issue_with(&self, key: &str, days: i32, usage: &str) -> Identity {
        let identity = Identity(TempDir::new().unwrap());
        let (dir, ca) = (identity.dir(), self.0.path().join("ca").display().to_string());
        let extensions = format!("subjectAltName=DNS:localhost\nextendedKeyUsage={usage}\n");
        fs::write(dir.join("extensions"), extensions).unwrap();
        openssl(dir, &format!("req -newkey {key} -nodes -keyout tls.key -out csr -subj /CN=node"));
        let (signer, serial) = (format!("-CA {ca}.crt -CAkey {ca}.key"), fastrand::u32(1..));
        let terms = format!("-days {days} -set_serial {serial} -extfile extensions");
        openssl(dir, &format!("x509 -req -in csr {signer} {terms} -out tls.crt"));
        identity.trust(&[self]);
        identity
    }
}

impl Identity {
    pub fn dir(&self) -> &Path {
        self.0.path()
    }

    pub fn file(&self, name: &str) -> String {
        self.dir().join(name).display().to_string()
    }

    pub fn trust(&self, authorities: &[&Authority]) {
        let certificate = |it: &&Authority| fs::read(it.0.path().join("ca.crt")).unwrap();
        self.replace("ca.crt", authorities.iter().flat_map(certificate).collect::<Vec<_>>());
    }

    /// Swaps in another's file, under the same name.
    pub fn take(&self, name: &str, other: &Identity) {
        self.replace(name, fs::read(other.file(name)).unwrap());
    }

    pub fn replace(&self, name: &str, contents: impl AsRef<[u8]>) {
        let draft: PathBuf = self.file("draft").into();
        fs::write(&draft, contents).unwrap();
        fs::rename(draft, self.file(name)).unwrap();
    }

    pub fn server_flags(&self, port: &Port, more: &str) -> String {
        let (port, files) =
            (port.number(), ["--tls-cert-file", "--tls-key-file", "--tls-ca-cert-file"]);
        format!("--tls-port {port} {} {more}", self.flags(files))
    }

    pub fn cli_flags(&self) -> String {
        self.flags(["--cert", "--key", "--cacert"])
    }

    /// The three files, each after its flag.
    pub fn flags(&self, [cert, key, ca]: [&str; 3]) -> String {
        let dir = self.dir().display();
        format!("{cert} {dir}/tls.crt {key} {dir}/tls.key {ca} {dir}/ca.crt")
    }
}
