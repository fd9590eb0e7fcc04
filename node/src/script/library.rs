//! The libraries of FUNCTION LOAD, and the functions that they have registered.
//!
//! A change is all or nothing: every new library is run and checked against those that stay
//! before any is replaced.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::error::LoadError;
use super::header;
use super::register::Loader;
use super::vm::Script;

/// What happens when a library with the same name is already loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnConflict {
    Refuse,
    Replace,
}

pub struct Library {
    name: String,
    code: Arc<[u8]>,
    functions: Vec<Rc<Script>>,
}

impl Library {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The source, which is all that is saved and replicated.
    pub fn code(&self) -> &Arc<[u8]> {
        &self.code
    }

    pub fn functions(&self) -> &[Rc<Script>] {
        &self.functions
    }
}

#[derive(Default)]
pub struct Libraries {
    /// Created for the first library, so that a server without any has no virtual machine.
    loader: Option<Loader>,
    libraries: BTreeMap<String, Library>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Rc<Script>>,
}

impl Libraries {
    /// Adds all of `codes` or none, and returns their names. Each may run for `timeout`.
    pub fn load(
        &mut self,
        codes: &[impl AsRef<[u8]>],
        on_conflict: OnConflict,
        timeout: Option<Duration>,
    ) -> Result<Vec<String>, LoadError> {
        let mut added = BTreeMap::new();
        for code in codes {
            let (name, body) = header::of_library(code.as_ref())?;
            let taken = on_conflict == OnConflict::Refuse && self.libraries.contains_key(&name);
            if taken || added.contains_key(&name) {
                return Err(LoadError(format!("Library '{name}' already exists")));
            }
            let loader = match &self.loader {
                Some(loader) => loader,
                None => self.loader.insert(Loader::new()?),
            };
            let functions = loader.run(body, timeout)?;
            added.insert(name.clone(), Library { name, code: code.as_ref().into(), functions });
        }
        self.check_function_names(&added)?;

        let names: Vec<String> = added.keys().cloned().collect();
        for name in &names {
            self.delete(name.as_bytes());
        }
        for function in added.values().flat_map(Library::functions) {
            self.functions.insert(key(function), Rc::clone(function));
        }
        self.libraries.extend(added);
        Ok(names)
    }

    /// The first of `codes` whose library is here already.
    pub fn conflict(&self, codes: &[impl AsRef<[u8]>]) -> Option<String> {
        let headers = codes.iter().filter_map(|code| header::of_library(code.as_ref()).ok());
        headers.map(|(name, _)| name).find(|name| self.libraries.contains_key(name))
    }

    /// Says whether there was such a library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        let library = str::from_utf8(name).ok().and_then(|name| self.libraries.remove(name));
        for function in library.iter().flat_map(Library::functions) {
            self.functions.remove(&key(function));
        }
        library.is_some()
    }

    pub fn function(&self, name: &[u8]) -> Option<&Rc<Script>> {
        let mut name = SmallVec::<[u8; 64]>::from_slice(name);
        name.make_ascii_lowercase();
        self.functions.get(&name[..])
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// The bytes that the virtual machine holds, compiled functions included.
    pub fn vm_memory(&self) -> usize {
        self.loader.as_ref().map_or(0, Loader::vm_memory)
    }

    /// The bytes held outside the virtual machine.
    pub fn index_memory(&self) -> usize {
        let code: usize = self.iter().map(|library| library.code.len()).sum();
        code + self.functions.len() * size_of::<Script>()
    }

    fn check_function_names(&self, added: &BTreeMap<String, Library>) -> Result<(), LoadError> {
        let replaced = added.keys().filter_map(|name| self.libraries.get(name));
        let freed: HashSet<_> = replaced.flat_map(Library::functions).map(|f| key(f)).collect();
        let mut claimed = HashSet::default();
        for function in added.values().flat_map(Library::functions) {
            let key = key(function);
            if (self.functions.contains_key(&key) && !freed.contains(&key)) || !claimed.insert(key)
            {
                return Err(LoadError(format!("Function {} already exists", function.name())));
            }
        }
        Ok(())
    }
}

fn key(function: &Script) -> Vec<u8> {
    function.name().to_ascii_lowercase().into_bytes()
}
