//! FUNCTION DUMP and RESTORE, in Redis's format: each library's source after a type byte.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::functions::is_echo;
use super::*;
use crate::rdb::opcode::{EARLY_LIBRARY, LIBRARY};
use crate::rdb::{self, Reader, Writer, payload};
use crate::scripts::{self, Catalog, LibraryHeader, MAX_SIZE_WITH_RESERVE};

/// Redis 7.0's, the first with functions.
const VERSION: u16 = 10;
/// How long all the libraries together may take to register their functions.
const LOAD_TIME: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Append,
    Replace,
    Flush,
}

pub fn dump(db: &mut Keyspace<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    let mut writer = Writer::default();
    for library in db.server().scripts.functions.catalog().libraries() {
        writer.byte(LIBRARY);
        writer.string(&library.source);
    }
    reply.bulk(payload::seal(writer.into_bytes(), VERSION));
    Ok(())
}

pub fn restore(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    const BAD_POLICY: &str =
        "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.";
    let policy = match args.get(3).map(Keyword::new).as_deref() {
        _ if args.len() > 4 => return Err(Error::bad_subcommand(args)),
        None | Some(b"append") => Policy::Append,
        Some(b"replace") => Policy::Replace,
        Some(b"flush") => Policy::Flush,
        Some(_) => return Err(Error::Fixed(BAD_POLICY)),
    };
    let incoming = read(db, args)?;
    db.server().scripts.functions.change(|catalog| merge(db, catalog, &incoming, policy))?;
    reply.ok();
    Ok(())
}

fn read(db: &mut Keyspace<'_>, args: Args<'_>) -> Result<Catalog> {
    let body = payload::open(&args[2]);
    let body = body.ok_or(Error::Fixed("ERR DUMP payload version or checksum are wrong"))?;
    let (mut reader, mut catalog) =
        (Reader::within(body, &|size| size <= MAX_SIZE_WITH_RESERVE), Catalog::default());
    let deadline = Instant::now() + LOAD_TIME;
    while let Ok(kind) = reader.byte() {
        let source = match kind {
            LIBRARY => reader.string().map_err(|error| match error {
                rdb::Error::Damaged => "ERR Failed loading library payload",
                rdb::Error::TooLarge => scripts::CATALOG_IS_FULL,
            }),
            EARLY_LIBRARY => Err("ERR Pre-GA function format not supported"),
            _ => Err("ERR given type is not a function"),
        };
        let source = source.map_err(Error::Fixed)?;
        let header = LibraryHeader::parse(&source)?;
        catalog.check_is_free(&header.name)?;
        catalog.add(Arc::new(scripts::examine(db, args, (header, &source), deadline)?))?;
    }
    Ok(catalog)
}

fn merge(db: &Keyspace<'_>, catalog: &mut Catalog, incoming: &Catalog, policy: Policy) -> Result {
    if policy == Policy::Flush {
        *catalog = Catalog::default();
    }
    let before = catalog.size();
    for library in incoming.libraries() {
        let may_replace = policy != Policy::Append || is_echo(db, catalog, &library.source);
        if catalog.remove(&library.name) && !may_replace {
            return Err(Error::quoting("ERR Library ", &library.name, " already exists"));
        }
    }
    incoming.libraries().try_for_each(|library| catalog.add(library.clone()))?;
    // An empty server takes whatever another has dumped.
    if before == 0 { Ok(()) } else { catalog.check_share(db.client_id(), before) }
}
