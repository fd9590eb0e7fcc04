//! What makes a folder of RDB files a backup. docs/backups.md has the format.

use jiff::Timestamp;
use ring::digest::{Context, SHA256};
use ring::rand::SystemRandom;
use serde::{Deserialize, Serialize};

use super::store::Place;
use super::{Error, Result};
use crate::model::topology::{Slot, SlotSet};

pub const FILE: &str = "manifest.json";
pub const VERSION: u64 = 1;
const MAX_BYTES: u64 = 16 << 20;
/// A backup's name, in which `9` stands for a digit and `f` for a hexadecimal one.
const NAME_PATTERN: &[u8] = b"99999999-999999-999-ffff";

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct BackupManifest {
    pub version: u64,
    pub name: String,
    pub started_at: String,
    pub finished_at: String,
    pub shards: Vec<ShardFile>,
}

#[derive(Debug, Deserialize, Serialize)]
pub struct ShardFile {
    pub file: String,
    #[serde(with = "as_text")]
    pub slots: SlotSet,
    pub bytes: u64,
    pub sha256: String,
    /// `None` if the file has a record that cannot be skipped.
    pub keys: Option<u64>,
    /// Where the snapshot was taken.
    pub node: String,
    pub role: String,
}

impl BackupManifest {
    /// Returns `None` if the backup has no manifest, and so is unfinished.
    pub fn load(backup: &Place) -> Result<Option<Self>> {
        let file = backup.join(FILE);
        let Some(size) = file.size()? else { return Ok(None) };
        if size > MAX_BYTES {
            return Err(Error::Damaged(format!("{file} is too large to be a manifest")));
        }
        Self::parse(&file.read_whole()?).map(Some).map_err(|error| error.within(&file.to_string()))
    }

    pub fn save(&self, backup: &Place) -> Result {
        let text = serde_json::to_string_pretty(self).expect("a manifest is plain data") + "\n";
        backup.join(FILE).write(text.into_bytes())
    }

    /// Fails unless every file is there and has its size. Nothing is read.
    pub fn check_files(&self, backup: &Place) -> Result {
        self.shards.iter().try_for_each(|shard| {
            let (file, wanted) = (backup.join(&shard.file), shard.bytes);
            match file.size()? {
                Some(size) if size == wanted => Ok(()),
                Some(size) => Err(Error::Damaged(format!(
                    "{file} is damaged: it has {size} bytes, and the manifest says {wanted}"
                ))),
                None => Err(Error::Damaged(format!("{file} is missing"))),
            }
        })
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u64,
        }
        let unreadable = |error: serde_json::Error| Error::Damaged(error.to_string());
        let Versioned { version } = serde_json::from_slice(bytes).map_err(unreadable)?;
        if version != VERSION {
            let why = format!("it has version {version}, and this program reads {VERSION}");
            return Err(Error::Unsupported(why));
        }
        let manifest: Self = serde_json::from_slice(bytes).map_err(unreadable)?;
        let slots = || manifest.shards.iter().map(|shard| &shard.slots);
        let is_plain = |name: &str| !name.starts_with('.') && !name.contains('/');
        if !slots().collect::<SlotSet>().is_full()
            || slots().map(SlotSet::len).sum::<usize>() != Slot::COUNT
        {
            return Err(Error::Damaged("it does not have every slot exactly once".into()));
        }
        if !manifest.shards.iter().all(|shard| is_plain(&shard.file)) {
            return Err(Error::Damaged("it names a file outside its folder".into()));
        }
        Ok(manifest)
    }
}

/// Names sort by time, and two backups that start together still differ.
pub fn new_name(now: Timestamp) -> String {
    let random = ring::rand::generate::<[u8; 4]>(&SystemRandom::new());
    let random = random.expect("the system has random numbers").expose();
    let time = now.strftime("%Y%m%d-%H%M%S");
    format!("{time}-{:03}-{}", now.subsec_millisecond(), hexadecimal(&random[..2]))
}

/// Only a folder with such a name is ever picked or deleted.
pub fn is_name(name: &str) -> bool {
    name.len() == NAME_PATTERN.len()
        && name.bytes().zip(NAME_PATTERN).all(|(byte, &pattern)| match pattern {
            b'9' => byte.is_ascii_digit(),
            b'f' => byte.is_ascii_hexdigit(),
            _ => byte == pattern,
        })
}

pub struct Sha256(Context);

impl Sha256 {
    pub fn new() -> Self {
        Self(Context::new(&SHA256))
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> String {
        hexadecimal(self.0.finish().as_ref())
    }
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

mod as_text {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use super::SlotSet;

    pub fn serialize<S: Serializer>(slots: &SlotSet, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(slots)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<SlotSet, D::Error> {
        String::deserialize(input)?.parse().map_err(|()| D::Error::custom("bad slot ranges"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the first release of the format wrote it.
    const SAMPLE: &str = r#"{"version": 1, "name": "20260101-030000-000-1a2b",
        "startedAt": "2026-01-01T03:00:00Z", "finishedAt": "2026-01-01T03:00:06Z", "shards": [
        {"file": "shard-0.rdb", "slots": "0-99 200-16383", "bytes": 9, "sha256": "00", "keys": 1,
         "node": "127.0.0.1:7001", "role": "replica"},
        {"file": "shard-1.rdb", "slots": "100-199", "bytes": 9, "sha256": "00", "keys": null,
         "node": "127.0.0.1:7002", "role": "master"}]}"#;

    #[test]
    fn a_manifest_is_refused_unless_it_accounts_for_every_slot_in_its_own_folder() {
        assert_eq!(BackupManifest::parse(SAMPLE.as_bytes()).unwrap().shards[1].slots.len(), 100);
        for (from, to, expected) in [
            ("100-199", "101-199", "every slot"),
            ("100-199", "99-199", "every slot"),
            ("100-199", "100-99999", "bad slot ranges"),
            ("shard-1.rdb", "../other.rdb", "outside its folder"),
            (r#"1, "name""#, r#"2, "title""#, "version 2"),
        ] {
            let error = BackupManifest::parse(SAMPLE.replace(from, to).as_bytes()).unwrap_err();
            assert!(error.to_string().contains(expected), "{to}: {error}");
        }
    }

    #[test]
    fn only_a_name_of_ours_is_recognised() {
        let name = new_name(Timestamp::from_millisecond(1_767_236_400_007).unwrap());
        assert!(name.starts_with("20260101-030000-007-") && is_name(&name), "{name}");
        assert!(!is_name("20260101-030000-007-keep") && !is_name("photos"));
    }
}
