//! The directives whose value has several parts.

use std::fmt::{self, Display};
use std::time::Duration;

use super::syntax::{Host, Integer, Invalid, OneOf, Syntax, parse_bytes};
use crate::number::{parse_f64, parse_i64};

fn words(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

fn joined<T: Display>(parts: impl IntoIterator<Item = T>) -> Vec<u8> {
    parts.into_iter().map(|part| part.to_string()).collect::<Vec<_>>().join(" ").into()
}

fn unsigned(text: &[u8]) -> Option<u64> {
    parse_i64(text)?.try_into().ok()
}

/// One word of `bind`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    host: String,
    /// Written with a leading `-`: the node starts even if the host lacks this address.
    pub optional: bool,
}

impl BindAddress {
    /// An IP address or a name to resolve, with the wildcards spelled as addresses.
    pub fn host(&self) -> &str {
        match self.host.as_str() {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        }
    }
}

impl Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

pub(super) struct Addresses;

impl Syntax<Vec<BindAddress>> for Addresses {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Result<Vec<BindAddress>, Invalid> {
        const MAX_ADDRESSES: usize = 16;
        let words = words(text);
        if words.len() > MAX_ADDRESSES {
            return Err(Invalid::new("Too many bind addresses specified."));
        }
        let address = |word: &[u8]| {
            let optional = word.strip_prefix(b"-");
            let host = Host.parse(optional.unwrap_or(word))?;
            let host = host.ok_or_else(|| Invalid::new("'-' must be followed by an address"))?;
            // CONFIG REWRITE would write a line that the loader refuses as a trailing comment.
            if host.starts_with('#') {
                return Err(Invalid::new("an address cannot start with '#'"));
            }
            Ok(BindAddress { host, optional: optional.is_some() })
        };
        words.into_iter().map(address).collect()
    }

    fn show(&self, value: &Vec<BindAddress>) -> Vec<u8> {
        joined(value)
    }
}

/// Save once `after` has passed since the last save, if there were at least `changes` writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavePoint {
    pub after: Duration,
    pub changes: u64,
}

pub(super) struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Result<Vec<SavePoint>, Invalid> {
        let point = |pair: &[&[u8]]| {
            let after = Duration::from_secs(unsigned(pair[0]).filter(|&seconds| seconds > 0)?);
            Some(SavePoint { after, changes: unsigned(pair.get(1)?)? })
        };
        let points: Option<_> = words(text).chunks(2).map(point).collect();
        points.ok_or_else(|| Invalid::new("Invalid save parameters"))
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        joined(value.iter().flat_map(|point| [point.after.as_secs(), point.changes]))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplicaOf {
    pub host: String,
    pub port: u16,
}

pub(super) struct Master;

impl Syntax<Option<ReplicaOf>> for Master {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Result<Option<ReplicaOf>, Invalid> {
        match words(text)[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => {
                Ok(None)
            }
            [host, port] => {
                let port = Integer(0, 65535)
                    .parse(port)
                    .map_err(|_| Invalid::new("Invalid master port"))?;
                Ok(Host.parse(host)?.map(|host| ReplicaOf { host, port }))
            }
            _ => Err(Invalid::new("wrong number of arguments")),
        }
    }

    fn show(&self, value: &Option<ReplicaOf>) -> Vec<u8> {
        joined(value.iter().map(|master| format!("{} {}", master.host, master.port)))
    }
}

/// A client is closed when its unsent replies reach `hard` bytes, or stay at `soft` bytes or more
/// for `soft_for`. Zero bytes is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_for: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

pub(super) struct Limits;

impl Syntax<OutputLimits> for Limits {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Result<OutputLimits, Invalid> {
        let mut limits = OutputLimits::default();
        self.update(&mut limits, text)?;
        Ok(limits)
    }

    /// Classes that are not named keep their limits.
    fn update(&self, value: &mut OutputLimits, text: &[u8]) -> Result<(), Invalid> {
        let invalid = |what| Invalid::new(format!("{what} in buffer limit configuration."));
        let words = words(text);
        let (classes, []) = words.as_chunks() else {
            return Err(invalid("Wrong number of arguments"));
        };
        let mut limits = *value;
        for [class, hard, soft, seconds] in classes {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err(invalid("Invalid client class specified")),
            };
            let size = |text| usize::try_from(parse_bytes(text)?).ok();
            let (Some(hard), Some(soft), Some(seconds)) =
                (size(hard), size(soft), unsigned(seconds))
            else {
                return Err(invalid("Error in hard, soft or soft_seconds setting"));
            };
            *limit = OutputLimit { hard, soft, soft_for: Duration::from_secs(seconds) };
        }
        *value = limits;
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        let classes =
            [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)];
        joined(classes.map(|(class, limit)| {
            format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_for.as_secs())
        }))
    }
}

/// How much memory all clients together may hold. Zero is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemoryLimit {
    Bytes(usize),
    PercentOfMaxmemory(u8),
}

