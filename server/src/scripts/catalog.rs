//! The libraries of functions.
//!
//! They are data, so none may be dropped to make room. Instead a reserve beyond the limit is kept for
//! the clients that have loaded little.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex};

use ahash::AHashMap;
use smallvec::SmallVec;

use super::header::Conduct;
use super::{lock, new_version};
use crate::commands::{Error, Result};

pub const MAX_CATALOG_SIZE: usize = 32 << 20;
pub const MAX_SIZE_WITH_RESERVE: usize = MAX_CATALOG_SIZE + (8 << 20);
/// The most that a client may have loaded and still draw on the reserve.
const SHARE: usize = 256 << 10;
/// What a function counts for besides its name and description.
const OVERHEAD: usize = 1024;
pub const CATALOG_IS_FULL: &str = "ERR Function libraries are limited to 32 MiB in all";

pub struct Function {
    pub name: Box<[u8]>,
    pub description: Option<Box<[u8]>>,
    pub conduct: Conduct,
}

impl Function {
    pub(super) fn size(&self) -> usize {
        OVERHEAD + self.name.len() + self.description.as_ref().map_or(0, |it| it.len())
    }
}

pub struct Library {
    pub name: Box<[u8]>,
    pub source: Box<[u8]>,
    /// In the order in which they were registered.
    pub functions: Vec<Function>,
    /// The client that has loaded it, unless a dump has.
    pub(super) loader: Option<u64>,
    /// Unlike that of any other library, of any name.
    pub(super) version: u64,
}

impl Library {
    fn size(&self) -> usize {
        self.source.len() + self.functions.iter().map(Function::size).sum::<usize>()
    }
}

#[derive(Clone, Default)]
pub struct Catalog {
    libraries: BTreeMap<Box<[u8]>, Arc<Library>>,
    /// By name in lower case: the library, and the function's place in it.
    functions: AHashMap<Box<[u8]>, (Arc<Library>, usize)>,
    size: usize,
}

impl Catalog {
    pub fn libraries(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> + Clone {
        self.libraries.values()
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    #[inline]
    pub fn find(&self, function: &[u8]) -> Option<(&Library, usize)> {
        let name: SmallVec<[u8; 64]> = function.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(&name[..]).map(|(library, index)| (&**library, *index))
    }

    pub fn check_is_free(&self, library: &[u8]) -> Result {
        if self.libraries.contains_key(library) {
            return Err(Error::quoting("ERR Library '", library, "' already exists"));
        }
        Ok(())
    }

    /// After a failure the catalog is of no further use.
    pub fn add(&mut self, library: Arc<Library>) -> Result {
        self.check_is_free(&library.name)?;
        for (index, Function { name, .. }) in library.functions.iter().enumerate() {
            let key = name.to_ascii_lowercase().into();
            if self.functions.insert(key, (library.clone(), index)).is_some() {
                return Err(Error::quoting("ERR Function ", name, " already exists"));
            }
        }
        self.size += library.size();
        self.libraries.insert(library.name.clone(), library);
        if self.size > MAX_SIZE_WITH_RESERVE { Err(Error::Fixed(CATALOG_IS_FULL)) } else { Ok(()) }
    }

    /// Checks that the client `loader` may have made it as large as it is, from the size `before`.
    pub fn check_share(&self, loader: Option<u64>, before: usize) -> Result {
        let own = self.libraries().filter(|it| it.loader == loader).map(|it| it.size());
        let is_fair = self.size <= MAX_CATALOG_SIZE.max(before) || own.sum::<usize>() <= SHARE;
        if is_fair { Ok(()) } else { Err(Error::Fixed(CATALOG_IS_FULL)) }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(&function.name.to_ascii_lowercase()[..]);
        }
        self.size -= library.size();
        true
    }
}

/// The current catalog. Cores keep hold of it until its version changes.
pub struct Functions {
    catalog: Mutex<Arc<Catalog>>,
    version: AtomicU64,
}

impl Default for Functions {
    fn default() -> Self {
        Self { catalog: Mutex::default(), version: new_version().into() }
    }
}

impl Functions {
    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        lock(&self.catalog).clone()
    }

    /// Makes all of a change, or none of it.
    pub fn change(&self, edit: impl FnOnce(&mut Catalog) -> Result) -> Result {
        let mut current = lock(&self.catalog);
        let mut changed = Catalog::clone(&current);
        edit(&mut changed)?;
        *current = Arc::new(changed);
        self.version.store(new_version(), Release);
        Ok(())
    }
}
