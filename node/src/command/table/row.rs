//! One row of the command table, and the constant functions that write one.

use super::{Begin, Categories, Find, Flags, KeyFinder, KeySpec, Keys};
use crate::command::context::DataHandler;
use crate::command::{Args, Error, Result};
use crate::resp::Reply;

pub(super) type Adapter<H, T> = fn(H) -> (T, Option<DataHandler>);

/// The handlers that every kind of row has.
pub trait Builtins: Copy + 'static {
    /// For a container that is given no subcommand.
    const CONTAINER: Self;
    const HELP: Self;
}

/// `H` is the kind of handler, which decides how much of the node the command sees.
#[derive(Clone, Copy, Debug)]
pub struct Row<H: 'static> {
    /// In lower case.
    pub name: &'static str,
    /// How many arguments there are, the name included; if negative, at least that many.
    pub arity: isize,
    pub handler: H,
    pub summary: &'static str,
    pub flags: Flags,
    pub categories: Categories,
    pub key_specs: &'static [KeySpec],
    /// Hints for cluster clients, such as `request_policy:all_shards`.
    pub tips: &'static [&'static str],
    pub subcommands: &'static [Self],
    pub key_finder: Option<KeyFinder>,

    // The rest is filled in when the table is built.
    /// A dense index, for statistics and permissions.
    pub id: usize,
    /// `config|get` for a subcommand.
    pub full_name: &'static str,
    pub group: &'static str,
    /// The index of the first key, where that is fixed.
    pub first_key: Option<usize>,
    /// There is never any key but that one.
    pub has_one_key: bool,
    /// What `handler` goes on to call, for a command on keys. It is public only so that other
    /// crates can still write `Command { name, ..row }`.
    #[doc(hidden)]
    pub data_handler: Option<DataHandler>,
}

impl<H: Builtins> Row<H> {
    /// The HELP subcommand, which lists its siblings.
    pub const HELP: Self = Self::new("help", 2, H::HELP, "List these subcommands.")
        .flags(Flags::LOADING.union(Flags::STALE));

    pub const fn new(name: &'static str, arity: isize, handler: H, summary: &'static str) -> Self {
        Self {
            name,
            arity,
            handler,
            summary,
            flags: Flags::empty(),
            categories: Categories::empty(),
            key_specs: &[],
            tips: &[],
            subcommands: &[],
            key_finder: None,
            id: 0,
            full_name: name,
            group: "",
            first_key: None,
            has_one_key: false,
            data_handler: None,
        }
    }

    /// A command that is nothing without a subcommand.
    pub const fn container(
        name: &'static str,
        summary: &'static str,
        subcommands: &'static [Self],
    ) -> Self {
        Self::new(name, -2, H::CONTAINER, summary).subcommands(subcommands)
    }

    pub const fn flags(self, flags: Flags) -> Self {
        Self { flags, ..self }
    }

    pub const fn acl(self, categories: Categories) -> Self {
        Self { categories, ..self }
    }

    pub const fn keys(self, key_specs: &'static [KeySpec]) -> Self {
        Self { key_specs, ..self }
    }

    /// Overrides the key specs, which are then only for show.
    pub const fn key_finder(self, finder: KeyFinder) -> Self {
        Self { key_finder: Some(finder), ..self }
    }

    pub const fn tips(self, tips: &'static [&'static str]) -> Self {
        Self { tips, ..self }
    }

    pub const fn subcommands(self, subcommands: &'static [Self]) -> Self {
        Self { subcommands, ..self }
    }

    #[inline]
    pub fn is_named(&self, name: &[u8]) -> bool {
        let ours = self.name.as_bytes();
        ours.len() == name.len() && ours.iter().zip(name).all(|(a, b)| *a == b.to_ascii_lowercase())
    }

    pub fn subcommand(&self, name: &[u8]) -> Option<&'static Self> {
        self.subcommands.iter().find(|subcommand| subcommand.is_named(name))
    }

    #[inline]
    pub fn is_write(&self) -> bool {
        self.flags.contains(Flags::WRITE)
    }

    #[inline]
    pub fn check_arity(&self, args: &Args) -> Result {
        let needed = self.arity.unsigned_abs();
        let fits = args.len() == needed || self.arity < 0 && args.len() > needed;
        if fits { Ok(()) } else { Err(Error::arity(self.full_name)) }
    }

    /// The keys among arguments of a valid count.
    pub fn find_keys(&self, args: &Args) -> Keys {
        if let Some(finder) = self.key_finder {
            return finder(args);
        }
        let specs = self.key_specs.iter();
        specs.flat_map(|spec| spec.indexes(args).map(|index| (index, spec.flags))).collect()
    }

    /// The reply to this container's HELP.
    pub(crate) fn write_help(&self, out: &mut Reply) {
        out.array(1 + 2 * self.subcommands.len());
        out.status(format!("{} <subcommand> [<arg> ...], one of:", self.name.to_uppercase()));
        for subcommand in self.subcommands {
            out.status(subcommand.name.to_uppercase());
            out.status(format!("    {}", subcommand.summary));
        }
    }

    /// The row as it stands in a table, with all that can be derived. `adapt` turns the handler
    /// of the row, and of each subcommand, into the table's `handler` and `data_handler`.
    pub(super) fn register<T>(
        &self,
        group: &'static str,
        parent: Option<&str>,
        next_id: &mut usize,
        adapt: Adapter<H, T>,
    ) -> Row<T> {
        let (id, (handler, data_handler)) = (*next_id, adapt(self.handler));
        *next_id += 1;
        let subcommands = self.subcommands.iter();
        let subcommands =
            subcommands.map(|sub| sub.register(group, Some(self.name), next_id, adapt));
        let fixed = |spec: &KeySpec| match (spec.begin, spec.find) {
            (Begin::Index(index), Find::Range { last, .. }) => Some((index, last)),
            _ => None,
        };
        let (first, mut flags) = (self.key_specs.first().and_then(fixed), self.flags);
        flags.set(Flags::MOVABLEKEYS, self.key_specs.iter().any(|spec| fixed(spec).is_none()));
        Row {
            name: self.name,
            arity: self.arity,
            handler,
            summary: self.summary,
            flags,
            categories: self.categories | self.flags.implied_categories(self.categories),
            key_specs: self.key_specs,
            tips: self.tips,
            subcommands: subcommands.collect::<Vec<_>>().leak(),
            key_finder: self.key_finder,
            id,
            full_name: parent.map_or(self.name, |parent| format!("{parent}|{}", self.name).leak()),
            group,
            first_key: first.map(|(index, _)| index),
            has_one_key: self.key_specs.len() == 1 && matches!(first, Some((_, 0))),
            data_handler,
        }
    }
}