pub(super) struct ClientMemory;

impl Syntax<ClientMemoryLimit> for ClientMemory {
    fn parse(&self, text: &[u8]) -> Result<ClientMemoryLimit, Invalid> {
        match text.strip_suffix(b"%").and_then(unsigned) {
            Some(percent @ ..=100) => Ok(ClientMemoryLimit::PercentOfMaxmemory(percent as u8)),
            Some(_) => Err(Invalid::new("percentage argument must be less or equal to 100")),
            None => parse_bytes(text)
                .and_then(|bytes| bytes.try_into().ok())
                .map(ClientMemoryLimit::Bytes)
                .ok_or_else(|| Invalid::new("argument must be a memory or percent value")),
        }
    }

    fn show(&self, value: &ClientMemoryLimit) -> Vec<u8> {
        match value {
            ClientMemoryLimit::Bytes(bytes) => bytes.to_string().into(),
            ClientMemoryLimit::PercentOfMaxmemory(percent) => format!("{percent}%").into(),
        }
    }
}

bitflags::bitflags! {
    /// The options of `SHUTDOWN`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }
}

pub(super) struct Shutdown;

impl Syntax<ShutdownFlags> for Shutdown {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Result<ShutdownFlags, Invalid> {
        let mut flags = ShutdownFlags::empty();
        for word in words(text) {
            let word = OneOf(&["default", "save", "nosave", "now", "force"]).parse(word)?;
            flags |= ShutdownFlags::from_name(&word.to_uppercase()).unwrap_or_default();
        }
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err(Invalid::new(
                "shutdown options SAVE and NOSAVE can't be used simultaneously",
            ));
        }
        Ok(flags)
    }

    fn show(&self, value: &ShutdownFlags) -> Vec<u8> {
        if value.is_empty() {
            return "default".into();
        }
        joined(value.iter_names().map(|(name, _)| name.to_lowercase()))
    }
}

bitflags::bitflags! {
    /// Which keyspace notifications are published, and on which of the two kinds of channel.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct KeyspaceEvents: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        /// All of the above.
        const ALL = (1 << 10) - 1;
        const NEW = 1 << 10;
        const KEYSPACE = 1 << 11;
        const KEYEVENT = 1 << 12;
        const KEY_MISS = 1 << 13;
    }
}

pub(super) struct Events;

impl Events {
    const LETTERS: [(u8, KeyspaceEvents); 15] = [
        (b'A', KeyspaceEvents::ALL),
        (b'g', KeyspaceEvents::GENERIC),
        (b'$', KeyspaceEvents::STRING),
        (b'l', KeyspaceEvents::LIST),
        (b's', KeyspaceEvents::SET),
        (b'h', KeyspaceEvents::HASH),
        (b'z', KeyspaceEvents::SORTED_SET),
        (b'x', KeyspaceEvents::EXPIRED),
        (b'e', KeyspaceEvents::EVICTED),
        (b't', KeyspaceEvents::STREAM),
        (b'd', KeyspaceEvents::MODULE),
        (b'n', KeyspaceEvents::NEW),
        (b'K', KeyspaceEvents::KEYSPACE),
        (b'E', KeyspaceEvents::KEYEVENT),
        (b'm', KeyspaceEvents::KEY_MISS),
    ];
}

impl Syntax<KeyspaceEvents> for Events {
    fn parse(&self, text: &[u8]) -> Result<KeyspaceEvents, Invalid> {
        let class = |byte: &u8| Some(Self::LETTERS.iter().find(|(letter, _)| letter == byte)?.1);
        let events: Option<_> = text.iter().map(class).collect();
        events.ok_or_else(|| Invalid::new("Invalid event class character. Use 'Ag$lshzxeKEtmdn'."))
    }

    fn show(&self, value: &KeyspaceEvents) -> Vec<u8> {
        let mut left = *value;
        let mut letters = Vec::new();
        for (letter, class) in Self::LETTERS {
            if left.contains(class) {
                left.remove(class);
                letters.push(letter);
            }
        }
        letters
    }
}

pub(super) struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Result<Vec<f64>, Invalid> {
        let percentile = |word| match parse_f64(word) {
            Some(value @ 0.0..=100.0) => Ok(value),
            Some(_) => Err(Invalid::new(
                "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]",
            )),
            None => Err(Invalid::new("Invalid latency-tracking-info-percentiles parameters")),
        };
        words(text).into_iter().map(percentile).collect()
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        joined(value)
    }
}

pub(super) struct OomScores;

impl Syntax<[i64; 3]> for OomScores {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8]) -> Result<[i64; 3], Invalid> {
        let scores = words(text).into_iter().map(|word| Integer(-2000, 2000).parse(word));
        let scores: Vec<i64> = scores.collect::<Result<_, _>>()?;
        scores.try_into().map_err(|_| Invalid::new("wrong number of arguments"))
    }

    fn show(&self, value: &[i64; 3]) -> Vec<u8> {
        joined(value)
    }
}
