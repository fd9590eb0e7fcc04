//! Amazon's Signature Version 4.

use jiff::Timestamp;
use ring::digest::{SHA256, digest};
use ring::hmac;

use crate::transfer::credentials::Secret;
use crate::transfer::manifest::hexadecimal;

pub struct Signer {
    pub region: String,
    pub key_id: Secret,
    pub key: Secret,
    pub token: Option<Secret>,
}

/// What a signature covers, as it is sent.
pub struct Signed<'a> {
    pub method: &'a str,
    pub host: &'a str,
    pub path: &'a str,
    pub query: &'a str,
    pub body: &'a [u8],
}

impl Signer {
    /// The headers that a request needs in order to be let in.
    pub fn headers(&self, request: &Signed, now: Timestamp) -> Vec<(&'static str, String)> {
        let (time, body) = (now.strftime("%Y%m%dT%H%M%SZ").to_string(), sha256(request.body));
        // In the order of their names.
        let mut headers = vec![
            ("host", request.host.to_owned()),
            ("x-amz-content-sha256", body.clone()),
            ("x-amz-date", time.clone()),
        ];
        headers.extend(self.token.iter().map(|it| ("x-amz-security-token", it.reveal().into())));
        let names = headers.iter().map(|&(name, _)| name).collect::<Vec<_>>().join(";");
        let lines: String = headers.iter().map(|(name, it)| format!("{name}:{it}\n")).collect();
        let canonical = [request.method, request.path, request.query, &lines, &names, &body];

        let scope = format!("{}/{}/s3/aws4_request", now.strftime("%Y%m%d"), self.region);
        let summary = sha256(canonical.join("\n").as_bytes());
        let statement = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{summary}");
        let secret = format!("AWS4{}", self.key.reveal()).into_bytes();
        let signature = scope.split('/').chain([&*statement]).fold(secret, |key, text| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes()).as_ref().to_vec()
        });
        let (id, signature) = (self.key_id.reveal(), hexadecimal(&signature));
        let terms =
            format!("Credential={id}/{scope}, SignedHeaders={names}, Signature={signature}");
        headers.push(("authorization", format!("AWS4-HMAC-SHA256 {terms}")));
        headers
    }
}

/// A path in the one spelling that both sides sign.
pub fn encode_path(path: &str) -> String {
    path.split('/').map(encode).collect::<Vec<_>>().join("/")
}

/// The same for a query, in which each name comes once.
pub fn encode_query(pairs: &[(&str, &str)]) -> String {
    let mut pairs = pairs.to_vec();
    pairs.sort_unstable();
    let pairs = pairs.iter().map(|(name, value)| format!("{name}={}", encode(value)));
    pairs.collect::<Vec<_>>().join("&")
}

fn encode(text: &str) -> String {
    let spell = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(spell).collect()
}

fn sha256(bytes: &[u8]) -> String {
    hexadecimal(digest(&SHA256, bytes).as_ref())
}
