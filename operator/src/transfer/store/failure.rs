//! Classifies a store's failures, and removes from their messages what must not be shown.

use std::error::Error as Cause;
use std::io::{self, ErrorKind};
use std::iter;

use crate::client::error::printable;
use crate::transfer::Error;

pub fn of(verb: &str, place: &str, error: &(dyn Cause + 'static)) -> Error {
    let root = iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error);
    let (why, is_lasting) = explain(root);
    let message = format!("cannot {verb} {place}: {}", printable(why.as_bytes()));
    if is_lasting { Error::Refused(message) } else { Error::Unavailable(message) }
}

fn explain(root: &(dyn Cause + 'static)) -> (String, bool) {
    use ErrorKind::{NotADirectory, PermissionDenied, ReadOnlyFilesystem, StorageFull};
    let text = root.to_string();
    // object_store gives the status of an answer only as text. The body is not shown, since S3
    // repeats a request whose signature is wrong, with the session token.
    if let Some((_, answer)) = text.split_once("status code: ") {
        let status = answer.split(':').next().unwrap_or_default();
        let code = answer.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next());
        let passes =
            ["408", "429", "500", "502", "503", "504"].iter().any(|it| status.starts_with(it))
                || code == Some("RequestTimeout");
        let code = code.map(|code| format!(": {code}")).unwrap_or_default();
        return (format!("the server answered {status}{code}"), !passes);
    }
    let is_lasting = root.downcast_ref().is_some_and(|error: &io::Error| {
        matches!(error.kind(), NotADirectory | PermissionDenied | ReadOnlyFilesystem | StorageFull)
    });
    let is_misdirected = text.contains("invalid peer certificate") || text.contains("redirect");
    (text, is_lasting || is_misdirected)
}
