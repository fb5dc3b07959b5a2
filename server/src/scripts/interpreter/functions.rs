//! The libraries that one Lua state has loaded.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Instant;

use ahash::{AHashMap, AHashSet};

use super::{Machine, admit, call, compile_error, push_words};
use crate::commands::{Error, Result};
use crate::protocol::{Args, Reply};
use crate::scripts::catalog::{CATALOG_IS_FULL, Catalog, Function, MAX_CATALOG_SIZE};
use crate::scripts::register::Registry;
use crate::scripts::run::{Invocation, Run};
use crate::scripts::sandbox::Mode;
use crate::scripts::vm::{Ref, Stack, Vm};
use crate::scripts::{Style, failure, header};
use crate::server::Server;
use crate::shard::Keyspace;

pub const NO_FUNCTION: Error = Error::Fixed("ERR Function not found");

#[derive(Default)]
pub struct Loaded {
    catalog: Arc<Catalog>,
    version: u64,
    /// An array for each library that has been called here, by the library's version.
    callbacks: AHashMap<u64, Ref>,
}

impl Loaded {
    pub fn keeps_to_keys(own: Option<&Self>, server: &Server, name: &[u8]) -> bool {
        let ask = |catalog: &Catalog| {
            let found = catalog.find(name);
            found.is_some_and(|(library, index)| {
                library.functions[index].conduct.keeps_to_keys(server)
            })
        };
        match own.filter(|own| own.version == server.scripts.functions.version()) {
            Some(own) => ask(&own.catalog),
            None => ask(&server.scripts.functions.catalog()),
        }
    }

    #[cold]
    fn catch_up(&mut self, vm: &mut Vm, server: &Server) {
        self.version = server.scripts.functions.version();
        self.catalog = server.scripts.functions.catalog();
        let current: AHashSet<_> = self.catalog.libraries().map(|it| it.version).collect();
        let mut stack = vm.stack();
        for (_, callbacks) in self.callbacks.extract_if(|version, _| !current.contains(version)) {
            stack.release(&callbacks);
        }
    }

    pub fn run(
        &mut self,
        machine: &mut Machine,
        db: &mut Keyspace<'_>,
        name: &[u8],
        invocation: Invocation<'_>,
        reply: &mut Reply,
    ) -> Result {
        let Machine { vm, sandbox, scratch, is_spoiled, .. } = machine;
        if self.version != db.server().scripts.functions.version() {
            self.catch_up(vm, db.server());
        }
        let (library, index) = self.catalog.find(name).ok_or(NO_FUNCTION)?;
        let Function { name, conduct, .. } = &library.functions[index];
        let mut run = Run::new(db, (sandbox, scratch), (Style::Function, name), invocation);
        admit(&mut run, conduct)?;
        let stack = &mut vm.stack();
        let callbacks = match self.callbacks.entry(library.version) {
            Entry::Occupied(entry) => entry.into_mut(),
            // A library's code sees nothing that varies, so it registers the same in every state.
            Entry::Vacant(entry) => {
                let registry = load(stack, &mut run, &library.source);
                *is_spoiled = run.spoils_state();
                entry.insert(registry?.callbacks)
            }
        };
        sandbox.switch_to(stack, Mode::Function);
        let callbacks = stack.push_kept(callbacks);
        let handler = stack.push_kept(&sandbox.error_handler);
        stack.push_item(callbacks, index + 1);
        push_words(stack, invocation.keys);
        push_words(stack, invocation.values);
        let result = call(stack, &mut run, handler, conduct, reply);
        *is_spoiled = run.spoils_state();
        result
    }
}

pub fn examine(
    machine: &mut Machine,
    db: &mut Keyspace<'_>,
    request: Args<'_>,
    source: &[u8],
    deadline: Instant,
) -> Result<Vec<Function>> {
    if source.len() > MAX_CATALOG_SIZE {
        return Err(Error::Fixed(CATALOG_IS_FULL));
    }
    let Machine { vm, sandbox, scratch, is_spoiled, .. } = machine;
    let (keys, values) = (request.take(0), request.take(0));
    let invocation = Invocation { request, keys, values, is_read_only: true };
    let mut run = Run::new(db, (sandbox, scratch), (Style::Function, b""), invocation);
    run.deadline = Some(deadline);
    let stack = &mut vm.stack();
    let registry = load(stack, &mut run, source);
    *is_spoiled = run.spoils_state();
    let Registry { functions, callbacks, .. } = registry?;
    stack.release(&callbacks);
    if functions.is_empty() {
        Err(Error::Fixed("ERR No functions registered"))
    } else {
        Ok(functions)
    }
}

/// Runs a library's code. The stack must be empty, and is again after a success.
#[cold]
fn load(stack: &mut Stack<'_>, run: &mut Run<'_, '_>, source: &[u8]) -> Result<Registry> {
    if !stack.compile(header::code(source), c"@user_function") {
        return Err(compile_error(stack, "ERR Error compiling function: "));
    }
    run.sandbox.switch_to(stack, Mode::Loading);
    run.registry = Some(Box::new(Registry::new(stack)));
    let has_returned = stack.call(run, 1, None) & run.work(stack, 0);
    let registry = run.registry.take();
    stack.truncate((!has_returned).into());
    match registry {
        Some(registry) if has_returned => return Ok(*registry),
        Some(registry) => stack.release(&registry.callbacks),
        None => {}
    }
    Err(Error::quoting("ERR Error registering functions: ", &failure::message(stack, run), ""))
}
