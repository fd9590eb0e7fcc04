//! Reads a crate's modules, and finds which module each path in them refers to.
//!
//! Code under `#[cfg(test)]` is left out. Macros are not expanded, but the paths written in their
//! definitions and arguments count.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Spacing, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, ImplItem, Item, UseTree, Visibility};

/// The segments of a path. That of a module starts below the crate's root.
pub type Segments = Vec<String>;

pub struct Crate {
    modules: BTreeMap<Segments, Module>,
    /// Top-level modules that exist only in tests.
    pub test_modules: BTreeSet<String>,
}

/// A place where one module names something in another.
pub struct Import<'a> {
    pub from: &'a [String],
    pub to: Segments,
    pub is_pub_use: bool,
    /// The file and the path as it is written there.
    pub evidence: String,
}

#[derive(Default)]
struct Module {
    file: PathBuf,
    is_folder: bool,
    definitions: BTreeSet<String>,
    /// What each name that a `use` brings in stands for.
    aliases: BTreeMap<String, Segments>,
    globs: Vec<Segments>,
    paths: BTreeSet<(Segments, Usage)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Usage {
    PubUse,
    Use,
    Inline,
}

/// What a path refers to.
struct Target {
    module: Segments,
    /// Whether it is the module itself, and not something in it.
    is_module: bool,
}

impl Crate {
    pub fn read(root: &Path) -> Self {
        let mut this = Self { modules: BTreeMap::new(), test_modules: BTreeSet::new() };
        this.read_file(root, Vec::new(), "lib.rs".into());
        this
    }

    pub fn top_level(&self) -> impl Iterator<Item = &String> {
        self.modules.keys().filter(|path| path.len() == 1).map(|path| &path[0])
    }

    pub fn is_folder(&self, module: &[String]) -> bool {
        self.modules[module].is_folder
    }

    pub fn imports(&self) -> Vec<Import<'_>> {
        let mut imports = Vec::new();
        for (from, module) in &self.modules {
            for (path, usage) in &module.paths {
                let Some(target) = self.resolve(from, path, from, &mut Vec::new()) else {
                    continue;
                };
                // An expression cannot name a module, so this is a variable of the same name.
                if target.is_module && *usage == Usage::Inline {
                    continue;
                }
                let evidence = format!("{} has {}", module.file.display(), path.join("::"));
                let is_pub_use = *usage == Usage::PubUse;
                imports.push(Import { from, to: target.module, is_pub_use, evidence });
            }
        }
        imports
    }

    fn read_file(&mut self, root: &Path, path: Segments, file: PathBuf) {
        let name = file.display();
        let text = fs::read_to_string(root.join(&file)).unwrap_or_else(|e| panic!("{name}: {e}"));
        let syntax = syn::parse_file(&text).unwrap_or_else(|e| panic!("{name}: {e}"));
        let items = if is_test_only(&syntax.attrs) { &[] } else { &syntax.items[..] };
        self.read_items(root, path, &file, items);
    }

    fn read_items(&mut self, root: &Path, path: Segments, file: &Path, items: &[Item]) {
        let folder = PathBuf::from_iter(&path);
        let is_folder = root.join(&folder).is_dir();
        let mut module = Module { file: file.to_owned(), is_folder, ..Module::default() };
        for item in items {
            let Item::Mod(child) = item else {
                module.visit_item(item);
                continue;
            };
            let name = child.ident.to_string();
            if is_test_only(&child.attrs) {
                self.test_modules.extend(path.is_empty().then_some(name));
                continue;
            }
            let is_moved = child.attrs.iter().any(|it| it.path().is_ident("path"));
            assert!(!is_moved, "{}: #[path] hides where `{name}` is", file.display());
            let files = [folder.join(format!("{name}.rs")), folder.join(&name).join("mod.rs")];
            let child_path = [&path[..], &[name]].concat();
            match (&child.content, files) {
                (Some((_, items)), _) => self.read_items(root, child_path, file, items),
                (_, [flat, _]) if root.join(&flat).exists() => {
                    self.read_file(root, child_path, flat);
                }
                (_, [_, nested]) => self.read_file(root, child_path, nested),
            }
        }
        self.modules.insert(path, module);
    }

    /// Follows `path` from `scope`, on behalf of the module `user`. `None` if it leaves the crate.
    ///
    /// A `use` in an ancestor of `user` is followed to its source, since siblings could otherwise
    /// reach each other through their parent. Any other re-export belongs to the module that has it.
    fn resolve(
        &self,
        scope: &[String],
        path: &[String],
        user: &[String],
        pending: &mut Vec<(Segments, String)>,
    ) -> Option<Target> {
        let mut module = scope.to_vec();
        for (index, segment) in path.iter().enumerate() {
            match segment.as_str() {
                "crate" => module.clear(),
                "super" => _ = module.pop()?,
                "self" => {}
                name => match self.look_up(&module, name, user, pending) {
                    Some(target) if target.is_module => module = target.module,
                    Some(target) => return Some(target),
                    None => return (index > 0).then_some(Target { module, is_module: false }),
                },
            }
        }
        Some(Target { module, is_module: true })
    }

