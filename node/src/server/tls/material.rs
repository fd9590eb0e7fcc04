//! Certificates and keys, as they are on disk.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::options::{Options, Place};
use super::{Result, TlsError};

const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(PartialEq)]
pub struct Material {
    pub server: Identity,
    pub client: Option<Identity>,
    pub authorities: Vec<PemFile>,
}

#[derive(PartialEq)]
pub struct Identity {
    pub chain: PemFile,
    pub key: PemFile,
}

#[derive(PartialEq)]
pub struct PemFile {
    pub place: Place,
    text: Vec<u8>,
}

impl Material {
    pub fn read(options: &Options) -> Result<Material> {
        let identity = |[chain, key]: &[Place; 2]| -> Result<Identity> {
            Ok(Identity { chain: PemFile::read(chain)?, key: PemFile::read(key)? })
        };
        let listed = options.ca_dir.as_ref().map(hashed_files).transpose()?.unwrap_or_default();
        let authorities = options.ca_file.iter().chain(&listed).map(PemFile::read);
        Ok(Material {
            server: identity(&options.server)?,
            client: options.client.as_ref().map(identity).transpose()?,
            authorities: authorities.collect::<Result<_>>()?,
        })
    }
}

impl Place {
    /// `problem` goes on from the path, and never quotes the file, which may be anyone's secret.
    pub fn refusal(&self, problem: impl Display) -> TlsError {
        TlsError::new(self.directive, format!("{:?} {problem}", self.path))
    }

    fn unreadable(&self, error: io::Error) -> TlsError {
        self.refusal(format!("cannot be read: {error}"))
    }
}

impl PemFile {
    fn read(place: &Place) -> Result<PemFile> {
        let metadata = fs::metadata(&place.path).map_err(|error| place.unreadable(error))?;
        // Opening a pipe would wait for a writer.
        if !metadata.is_file() || metadata.len() > MAX_FILE_BYTES {
            return Err(place.refusal("is not a regular file of at most 16 MiB"));
        }
        let mut text = Vec::new();
        File::open(&place.path)
            .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut text))
            .map_err(|error| place.unreadable(error))?;
        Ok(PemFile { place: place.clone(), text })
    }

    /// At least one.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        match CertificateDer::pem_slice_iter(&self.text).collect::<std::result::Result<Vec<_>, _>>()
        {
            Ok(found) if found.is_empty() => Err(self.place.refusal("has no PEM certificate")),
            Ok(found) => Ok(found),
            Err(_) => Err(self.place.refusal("is cut short or damaged")),
        }
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>> {
        PrivateKeyDer::from_pem_slice(&self.text).map_err(|_| {
            self.place.refusal(match memchr::memmem::find(&self.text, b"ENCRYPTED") {
                Some(_) => "is encrypted, which is not supported: decrypt it with `openssl pkey`",
                None => "has no whole PEM private key",
            })
        })
    }
}

/// As for OpenSSL, only files with names like `5ad8a5d6.0` count, so that whatever else lies in the
/// directory is not trusted.
fn hashed_files(dir: &Place) -> Result<Vec<Place>> {
    let is_hashed = |name: &str| {
        name.split_once('.').is_some_and(|(hash, number)| {
            hash.len() == 8
                && hash.bytes().all(|byte| byte.is_ascii_hexdigit())
                && number.parse::<u32>().is_ok()
        })
    };
    let entries = fs::read_dir(&dir.path).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let mut entries = entries.map_err(|error| dir.unreadable(error))?;
    entries.retain(|entry| entry.file_name().to_str().is_some_and(is_hashed));
    entries.sort_by_key(fs::DirEntry::file_name);
    if entries.is_empty() {
        return Err(dir.refusal("has no certificate under a hashed name: run `openssl rehash`"));
    }
    Ok(entries.iter().map(|entry| Place { directive: dir.directive, path: entry.path() }).collect())
}
