//! An S3 bucket as a store.
//!
//! It takes nine kinds of request, made with the HTTP client that kube brings along. Keys come from
//! the user alone and no redirect is followed, so nothing is ever sent but to the one endpoint.

mod http;
mod options;
mod signature;
mod upload;
mod xml;

use std::iter;

use hyper::Method;
use hyper::header::CONTENT_LENGTH;

pub use http::Bucket;
use http::Call;
pub use options::S3Options;
use upload::Multipart;

use super::{Draft, Failure, Outcome, Pieces, Store};

impl Store for Bucket {
    fn size(&self, path: &str) -> Outcome<Option<u64>> {
        let call = Call { may_be_absent: true, ..Call::new(Method::HEAD, path) };
        let answer = self.ask(&call)?;
        if answer.is_absent {
            return Ok(None);
        }
        let size = answer.header(CONTENT_LENGTH).and_then(|size| size.parse().ok());
        size.map(Some).ok_or_else(|| lacks("a size"))
    }

    fn read(&self, path: &str) -> Outcome<Pieces<'_>> {
        let mut body = self.open(&Call::new(Method::GET, path))?;
        Ok(Box::new(iter::from_fn(move || self.next_piece(&mut body).transpose())))
    }

    fn write(&self, path: &str, bytes: Vec<u8>) -> Outcome {
        self.ask(&Call { body: bytes.into(), ..Call::new(Method::PUT, path) }).map(drop)
    }

    fn draft(&self, path: &str, expected_bytes: u64) -> Outcome<Box<dyn Draft + '_>> {
        Ok(Box::new(Multipart::begin(self, path, expected_bytes)?))
    }

    fn folders(&self, path: &str) -> Outcome<Vec<String>> {
        self.list(path, ["CommonPrefixes", "Prefix"])
    }

    fn delete_file(&self, path: &str) -> Outcome {
        self.ask(&Call { may_be_absent: true, ..Call::new(Method::DELETE, path) }).map(drop)
    }

    fn delete_folder(&self, path: &str) -> Outcome {
        let files = self.list(path, ["Contents", "Key"])?;
        files.iter().try_for_each(|name| self.delete_file(&format!("{path}/{name}")))
    }
}

impl Bucket {
    /// The names in a folder of one kind of entry, given its element and that of its key.
    fn list(&self, path: &str, [entry, key]: [&str; 2]) -> Outcome<Vec<String>> {
        let prefix = format!("{path}/");
        let prefix = prefix.trim_start_matches('/');
        let (mut names, mut token) = (Vec::new(), None::<String>);
        loop {
            let mut query = vec![("list-type", "2"), ("delimiter", "/"), ("prefix", prefix)];
            query.extend(token.as_deref().map(|token| ("continuation-token", token)));
            let page = self.ask(&Call { query: &query, ..Call::new(Method::GET, "") })?.text;
            if !page.contains("ListBucketResult") {
                return Err(lacks("a listing"));
            }
            let keys = xml::elements(&page, entry).filter_map(|entry| xml::text(entry, key));
            let name = |key: String| Some(key.strip_prefix(prefix)?.trim_end_matches('/').into());
            names.extend(keys.filter_map(name).filter(|name: &String| !name.is_empty()));
            if xml::text(&page, "IsTruncated").as_deref() != Some("true") {
                return Ok(names);
            }
            let next = xml::text(&page, "NextContinuationToken");
            let next = next.filter(|next| Some(next) != token.as_ref());
            token = Some(next.ok_or_else(|| lacks("the way to the next page"))?);
        }
    }
}

fn lacks(what: &str) -> Failure {
    Failure::Refused(format!("the server does not answer as S3 does: it has not given {what}"))
}