    /// `pending` holds the look-ups under way, because imports may refer to each other.
    fn look_up(
        &self,
        scope: &[String],
        name: &str,
        user: &[String],
        pending: &mut Vec<(Segments, String)>,
    ) -> Option<Target> {
        let (module, child) = (&self.modules[scope], [scope, &[name.to_owned()]].concat());
        if self.modules.contains_key(&child) {
            return Some(Target { module: child, is_module: true });
        }
        let is_reexport = !user.starts_with(scope) && module.aliases.contains_key(name);
        if is_reexport || module.definitions.contains(name) {
            return Some(Target { module: scope.to_vec(), is_module: false });
        }
        let key = (scope.to_vec(), name.to_owned());
        if pending.contains(&key) || !user.starts_with(scope) {
            return None;
        }
        pending.push(key);
        let target = match module.aliases.get(name) {
            Some(path) => self.resolve(scope, path, user, pending),
            None => module.globs.iter().find_map(|glob| {
                let source = self.resolve(scope, glob, user, pending).filter(|it| it.is_module)?;
                self.look_up(&source.module, name, user, pending)
            }),
        };
        pending.pop();
        target
    }
}

impl Module {
    fn add_use(&mut self, mut path: Segments, tree: &UseTree, usage: Usage) {
        let (last, alias) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, usage);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|it| self.add_use(path.clone(), it, usage));
            }
            UseTree::Glob(_) => {
                self.globs.push(path.clone());
                self.paths.insert((path, usage));
                return;
            }
            UseTree::Name(it) => (&it.ident, None),
            UseTree::Rename(it) => (&it.ident, Some(it.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        self.aliases.extend(alias.or(path.last().cloned()).map(|name| (name, path.clone())));
        self.paths.insert((path, usage));
    }

    /// Finds every `a::b` and `a::{b, c::d}` among tokens that need not be Rust.
    fn add_tokens(&mut self, prefix: &[String], tokens: TokenStream) {
        let tokens = Vec::from_iter(tokens);
        let (mut rest, mut path, mut usage) = (&tokens[..], prefix.to_vec(), Usage::Inline);
        while let [token, after @ ..] = rest {
            rest = after;
            match token {
                TokenTree::Ident(name) if name == "use" => usage = Usage::Use,
                TokenTree::Ident(name) => {
                    path.push(name.to_string());
                    if let [TokenTree::Punct(first), TokenTree::Punct(second), after @ ..] = rest
                        && (first.as_char(), second.as_char()) == (':', ':')
                        && first.spacing() == Spacing::Joint
                    {
                        rest = after;
                        continue;
                    }
                }
                TokenTree::Group(group) => self.add_tokens(&path, group.stream()),
                TokenTree::Punct(mark) if mark.as_char() == ';' => usage = Usage::Inline,
                _ => {}
            }
            if path.len() > 1 {
                let usage = if prefix.is_empty() { usage } else { Usage::Use };
                self.paths.insert((path, usage));
            }
            path = prefix.to_vec();
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(it) => (&it.attrs, Some(&it.ident)),
            Item::Enum(it) => (&it.attrs, Some(&it.ident)),
            Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
            Item::Static(it) => (&it.attrs, Some(&it.ident)),
            Item::Struct(it) => (&it.attrs, Some(&it.ident)),
            Item::Trait(it) => (&it.attrs, Some(&it.ident)),
            Item::Type(it) => (&it.attrs, Some(&it.ident)),
            Item::Macro(it) => (&it.attrs, it.ident.as_ref()),
            Item::Impl(it) => (&it.attrs, None),
            Item::Use(it) => (&it.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        if !is_test_only(attributes) {
            self.definitions.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        if !matches!(item, ImplItem::Fn(it) if is_test_only(&it.attrs)) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let is_pub = matches!(item.vis, Visibility::Public(_));
        self.add_use(Vec::new(), &item.tree, if is_pub { Usage::PubUse } else { Usage::Use });
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments = path.segments.iter().map(|it| it.ident.to_string()).collect();
        self.paths.insert((segments, Usage::Inline));
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(&[], call.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.add_tokens(&[], list.tokens.clone());
    }
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    let mut lists = attributes.iter().filter_map(|it| it.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string() == "test")
}
