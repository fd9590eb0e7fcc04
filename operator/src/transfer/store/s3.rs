//! How an S3 client is set up.

use std::env;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::{HttpClient, HttpConnector};
use object_store::{ClientOptions, RetryConfig};
use reqwest::Url;
use reqwest::redirect::Policy;

use super::failure;
use crate::client::credentials::Secret;
use crate::client::tls::load::provider;
use crate::transfer::{Error, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// The timeout for a request to be sent and answered, and then for each piece of the response.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(180);
const RETRIES: usize = 5;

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
    pub fn bucket(&self, bucket: &str) -> Result<AmazonS3> {
        let usage = |rule: &str| Error::Usage(rule.to_owned());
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
        // The error does not quote the URL, as it may hold a password.
        let endpoint = parse_endpoint(&url)
            .ok_or_else(|| usage("an S3 endpoint is http://HOST[:PORT] or https://HOST[:PORT]"))?;
        let client = Connector::new(&endpoint).map_err(|error| {
            Error::Usage(failure::of("set up", "an S3 client", &error).to_string())
        })?;
        // A download that breaks off is resumed, however long it has been going.
        let retry = RetryConfig {
            max_retries: RETRIES,
            retry_timeout: Duration::MAX,
            ..Default::default()
        };
        // With explicit keys, the client never asks the instance metadata service for any.
        let mut builder = AmazonS3Builder::new()
            .with_access_key_id(key_id.reveal())
            .with_secret_access_key(key.reveal())
            .with_endpoint(endpoint)
            .with_region(region)
            .with_bucket_name(bucket)
            .with_http_connector(client)
            .with_retry(retry)
            .with_disable_bulk_delete(true);
        if let Some(token) = credential("AWS_SESSION_TOKEN")? {
            builder = builder.with_token(token.reveal());
        }
        builder.build().map_err(|error| failure::of("set up", "an S3 client", &error))
    }
}

/// Unlike object_store's connector, this one talks only to the endpoint: no proxy and no redirect.
#[derive(Debug)]
struct Connector(reqwest::Client);

impl Connector {
    fn new(endpoint: &Url) -> reqwest::Result<Self> {
        // This fails only if a provider is already installed.
        let _ = provider().as_ref().clone().install_default();
        let mut builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(Policy::none())
            .http1_only()
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(REQUEST_TIMEOUT)
            // Nothing runs between requests that would notice when an idle connection closes.
            .pool_max_idle_per_host(0);
        if endpoint.scheme() == "http" {
            // Otherwise reqwest requires the system's CA certificates, which an image may lack.
            builder = builder.tls_certs_only([]);
        }
        builder.build().map(Self)
    }
}

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

/// Reads a credential, which must be valid in an HTTP header.
fn credential(name: &str) -> Result<Option<Secret>> {
    match Secret::find(name)? {
        Some(key) if !key.reveal().bytes().all(|byte| byte.is_ascii_graphic()) => {
            Err(Error::Usage(format!("{name} has a space or a character that is not ASCII")))
        }
        key => Ok(key),
    }
}

fn parse_endpoint(url: &str) -> Option<Url> {
    let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    let is_plain = url.as_str() == url.origin().ascii_serialization() + "/";
    (is_plain && url.domain().is_none_or(is_name)).then_some(url)
}

fn is_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_is_a_host_and_a_port_and_nothing_else() {
        assert_eq!(parse_endpoint("https://[::1]:9000/").unwrap().authority(), "[::1]:9000");
        for bad in
            ["s3:9000", "ftp://s3", "http://", "http://me:pw@s3", "http://s3/a", "http://s3:x"]
        {
            assert!(parse_endpoint(bad).is_none(), "{bad}");
        }
    }
}
