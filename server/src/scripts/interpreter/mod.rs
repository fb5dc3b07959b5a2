//! A Lua state with what has been compiled in it, and each thread's pool of them.

mod functions;
mod scripts;

use std::cell::RefCell;
use std::time::Instant;

use functions::Loaded;
pub use functions::NO_FUNCTION;
use scripts::Compiled;
pub use scripts::NO_SCRIPT;

use super::cache::{self, Sha};
use super::catalog::{Library, MAX_CATALOG_SIZE};
use super::header::{self, Conduct, Flags, LibraryHeader};
use super::run::{Invocation, Run, Scratch, Stop};
use super::sandbox::Sandbox;
use super::vm::{Slot, Stack, Vm};
use super::{failure, to_reply};
use crate::cluster::ScriptSlot;
use crate::commands::{Error, OUT_OF_MEMORY, Result};
use crate::config::Tunable;
use crate::protocol::{Args, Reply};
use crate::server::Server;
use crate::shard::Keyspace;

/// A thread needs another state only while a script of its own is pausing.
const MAX_IDLE: usize = 4;
/// Garbage is collected after a run if it exceeds the live data, or half of `MAX_LIVE`, by this much.
const MAX_GARBAGE: usize = 1 << 20;
/// A state that keeps more than this alive is dropped, since nothing else would ever free it.
const MAX_LIVE: usize = 2 * MAX_CATALOG_SIZE;
/// Starting a script takes as long as this many Lua instructions.
const WORK_PER_RUN: usize = 100;

thread_local! {
    static IDLE: RefCell<Vec<Box<Interpreter>>> = const { RefCell::new(Vec::new()) };
}

