//! How an S3 client is set up.

use std::env;

use hyper::http::uri::Authority;

use super::http::{Bucket, Endpoint};
use super::signature::Signer;
use crate::transfer::credentials::Secret;
use crate::transfer::{Error, Result};

#[derive(clap::Args)]
#[group(skip)]
pub struct S3Options {
    /// The URL of an S3-compatible server [default: $AWS_ENDPOINT_URL, or else Amazon's]
    #[arg(long, value_name = "URL")]
    s3_endpoint: Option<String>,
    /// The bucket's region [default: $AWS_REGION]
    #[arg(long, value_name = "REGION")]
    s3_region: Option<String>,
}

impl S3Options {
    pub fn bucket(&self, bucket: &str) -> Result<Bucket> {
        let usage = |rule: &str| Error::Usage(rule.to_owned());
        let is_name = |name: &str| {
            !name.is_empty()
                && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"._-".contains(&c))
        };
        let given = |flag: &Option<String>, name| {
            flag.clone().or_else(|| env::var(name).ok()).filter(|value| !value.is_empty())
        };
        let endpoint = given(&self.s3_endpoint, "AWS_ENDPOINT_URL");
        let region = given(&self.s3_region, "AWS_REGION");
        let region = region.or(endpoint.as_ref().map(|_| "us-east-1".into()));
        let region = region.ok_or_else(|| usage("S3 needs --s3-endpoint or --s3-region"))?;
        if !is_name(bucket) || !is_name(&region) {
            return Err(usage("the name of a bucket or a region has letters, digits and ._- only"));
        }
        let (Some(key_id), Some(key)) =
            (credential("AWS_ACCESS_KEY_ID")?, credential("AWS_SECRET_ACCESS_KEY")?)
        else {
            return Err(usage("S3 needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"));
        };
        let url = endpoint.unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        // It is not quoted, as a URL may hold a password.
        let endpoint = parse_endpoint(&url)
            .ok_or_else(|| usage("an S3 endpoint is http://HOST[:PORT] or https://HOST[:PORT]"))?;
        let signer = Signer { region, key_id, key, token: credential("AWS_SESSION_TOKEN")? };
        Bucket::new(endpoint, bucket, signer)
            .map_err(|error| Error::Unavailable(format!("cannot set up an S3 client: {error}")))
    }
}

/// It has to be able to stand in a header.
fn credential(name: &str) -> Result<Option<Secret>> {
    match Secret::find(name)? {
        Some(key) if !key.reveal().bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err(Error::Usage(format!("{name} has a space or a character that is not ASCII")))
        }
        key => Ok(key),
    }
}

fn parse_endpoint(url: &str) -> Option<Endpoint> {
    let (scheme @ ("http" | "https"), host) = url.split_once("://")? else { return None };
    let host: Authority = host.trim_end_matches('/').parse().ok()?;
    // Written anew, it differs if it has a user or a port that is none.
    let port = host.port_u16().map(|port| format!(":{port}")).unwrap_or_default();
    let is_plain = !host.host().is_empty() && host.as_str() == format!("{}{port}", host.host());
    is_plain.then(|| Endpoint { is_secure: scheme == "https", host: host.to_string() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_is_a_host_and_a_port_and_nothing_else() {
        assert_eq!(parse_endpoint("https://[::1]:9000/").unwrap().host, "[::1]:9000");
        for bad in
            ["s3:9000", "ftp://s3", "http://", "http://me:pw@s3", "http://s3/a", "http://s3:x"]
        {
            assert!(parse_endpoint(bad).is_none(), "{bad}");
        }
    }
}
