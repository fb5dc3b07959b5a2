//! The scripts that one Lua state has compiled.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use ahash::AHashMap;

use super::{Machine, admit, call, compile_error, push_words};
use crate::commands::{Error, Result};
use crate::protocol::Reply;
use crate::scripts::cache::{Script, Sha};
use crate::scripts::run::{Invocation, Run};
use crate::scripts::sandbox::{Mode, Sandbox};
use crate::scripts::vm::{Ref, Stack, Vm};
use crate::scripts::{Style, header};
use crate::server::Server;
use crate::shard::Keyspace;

pub const NO_SCRIPT: Error = Error::Fixed("NOSCRIPT No matching script. Please use EVAL.");

/// Past this much source all are forgotten, and compiled again as they are needed.
const MAX_SIZE: usize = 4 << 20;

#[derive(Default)]
pub struct Compiled {
    scripts: AHashMap<Sha, (Arc<Script>, Ref)>,
    size: usize,
    /// That of the cache, which holds all of these until it changes.
    version: u64,
}

impl Compiled {
    /// Unless the script is unknown.
    pub fn keeps_to_keys(own: Option<&Self>, server: &Server, sha: &Sha) -> Option<bool> {
        let cache = &server.scripts.cache;
        match own.filter(|own| own.version == cache.version()).and_then(|own| own.scripts.get(sha))
        {
            Some((script, _)) => Some(script.conduct.keeps_to_keys(server)),
            None => Some(cache.get(sha)?.conduct.keeps_to_keys(server)),
        }
    }

    /// A script and its function. Given the `source`, it is cached for `loader` if there is room.
    #[inline]
    pub fn find(
        &mut self,
        vm: &mut Vm,
        server: &Server,
        sha: Sha,
        source: Option<&[u8]>,
        loader: Option<u64>,
    ) -> Result<&(Arc<Script>, Ref)> {
        let version = server.scripts.cache.version();
        if self.version != version || (self.size > MAX_SIZE && !self.scripts.contains_key(&sha)) {
            let mut stack = vm.stack();
            self.scripts.values().for_each(|(_, function)| stack.release(function));
            *self = Self { version, ..Self::default() };
        }
        match self.scripts.entry(sha) {
            Entry::Occupied(entry) => Ok(entry.into_mut()),
            Entry::Vacant(entry) => {
                let stack = &mut vm.stack();
                let script = compile(stack, server, sha, source, loader)?;
                // Only a request that brought the source may undo a flush that came meanwhile.
                let cached = source.map(|_| server.scripts.cache.insert(sha, &script));
                if matches!(cached, Some(None)) {
                    // It serves this request alone.
                    self.version = 0;
                }
                self.size += script.size();
                Ok(entry.insert((cached.flatten().unwrap_or(script), stack.keep())))
            }
        }
    }

    #[inline]
    pub fn run(
        &mut self,
        machine: &mut Machine,
        db: &mut Keyspace<'_>,
        sha: Sha,
        source: Option<&[u8]>,
        invocation: Invocation<'_>,
        reply: &mut Reply,
    ) -> Result {
        let Machine { vm, sandbox, scratch, is_spoiled, .. } = machine;
        let (script, function) = self.find(vm, db.server(), sha, source, None)?;
        if source.is_none() {
            db.server().scripts.cache.note_run(script);
        }
        let mut run = Run::new(db, (sandbox, scratch), (Style::Script, &sha.0), invocation);
        admit(&mut run, &script.conduct)?;
        let stack = &mut vm.stack();
        sandbox.switch_to(stack, Mode::Script);
        let globals = sandbox.push_globals(stack, Mode::Script);
        for (name, words) in sandbox.argument_names.iter().zip([invocation.keys, invocation.values])
        {
            stack.push_kept(name);
            push_words(stack, words);
            stack.set(globals);
        }
        let handler = stack.push_kept(&sandbox.error_handler);
        stack.push_kept(function);
        let result = call(stack, &mut run, handler, &script.conduct, reply);
        *is_spoiled = run.spoils_state();
        result
    }
}

/// Leaves the script's function on the stack.
#[cold]
fn compile(
    stack: &mut Stack<'_>,
    server: &Server,
    sha: Sha,
    source: Option<&[u8]>,
    loader: Option<u64>,
) -> Result<Arc<Script>> {
    let script = match server.scripts.cache.get(&sha) {
        Some(script) => script,
        None => Arc::new(Script::new(source.ok_or(NO_SCRIPT)?, loader)?),
    };
    if !stack.compile(header::code(&script.source), c"@user_script") {
        return Err(compile_error(stack, "ERR Error compiling script (new function): "));
    }
    Ok(script)
}

/// Lets go of the last script's KEYS and ARGV.
pub fn forget_arguments(stack: &mut Stack<'_>, sandbox: &Sandbox) {
    let globals = sandbox.push_globals(stack, Mode::Script);
    for name in &sandbox.argument_names {
        stack.push_kept(name);
        stack.push_nil();
        stack.set(globals);
    }
}
