//! The functions of a dump.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::admin::StartError;
use crate::commands;
use crate::protocol::Requests;
use crate::rdb::{DumpFile, Item};
use crate::scripts::{self, CATALOG_IS_FULL, LibraryHeader, MAX_SIZE_WITH_RESERVE};
use crate::server::Server;
use crate::shard::Keyspace;

/// How long one library's code may take to register its functions.
const LOAD_TIME: Duration = Duration::from_secs(5);

/// Their code runs only once the dump's checksum has been found right.
#[derive(Default)]
pub struct Libraries {
    sources: Vec<Vec<u8>>,
    size: usize,
}

impl Libraries {
    /// Those of a dump whose keys are not wanted. They come first, so with none it is not read on.
    pub fn of(server: &Server, mut dump: DumpFile) -> Result<Self, StartError> {
        let mut libraries = Self::default();
        while let Some(item) = dump.next().map_err(|fault| server.loading.failure(fault))? {
            match item {
                Item::Library(source) => libraries.push(server, source)?,
                Item::Key(..) if libraries.sources.is_empty() => break,
                Item::Key(..) => {}
            }
        }
        Ok(libraries)
    }

    pub fn push(&mut self, server: &Server, source: Vec<u8>) -> Result<(), StartError> {
        self.size += size_of_val(&source) + source.len();
        if self.size > MAX_SIZE_WITH_RESERVE {
            return Err(server.loading.failure(&CATALOG_IS_FULL["ERR ".len()..]));
        }
        self.sources.push(source);
        Ok(())
    }

    pub fn register(self, server: &Server) -> Result<(), StartError> {
        self.sources.iter().try_for_each(|source| register(server, source))
    }
}

fn register(server: &Server, source: &[u8]) -> Result<(), StartError> {
    let add = || -> commands::Result {
        let (header, request) = (LibraryHeader::parse(source)?, Requests::default());
        let (db, deadline) = (&mut Keyspace::without_keys(server), Instant::now() + LOAD_TIME);
        let library = scripts::examine(db, request.args(0..0), (header, source), deadline)?;
        server.scripts.functions.change(|catalog| catalog.add(Arc::new(library)))
    };
    add().map_err(|error| {
        let cause = String::from_utf8_lossy(&error.message("")).into_owned();
        server.loading.failure(format!("one of its libraries fails: {cause}"))
    })
}
