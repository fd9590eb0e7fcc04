//! The servers that a cluster can run, and which of them can read what another wrote.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Engine {
    #[default]
    Slotwise,
    Redis,
    Valkey,
}

impl Engine {
    pub fn program(self) -> &'static str {
        match self {
            Self::Slotwise => "slotwise-node",
            Self::Redis => "redis-server",
            Self::Valkey => "valkey-server",
        }
    }
}

/// An engine at a major and minor version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Release {
    pub engine: Engine,
    version: (u16, u16),
}

/// Stands for a number that a tag leaves open: `redis:7` is the last 7.x.
const LATEST: u16 = u16::MAX;
/// The last RDB version that all engines agree on. After it each has types of its own.
const LAST_SHARED_FORMAT: u8 = 11;

impl Release {
    /// Parses text that starts with the version, such as `7.0.15` or `8-alpine`.
    pub fn new(engine: Engine, text: &str) -> Option<Self> {
        let mut numbers = text.split('-').next()?.split('.').map(str::parse);
        let (major, minor) = (numbers.next()?.ok()?, numbers.next().unwrap_or(Ok(LATEST)).ok()?);
        Some(Self { engine, version: (major, minor) })
    }

    /// Returns `None` if the image's tag does not show the version.
    pub fn of_image(engine: Engine, image: &str) -> Option<Self> {
        if engine == Engine::Slotwise {
            return Some(Self::default());
        }
        let name = image.split('@').next()?.rsplit('/').next()?;
        // A lower number is the version of a custom image, since Redis has had clusters only since
        // 3.0.
        Self::new(engine, name.split_once(':')?.1).filter(|release| release.version.0 >= 3)
    }

    /// Why it could neither load the files of `writer` nor sync from it, if that is so.
    pub fn cannot_read(self, writer: Self) -> Option<String> {
        let reads = match self.engine {
            Engine::Slotwise => LAST_SHARED_FORMAT,
            _ => self.format().unwrap_or(LAST_SHARED_FORMAT),
        };
        let is_successor = self.engine == writer.engine
            && self.format().is_none()
            && self.version.0 >= writer.version.0;
        match writer.format() {
            Some(written) if written > reads => Some(format!(
                "{writer} writes RDB version {written}, and {self} reads up to {reads}"
            )),
            None if !is_successor => {
                Some(format!("{writer} writes types that {self} does not have"))
            }
            _ => None,
        }
    }

    /// The RDB version that it writes, or `None` if only its own successors are sure to read that.
    fn format(self) -> Option<u8> {
        match (self.engine, self.version) {
            (Engine::Slotwise, _) | (Engine::Redis, (7, ..2)) => Some(10),
            (Engine::Redis, (..7, _)) => Some(9),
            (Engine::Redis, (7, ..4)) | (Engine::Valkey, (..9, _)) => Some(LAST_SHARED_FORMAT),
            _ => None,
        }
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.engine, self.version) {
            (Engine::Slotwise, _) => f.write_str("Slotwise"),
            (engine, (major, LATEST)) => write!(f, "{engine:?} {major}"),
            (engine, (major, minor)) => write!(f, "{engine:?} {major}.{minor}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn release(image: &str) -> Option<Release> {
        let engine = [Engine::Redis, Engine::Valkey]
            .into_iter()
            .find(|engine| image.contains(&format!("{engine:?}").to_lowercase()));
        Release::of_image(engine.unwrap_or_default(), image)
    }

    #[test]
    fn a_tag_tells_the_version_only_if_it_starts_with_one() {
        let name = |image| release(image).map(|release| release.to_string());
        assert_eq!(name("localhost:5000/redis:7.2.4-alpine@sha256:00").unwrap(), "Redis 7.2");
        assert_eq!(name("valkey/valkey:8-alpine").unwrap(), "Valkey 8");
        for image in ["redis", "redis:latest", "localhost:5000/redis", "redis:1.4.0"] {
            assert_eq!(name(image), None, "{image}");
        }
    }

    #[test]
    fn data_goes_forward_and_between_engines_that_share_its_format() {
        for (from, to, survives) in [
            ("redis:7.0", "node", true),
            ("redis:7.2", "node", true),
            ("valkey:8", "node", true),
            ("node", "redis:7.0", true),
            ("node", "valkey:9", true),
            ("redis:7.2", "valkey:7.2", true),
            ("redis:7.4", "redis:8", true),
            ("node", "redis:6.2", false),
            ("redis:7.2", "redis:7.0", false),
            ("valkey:8", "redis:7.0", false),
            ("redis:7", "node", false),
            ("redis:7.4", "redis:7.2", false),
            ("redis:8", "valkey:9", false),
            ("valkey:9", "valkey:8", false),
        ] {
            let obstacle = release(to).unwrap().cannot_read(release(from).unwrap());
            assert_eq!(obstacle.is_none(), survives, "{from} to {to}: {obstacle:?}");
        }
    }
}
