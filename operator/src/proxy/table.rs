//! How the proxy routes each command.
//!
//! The positions of keys come from the cluster's own `COMMAND` reply, so any command that has keys
//! is forwarded. Of those that have none, only the listed ones are: the rest might change the state
//! of a shared connection.

use std::collections::HashMap;

use super::merge::Merge;
use super::request::Request;
use crate::client::error::printable;
use crate::client::resp::{Reply, number};

const MAX_NAME_BYTES: usize = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum Routing {
    /// To the master of its first key, or to any master if it has none.
    One,
    /// As `One`, on a connection of the client's own.
    Blocking,
    /// Split by slot. Each key and its arguments are this many words.
    Split(usize, Merge),
    /// To every master.
    All(Merge),
    /// The proxy has its own version.
    Own,
    Refused(&'static str),
}

const SHARED: &str = "clients share its connections to the nodes";
const PER_NODE: &str = "it concerns one node; send it to that node";

const ROUTINGS: &[(Routing, &str)] = &[
    (Routing::Split(1, Merge::Interleave), "mget"),
    (Routing::Split(2, Merge::Same), "mset"),
    (Routing::Split(1, Merge::Sum), "del unlink exists touch"),
    (Routing::All(Merge::Sum), "dbsize pubsub|numpat"),
    (Routing::All(Merge::Union), "keys pubsub|channels pubsub|shardchannels"),
    (Routing::All(Merge::Any), "randomkey"),
    (Routing::All(Merge::Least), "script|exists"),
    (Routing::All(Merge::Counts), "pubsub|numsub pubsub|shardnumsub"),
    (Routing::All(Merge::Same), "flushall flushdb script|load script|flush"),
    (Routing::All(Merge::Same), "function|load function|delete function|flush function|restore"),
    (
        Routing::One,
        "echo time lolwut publish config|get acl|whoami acl|cat function|list function|dump",
    ),
    (Routing::One, "command command|count command|docs command|getkeys command|info command|list"),
    (Routing::Own, "auth hello ping quit reset select info scan multi exec discard watch unwatch"),
    (Routing::Own, "client|id client|getname client|setname client|setinfo"),
    (Routing::Own, "subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe"),
    (Routing::Refused(SHARED), "wait waitaof client|tracking client|caching client|reply"),
    (Routing::Refused(SHARED), "client|no-evict client|no-touch readonly readwrite asking"),
    (Routing::Refused(PER_NODE), "migrate restore-asking pfdebug"),
    (Routing::Refused("a cluster has one database"), "move swapdb"),
];

/// Writes that answer with data, which a second try would not give again.
const TAKERS: &str = "lpop rpop lmpop lmove rpoplpush spop zpopmin zpopmax zmpop getdel getex getset \
    hgetdel hgetex xclaim xautoclaim sort georadius georadiusbymember eval evalsha fcall";

pub struct CommandInfo {
    pub routing: Routing,
    /// Whether it can be repeated without harm.
    pub is_read: bool,
    /// Whether its first argument is its only key.
    pub has_one_key: bool,
    takes: Takes,
    arity: i64,
    first_key: Option<FirstKey>,
    subcommands: Table,
}

enum Takes {
    Never,
    WithGet,
    Always,
}

enum FirstKey {
    At(usize),
    /// The first key follows the number of keys, which is at this index.
    Counted(usize),
    /// The first key follows this keyword, which is searched for from this index.
    After(Vec<u8>, usize),
}

#[derive(Default)]
pub struct Table(HashMap<Vec<u8>, CommandInfo>);

impl Table {
    /// Builds the table from the reply to `COMMAND`.
    pub fn new(commands: &Reply) -> Self {
        Self(commands.items().iter().filter_map(|it| CommandInfo::new(it.items())).collect())
    }

    /// A server before Redis 7 describes none of its commands well enough.
    pub fn if_known(self) -> Option<Self> {
        (!self.0.is_empty()).then_some(self)
    }

    /// An error is the one to give the client.
    pub fn find(&self, request: Request) -> Result<&CommandInfo, String> {
        let unknown = |kind, index| {
            format!("ERR unknown {kind} '{}'", printable(request.word(index).unwrap_or_default()))
        };
        let mut command = self.get(request.word(0)).ok_or_else(|| unknown("command", 0))?;
        let has_subcommand = !command.subcommands.0.is_empty() && request.len() > 1;
        if has_subcommand {
            command =
                command.subcommands.get(request.word(1)).ok_or_else(|| unknown("subcommand", 1))?;
        }
        let name = || {
            let words = request.words().take(1 + usize::from(has_subcommand));
            Vec::from_iter(words.map(printable)).join("|").to_lowercase()
        };
        let count = request.len() as i64;
        let is_short =
            matches!(command.routing, Routing::Split(step, _) if (count - 1) % step as i64 != 0);
        if is_short || (count != command.arity && (command.arity > 0 || count < -command.arity)) {
            return Err(format!("ERR wrong number of arguments for '{}' command", name()));
        }
        match command.routing {
            Routing::Refused(why) => Err(format!("ERR the proxy cannot run '{}': {why}", name())),
            _ => Ok(command),
        }
    }

    fn get(&self, name: Option<&[u8]>) -> Option<&CommandInfo> {
        let (name, mut buffer) = (name?, [0; MAX_NAME_BYTES]);
        let lower = buffer.get_mut(..name.len())?;
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        self.0.get(lower)
    }
}

impl CommandInfo {
    fn new(fields: &[Reply]) -> Option<(Vec<u8>, Self)> {
        let [name, arity, flags, first, last, _, _, _, specs, subcommands, ..] = fields else {
            return None;
        };
        let (name, has) = (name.text(), |flag: &str| flags.words().contains(&flag.as_bytes()));
        let first_key = match place(first)? {
            0 => specs.items().first().and_then(FirstKey::in_spec),
            at => Some(FirstKey::At(at)),
        };
        let listed = ROUTINGS.iter().find(|(_, names)| names.split(' ').any(|it| it == name));
        let routing = match (listed, &first_key) {
            (Some(&(routing, _)), _) => routing,
            (None, Some(_)) if has("blocking") => Routing::Blocking,
            (None, Some(_)) => Routing::One,
            (None, None) => Routing::Refused(PER_NODE),
        };
        let command = Self {
            routing,
            is_read: has("readonly") || name.ends_with("_ro"),
            has_one_key: [first, last] == [&Reply::Integer(1); 2] && !has("movablekeys"),
            takes: match &*name {
                "set" => Takes::WithGet,
                _ if TAKERS.split(' ').any(|it| it == name) => Takes::Always,
                _ => Takes::Never,
            },
            arity: if let Reply::Integer(arity) = arity { *arity } else { -1 },
            first_key,
            subcommands: Table::new(subcommands),
        };
        Some((name.rsplit('|').next()?.into(), command))
    }

    /// Whether the command removes the data that it returns, so that losing the reply loses the
    /// data.
    pub fn takes(&self, request: Request) -> bool {
        match self.takes {
            Takes::Never => false,
            Takes::WithGet => request.words().skip(3).any(|it| it.eq_ignore_ascii_case(b"get")),
            Takes::Always => true,
        }
    }

    pub fn first_key<'a>(&self, request: Request<'a>) -> Option<&'a [u8]> {
        match self.first_key.as_ref()? {
            FirstKey::At(at) => request.word(*at),
            FirstKey::Counted(at) => {
                number::<u64>(request.word(*at)?).filter(|&count| count > 0)?;
                request.word(at + 1)
            }
            FirstKey::After(keyword, from) => {
                let words = request.words().skip(*from);
                words.skip_while(|word| !word.eq_ignore_ascii_case(keyword)).nth(1)
            }
        }
    }
}

impl FirstKey {
    fn in_spec(spec: &Reply) -> Option<Self> {
        let start = field(field(spec, "begin_search")?, "spec")?;
        if let Some(keyword) = field(start, "keyword") {
            return Some(Self::After(keyword.bytes().into(), place(field(start, "startfrom")?)?));
        }
        let at = place(field(start, "index")?)?;
        let is_counted = field(field(spec, "find_keys")?, "type")?.bytes() == b"keynum";
        Some(if is_counted { Self::Counted(at) } else { Self::At(at) })
    }
}

fn field<'a>(map: &'a Reply, name: &str) -> Option<&'a Reply> {
    let (pairs, _) = map.items().as_chunks();
    pairs.iter().find(|[key, _]| key.bytes() == name.as_bytes()).map(|[_, value]| value)
}

fn place(reply: &Reply) -> Option<usize> {
    if let Reply::Integer(number) = reply { (*number).try_into().ok() } else { None }
}
