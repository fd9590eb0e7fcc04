//! The scripts that EVAL and SCRIPT LOAD have compiled, by the SHA-1 of their source.

use std::rc::Rc;

use foldhash::HashMap;
use sha1::{Digest as _, Sha1};

use super::error::LoadError;
use super::vm::{Kind, Script, Vm};
use super::{dialect, header};

/// A SHA-1 in lower-case hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(source: &[u8]) -> Digest {
        let hash = Sha1::digest(source);
        Digest(std::array::from_fn(|index| {
            let shift = if index % 2 == 0 { 4 } else { 0 };
            b"0123456789abcdef"[usize::from(hash[index / 2] >> shift & 0xf)]
        }))
    }

    /// Only the length is checked. Text that is not hexadecimal simply matches no script.
    pub fn parse(text: &[u8]) -> Option<Digest> {
        let mut digits: [u8; 40] = text.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Digest(digits))
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Default)]
pub struct Cache {
    /// Created for the first script, so that a server that runs none has no virtual machine.
    vm: Option<Rc<Vm>>,
    scripts: HashMap<Digest, Rc<Script>>,
}

impl Cache {
    pub fn get(&self, digest: &Digest) -> Option<&Rc<Script>> {
        self.scripts.get(digest)
    }

    /// The script with this source, which is compiled and kept if it is new.
    pub fn load(&mut self, source: &[u8]) -> Result<Rc<Script>, LoadError> {
        let digest = Digest::of(source);
        if let Some(script) = self.scripts.get(&digest) {
            return Ok(Rc::clone(script));
        }
        let (flags, body) = header::of_script(source)?;
        let vm = match &self.vm {
            Some(vm) => vm,
            None => self.vm.insert(Rc::new(Vm::new(Kind::Eval)?)),
        };
        let function = dialect::compile(&vm.lua, body, "user_script", None).map_err(|error| {
            LoadError(format!("Error compiling script (new function): {error}"))
        })?;
        let script = Rc::new(Script {
            vm: Rc::clone(vm),
            function: vm.lua.create_registry_value(function)?,
            name: String::from_utf8_lossy(&digest.0).into_owned(),
            flags,
            description: None,
        });
        self.scripts.insert(digest, Rc::clone(&script));
        Ok(script)
    }

    pub fn count(&self) -> usize {
        self.scripts.len()
    }

    /// The bytes that the virtual machine holds, compiled scripts included.
    pub fn vm_memory(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.lua.used_memory())
    }

    /// The bytes held outside the virtual machine.
    pub fn index_memory(&self) -> usize {
        self.scripts.capacity() * size_of::<(Digest, Rc<Script>)>()
            + self.scripts.len() * (size_of::<Script>() + size_of::<Digest>())
    }
}
