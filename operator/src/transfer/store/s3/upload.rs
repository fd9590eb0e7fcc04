//! Writing an object whose size is not known in advance, with one part of it in memory.

use hyper::Method;
use hyper::header::ETAG;

use super::{Bucket, Call, Draft, Outcome, lacks, xml};

const MIN_PART_BYTES: u64 = 8 << 20;
/// Half of S3's limit, since the size of a file is only guessed.
const PLANNED_PARTS: u64 = 5000;
const MAX_PART_BYTES: u64 = 1 << 30;

pub struct Multipart<'a> {
    bucket: &'a Bucket,
    path: String,
    id: String,
    part: Vec<u8>,
    /// Some stores want all parts but the last to have the very same size.
    part_bytes: usize,
    /// The tag of each part that has been sent.
    tags: Vec<String>,
    is_complete: bool,
}

impl<'a> Multipart<'a> {
    pub(super) fn begin(bucket: &'a Bucket, path: &str, expected_bytes: u64) -> Outcome<Self> {
        let call = Call { query: &[("uploads", "")], ..Call::new(Method::POST, path) };
        let id = xml::text(&bucket.ask(&call)?.text, "UploadId");
        let part_bytes = (expected_bytes / PLANNED_PARTS).clamp(MIN_PART_BYTES, MAX_PART_BYTES);
        Ok(Self {
            bucket,
            path: path.to_owned(),
            id: id.ok_or_else(|| lacks("an upload's ID"))?,
            part: Vec::new(),
            part_bytes: part_bytes as usize,
            tags: Vec::new(),
            is_complete: false,
        })
    }

    fn send_part(&mut self) -> Outcome {
        let (number, body) = ((self.tags.len() + 1).to_string(), std::mem::take(&mut self.part));
        let query = &[("partNumber", &*number), ("uploadId", &*self.id)];
        let call = Call { query, body: body.into(), ..Call::new(Method::PUT, &self.path) };
        let answer = self.bucket.ask(&call)?;
        self.tags.push(xml::escape(answer.header(ETAG).ok_or_else(|| lacks("a part's tag"))?));
        Ok(())
    }

    /// Makes the object of the parts that `body` lists, or discards them.
    fn end(&self, method: Method, body: String) -> Outcome<String> {
        let query = &[("uploadId", &*self.id)];
        let call = Call { query, body: body.into(), ..Call::new(method, &self.path) };
        self.bucket.ask(&call).map(|answer| answer.text)
    }
}

impl Draft for Multipart<'_> {
    fn write(&mut self, mut bytes: &[u8]) -> Outcome {
        while !bytes.is_empty() {
            if self.part.len() == self.part_bytes {
                self.send_part()?;
            }
            let room = self.part_bytes - self.part.len();
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            self.part.reserve_exact(room);
            self.part.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    fn complete(&mut self) -> Outcome {
        self.send_part()?;
        let part = |(tag, number)| {
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{tag}</ETag></Part>")
        };
        let parts: String = self.tags.iter().zip(1_u32..).map(part).collect();
        let list = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        self.is_complete = self.end(Method::POST, list)?.contains("CompleteMultipartUploadResult");
        if self.is_complete { Ok(()) } else { Err(lacks("word that the upload is whole")) }
    }
}

impl Drop for Multipart<'_> {
    fn drop(&mut self) {
        if !self.is_complete {
            // The failure that led here is the one to report.
            _ = self.end(Method::DELETE, String::new());
        }
    }
}