/// How a request names what it runs.
#[derive(Clone, Copy)]
pub enum Named<'a> {
    Source(&'a [u8]),
    Sha(&'a [u8]),
    Function(&'a [u8]),
}

struct Interpreter {
    machine: Machine,
    compiled: Compiled,
    loaded: Loaded,
}

struct Machine {
    vm: Vm,
    sandbox: Sandbox,
    scratch: Scratch,
    /// The memory in use after the last full collection.
    live: usize,
    /// Whether it is not to be used again.
    is_spoiled: bool,
}

impl Interpreter {
    #[cold]
    fn new(has_deprecated: bool) -> Result<Box<Self>> {
        let build = || Vm::new().and_then(|vm| Ok((Sandbox::build(&vm, has_deprecated)?, vm)));
        let (sandbox, vm) = build().map_err(|error| {
            Error::quoting("ERR Lua could not start: ", error.to_string().as_bytes(), "")
        })?;
        let (live, scratch) = (vm.memory(), Scratch::default());
        let machine = Machine { vm, sandbox, scratch, live, is_spoiled: false };
        Ok(Box::new(Self { machine, compiled: Compiled::default(), loaded: Loaded::default() }))
    }

    /// The pool is not borrowed meanwhile, so another script may start during a pause.
    #[inline]
    fn lend<T>(server: &Server, job: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let has_deprecated = server.tunables.get(Tunable::LuaEnableDeprecatedApi) != 0;
        // A state from before a change of the setting is dropped, since a script may have kept `setfenv`.
        let mut interpreter = match IDLE.with_borrow_mut(Vec::pop) {
            Some(idle) if idle.machine.sandbox.has_deprecated == has_deprecated => idle,
            _ => Self::new(has_deprecated)?,
        };
        interpreter.machine.vm.renew_allowance();
        let result = job(&mut interpreter);
        if interpreter.machine.tidy() {
            IDLE.with_borrow_mut(|idle| {
                idle.truncate(MAX_IDLE - 1);
                idle.push(interpreter);
            });
        }
        result
    }
}

impl Machine {
    /// Says whether it is fit for another script.
    #[inline]
    fn tidy(&mut self) -> bool {
        if self.is_spoiled || self.vm.is_exhausted() {
            return false;
        }
        if self.vm.memory() > self.live + self.live.min(MAX_LIVE / 2) + MAX_GARBAGE {
            self.collect_garbage();
        }
        self.live <= MAX_LIVE
    }

    #[cold]
    fn collect_garbage(&mut self) {
        let mut stack = self.vm.stack();
        scripts::forget_arguments(&mut stack, &self.sandbox);
        stack.collect_garbage();
        self.live = self.vm.memory();
    }
}

/// Runs a script or a function. Once it has started, its errors are replies: it may have written.
#[inline]
pub fn run(
    db: &mut Keyspace<'_>,
    named: Named<'_>,
    invocation: Invocation<'_>,
    reply: &mut Reply,
) -> Result {
    let mut is_turn_over = false;
    let result = Interpreter::lend(db.server(), |Interpreter { machine, compiled, loaded }| {
        let result = db.as_script(|db| match named {
            Named::Source(source) => {
                compiled.run(machine, db, Sha::of(source), Some(source), invocation, reply)
            }
            Named::Sha(sha) => {
                let sha = Sha::parse(sha).ok_or(scripts::NO_SCRIPT)?;
                compiled.run(machine, db, sha, None, invocation, reply)
            }
            Named::Function(name) => loaded.run(machine, db, name, invocation, reply),
        });
        is_turn_over = machine.scratch.end_turn_if_late();
        result
    });
    if is_turn_over {
        db.pause();
    }
    result
}

/// Checks that a script compiles, and caches it.
pub fn load_script(db: &Keyspace<'_>, source: &[u8]) -> Result<Sha> {
    let (server, sha) = (db.server(), Sha::of(source));
    Interpreter::lend(server, |Interpreter { machine, compiled, .. }| {
        compiled.find(&mut machine.vm, server, sha, Some(source), db.client_id())?;
        if server.scripts.cache.confirm(&sha) { Ok(sha) } else { Err(cache::FULL) }
    })
}

/// Runs a library's code, to learn which functions it has.
pub fn examine(
    db: &mut Keyspace<'_>,
    request: Args<'_>,
    (header, source): (LibraryHeader, &[u8]),
    deadline: Instant,
) -> Result<Library> {
    let functions = Interpreter::lend(db.server(), |it| {
        functions::examine(&mut it.machine, db, request, source, deadline)
    })?;
    Ok(Library {
        name: header.name,
        source: source.into(),
        functions,
        loader: db.client_id(),
        version: super::new_version(),
    })
}

/// Whether a request can be given just the shards of its declared keys.
#[inline]
pub fn keeps_to_keys(server: &Server, named: Named<'_>) -> bool {
    let may_have_promised = match named {
        Named::Source(source) => source.starts_with(b"#!"),
        Named::Sha(_) => server.scripts.cache.has_seen_headers(),
        Named::Function(_) => false,
    };
    (may_have_promised || header::all_keep_to_keys(server)) && look_up_promise(server, named)
}

/// Whether it has the flag `no-writes`.
pub fn declares_no_writes(server: &Server, named: Named<'_>) -> bool {
    let declares = |conduct: &Conduct| conduct.has(Flags::NO_WRITES);
    match named {
        Named::Source(source) => {
            header::script_flags(source).is_ok_and(|it| declares(&Conduct::of_script(it)))
        }
        Named::Sha(sha) => Sha::parse(sha)
            .and_then(|sha| server.scripts.cache.get(&sha))
            .is_some_and(|script| declares(&script.conduct)),
        Named::Function(name) => (server.scripts.functions.catalog().find(name))
            .is_some_and(|(library, index)| declares(&library.functions[index].conduct)),
    }
}

/// Asks this thread's state if it can, which takes no lock.
fn look_up_promise(server: &Server, named: Named<'_>) -> bool {
    IDLE.with_borrow(|idle| {
        let of_script =
            |sha: Sha| Compiled::keeps_to_keys(idle.last().map(|it| &it.compiled), server, &sha);
        match named {
            Named::Sha(sha) => Sha::parse(sha).and_then(of_script).unwrap_or(false),
            Named::Source(source) => of_script(Sha::of(source)).unwrap_or_else(|| {
                header::script_flags(source)
                    .is_ok_and(|it| Conduct::of_script(it).keeps_to_keys(server))
            }),
            Named::Function(name) => {
                Loaded::keeps_to_keys(idle.last().map(|it| &it.loaded), server, name)
            }
        }
    })
}

/// Checks the declared flags against the request and the server, and applies them.
#[inline]
fn admit(run: &mut Run<'_, '_>, conduct: &Conduct) -> Result {
    // It was planned for when the name stood for something else, or before it had strayed.
    if run.db.is_confined() && !conduct.keeps_to_keys(run.db.server()) {
        return Err(Error::Strayed);
    }
    let Some(flags) = conduct.flags else { return Ok(()) };
    if run.db.server().cluster.is_some() {
        if flags.has(Flags::NO_CLUSTER) {
            return Err(Error::Fixed(
                "ERR Can not run script on cluster, 'no-cluster' flag is set.",
            ));
        }
        if !flags.has(Flags::ALLOW_CROSS_SLOT_KEYS) {
            run.slot = ScriptSlot::of_declared(run.invocation.keys);
        }
    }
    run.allows_oom = flags.has(Flags::ALLOW_OOM);
    if flags.has(Flags::NO_WRITES) {
        run.invocation.is_read_only = true;
    } else if !run.allows_oom && run.db.is_full() {
        return Err(OUT_OF_MEMORY);
    } else if run.invocation.is_read_only {
        return Err(Error::Fixed(
            "ERR Can not execute a script with write flag using *_ro command.",
        ));
    }
    Ok(())
}

#[inline]
fn push_words(stack: &mut Stack<'_>, words: Args<'_>) {
    let table = stack.push_table(words.len(), 0);
    for (index, word) in words.iter().enumerate() {
        stack.push_string(word);
        stack.set_item(table, index + 1);
        if stack.is_exhausted() {
            return;
        }
    }
}

/// Calls what is above the error handler, and replies with its result.
#[inline]
fn call(
    stack: &mut Stack<'_>,
    run: &mut Run<'_, '_>,
    handler: Slot,
    conduct: &Conduct,
    reply: &mut Reply,
) -> Result {
    let has_returned = run.work(stack, WORK_PER_RUN) && stack.call(run, handler + 1, Some(handler));
    stack.truncate(handler + 1);
    if stack.is_exhausted() {
        run.stop.get_or_insert(Stop::OutOfMemory);
    }
    if run.stop == Some(Stop::Strayed) {
        conduct.note_straying();
        return Err(Error::Strayed);
    }
    if has_returned && run.stop.is_none() {
        to_reply::write(stack, run, handler + 1, reply);
    }
    if !has_returned || run.stop.is_some() {
        let is_counted = run.stop.is_none() && to_reply::is_counted(stack, run, handler + 1);
        let report = failure::report(stack, run);
        run.write_error(&report, is_counted, reply);
    }
    if run.has_configured_json {
        let restore = stack.push_kept(&run.sandbox.restore_json);
        run.has_spoiled_state |= !stack.call(run, restore, None);
    }
    Ok(())
}

/// The compiler's complaint, which is at the top of the stack.
fn compile_error(stack: &Stack<'_>, preamble: &str) -> Error {
    match stack.string(stack.top()) {
        Some(complaint) if !stack.is_exhausted() => Error::quoting(preamble, complaint, ""),
        _ => Error::Fixed(Stop::OutOfMemory.message()),
    }
}
