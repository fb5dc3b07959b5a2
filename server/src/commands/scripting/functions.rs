//! FCALL and FUNCTION.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::super::glob;
use super::super::introspection::help;
use super::*;
use crate::scripts::{self, Catalog, Library, LibraryHeader, NO_FUNCTION, Named, Style};

/// How long a library's code may take to register its functions.
const LOAD_TIME: Duration = Duration::from_millis(500);
const CALL: &str = "function numkeys [key [key ...]] [arg [arg ...]]";

pub const COMMANDS: &[Command] = &[
    runner("fcall", fcall::<false>, keeps_to_keys, MAY_WRITE)
        .doc(CALL, "Runs a function atomically."),
    runner("fcall_ro", fcall::<true>, keeps_to_keys, ONLY_READS)
        .doc(CALL, "Runs a function that has the flag no-writes."),
    Command::container(
        "function",
        &[
            manager("function|load", -3, load, &[Write, DenyOom])
                .tips(ON_ALL_SHARDS)
                .doc("[REPLACE] code", "Adds a library of functions."),
            manager("function|delete", 3, delete, &[Write])
                .tips(ON_ALL_SHARDS)
                .doc("library", "Removes a library."),
            manager("function|flush", -2, flush, &[Write])
                .tips(ON_ALL_SHARDS)
                .doc("[ASYNC|SYNC]", "Removes all libraries."),
            manager("function|list", -2, list, &[])
                .tips(UNORDERED)
                .doc("[LIBRARYNAME pattern] [WITHCODE]", "Describes the libraries."),
            manager("function|dump", 2, payloads::dump, &[]).doc("", "Serialises all libraries."),
            manager("function|restore", -3, payloads::restore, &[Write, DenyOom])
                .tips(ON_ALL_SHARDS)
                .doc("payload [FLUSH|APPEND|REPLACE]", "Adds the libraries from a FUNCTION DUMP."),
            Command::new("function|stats", 2, Run::Session(stats))
                .is(&[NoScript, AllowBusy], SCRIPTING)
                .tips(&[
                    "nondeterministic_output",
                    "request_policy:all_shards",
                    "response_policy:special",
                ])
                .doc("", "Describes the running function, and counts the libraries."),
            Command::new("function|kill", 2, Run::Session(kill))
                .is(&[NoScript, AllowBusy], SCRIPTING)
                .tips(KILL_TIPS)
                .doc("", "Ends a running function that has not written."),
            help("function|help").is(&[], SCRIPTING),
        ],
    )
    .doc("", "Commands about functions."),
];

fn keeps_to_keys(server: &Server, args: Args<'_>) -> bool {
    scripts::keeps_to_keys(server, Named::Function(&args[1]))
}

fn fcall<const IS_READ_ONLY: bool>(
    db: &mut Keyspace<'_>,
    args: Args<'_>,
    reply: &mut Reply,
) -> Result {
    let count = integer(&args[2]).map_err(|_| Error::Fixed("ERR Bad number of keys provided"));
    match count.and_then(|count| invocation(args, count, IS_READ_ONLY)) {
        Ok(invocation) => scripts::run(db, Named::Function(&args[1]), invocation, reply),
        Err(_) if db.server().scripts.functions.catalog().find(&args[1]).is_none() => {
            Err(NO_FUNCTION)
        }
        Err(error) => Err(error),
    }
}

fn load(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let (options, source) = (args.take(args.len() - 1).skip(2), args.at(args.len() - 1));
    if let Some(option) = options.iter().find(|it| !it.eq_ignore_ascii_case(b"replace")) {
        return Err(Error::quoting("ERR Unknown option given: ", option, ""));
    }
    let (functions, replaces) = (&db.server().scripts.functions, options.len() > 0);
    let header = LibraryHeader::parse(source)?;
    let replaces = replaces || is_echo(db, &functions.catalog(), source);
    if !replaces {
        functions.catalog().check_is_free(&header.name)?;
    }
    let library =
        Arc::new(scripts::examine(db, args, (header, source), Instant::now() + LOAD_TIME)?);
    functions.change(|catalog| {
        let before = catalog.size();
        if replaces {
            catalog.remove(&library.name);
        }
        catalog.add(library.clone())?;
        catalog.check_share(db.client_id(), before)
    })?;
    reply.bulk(&library.name);
    Ok(())
}

/// Whether a library has come by way of another node, since a cluster client tells each of them.
pub fn is_echo(db: &Keyspace<'_>, catalog: &Catalog, source: &[u8]) -> bool {
    db.door().node().is_some() && catalog.libraries().any(|library| *library.source == *source)
}

fn delete(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let remove = |catalog: &mut Catalog| {
        // Another node of this machine may just have been told the same.
        let is_gone = catalog.remove(&args[2]) || db.door().node().is_some();
        is_gone.then_some(()).ok_or(Error::Fixed("ERR Library not found"))
    };
    db.server().scripts.functions.change(remove).map(|()| reply.ok())
}

fn flush(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::bad_subcommand(args));
    }
    if !is_flush_mode(args) {
        return Err(Error::Fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    db.server().scripts.functions.change(|catalog| {
        *catalog = Catalog::default();
        Ok(())
    })?;
    reply.ok();
    Ok(())
}

fn list(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    const NO_PATTERN: Error = Error::Fixed("ERR library name argument was not given");
    let (mut with_code, mut pattern, mut options) = (false, None, Options::new(args, 2));
    while let Some(keyword) = options.keyword() {
        match &*keyword {
            b"withcode" if !with_code => with_code = true,
            b"libraryname" if pattern.is_none() => {
                pattern = Some(options.value().map_err(|_| NO_PATTERN)?.to_ascii_lowercase());
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", options.word, "")),
        }
    }
    let catalog = db.server().scripts.functions.catalog();
    let is_wanted = |library: &&Arc<Library>| {
        pattern.as_ref().is_none_or(|it| glob::matches(it, &library.name.to_ascii_lowercase()))
    };
    let libraries: Vec<_> = catalog.libraries().filter(is_wanted).collect();
    reply.array(libraries.len());
    libraries.iter().for_each(|library| describe(library, with_code, reply));
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    let words: [&[u8]; 5] = [b"library_name", &library.name, b"engine", b"LUA", b"functions"];
    words.iter().for_each(|word| reply.bulk(word));
    reply.array(library.functions.len());
    for function in &library.functions {
        reply.map(3);
        [b"name", &function.name[..], b"description"].iter().for_each(|word| reply.bulk(word));
        reply.bulk_or_null(function.description.as_ref());
        reply.bulk("flags");
        let flags = function.conduct.flags.unwrap_or_default().names();
        reply.set(flags.clone().count());
        flags.for_each(|flag| reply.status(flag));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.source);
    }
}

fn stats(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let scripts = &session.server.scripts;
    let running = scripts.running.oldest(Style::Function);
    if running.is_none() && scripts.busy().is_some() {
        return Err(Style::Script.busy());
    }
    reply.map(2);
    reply.bulk("running_script");
    if let Some(status) = running {
        reply.map(3);
        [b"name", &status.name[..], b"command"].iter().for_each(|word| reply.bulk(word));
        reply.bulks(status.request.len(), status.request.iter().map(|word| &word[..]));
        reply.bulk("duration_ms");
        reply.count(status.started.elapsed().as_millis() as usize);
    } else {
        reply.null();
    }
    let catalog = scripts.functions.catalog();
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(catalog.libraries().len());
    reply.bulk("functions_count");
    reply.count(catalog.function_count());
    Ok(())
}

fn kill(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.server.scripts.running.kill(Style::Function).map(|()| reply.ok())
}
