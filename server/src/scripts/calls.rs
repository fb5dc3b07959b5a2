//! `redis.call`: a script's commands.

use super::api::answer;
use super::failure::{push_error, raise};
use super::run::{BYTES_PER_UNIT, Run, Stop, WORK_PER_TURN};
use super::to_lua;
use super::vm::{Kind, MAX_MEMORY, Outcome, Stack};
use crate::commands::{self, Command, Error, Flag, Run as Needs};
use crate::protocol::{Args, Requests, spell_double};

/// A command that is quick takes as long as this many Lua instructions.
const WORK_PER_CALL: usize = 60;
/// More declared keys than this are looked up by hash.
const FEW_KEYS: usize = 16;

const UNKNOWN: Error = Error::Fixed("ERR Unknown Redis command called from script");
const WRONG_ARITY: Error =
    Error::Fixed("ERR Wrong number of args calling Redis command from script");
const NOT_ALLOWED: Error = Error::Fixed("ERR This Redis command is not allowed from script");
const UNDECLARED: Error = Error::Fixed(
    "ERR Script attempted to access undeclared keys after it had written. Declare them, or give \
    the script the flag allow-cross-slot-keys.",
);

pub fn call(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    call_or(Outcome::Raise, stack, run)
}

pub fn pcall(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    call_or(Outcome::Return(1), stack, run)
}

pub fn acl_check_cmd(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    let (args, user) = match take_request(stack, &mut run.scratch.request) {
        Ok(args) => (args, run.user.as_deref()),
        Err(message) => return raise(stack, message),
    };
    match commands::resolve(args) {
        Ok(command) => answer(stack, user.is_none_or(|it| it.denial(command, args).is_none())),
        // With a wrong number of words, its keys cannot be made out.
        Err((_, Some(command))) => answer(stack, user.is_none_or(|it| it.may_run(command))),
        Err(_) => raise(stack, "ERR Invalid command passed to redis.acl_check_cmd()"),
    }
}

#[inline]
fn call_or(on_error: Outcome, stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    if !run.work(stack, WORK_PER_CALL) {
        return run.raise_stop(stack);
    }
    let mut request = std::mem::take(&mut run.scratch.request);
    let result = take_request(stack, &mut request).map(|args| execute(run, args));
    let sent = request.bytes.len();
    run.scratch.request = request;
    let outcome = match result {
        _ if run.stop.is_some() => return run.raise_stop(stack),
        Ok(Ok(())) if to_lua::push_reply(stack, &mut run.scratch.reply) => Outcome::Return(1),
        Ok(Ok(())) => on_error,
        Ok(Err(message)) => {
            to_lua::push_failure(stack, &message);
            on_error
        }
        Err(message) => {
            push_error(stack, message.as_bytes());
            on_error
        }
    };
    // No count of instructions or bytes shows what a command such as KEYS has cost.
    let effort = if run.db.was_call_slow() { WORK_PER_TURN } else { 0 };
    run.spend(stack, effort + (sent + run.scratch.reply.len()) / BYTES_PER_UNIT, outcome)
}

/// Copies a native's arguments.
#[inline]
fn take_request<'a>(
    stack: &mut Stack<'_>,
    request: &'a mut Requests,
) -> Result<Args<'a>, &'static str> {
    let count = stack.top();
    if count == 0 {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    request.clear();
    for slot in 1..=count {
        match stack.string(slot) {
            Some(word) if request.bytes.len() + word.len() > MAX_MEMORY => {
                return Err("ERR A command from a script is limited to 256 MiB");
            }
            Some(word) => request.append_word(word),
            None if stack.kind(slot) == Kind::Number => append_number(request, stack.number(slot)),
            None => return Err("ERR Lua redis lib command arguments must be strings or integers"),
        }
    }
    // The reply needs room, and Lua allows a frame only so much.
    if count > 1000 {
        stack.truncate(0);
    }
    Ok(request.args(0..count as u32))
}

fn append_number(request: &mut Requests, number: f64) {
    match (number.is_nan(), number.is_sign_negative()) {
        (true, true) => request.append_word(b"-nan"),
        (true, false) => request.append_word(b"nan"),
        // The sum has no negative zero.
        (false, _) => request.append_word(&spell_double(number + 0.0)),
    }
}

/// Leaves the reply in the scratch buffer, or returns the error's message.
#[inline]
fn execute(run: &mut Run<'_, '_>, args: Args<'_>) -> Result<(), Vec<u8>> {
    run.scratch.reply.clear();
    run.scratch.reply.resp = run.resp;
    let command = commands::resolve(args).map_err(|(_, command)| {
        let error = if command.is_some() { WRONG_ARITY } else { UNKNOWN };
        reject(run, command, &error)
    })?;
    admit(run, command, args).map_err(|error| reject(run, Some(command), &error))?;
    let result = match command.run {
        Needs::Session(_) => select(run, command, args),
        _ => on_keyspace(run, command, args),
    };
    result.map_err(|error| error.message(command.name))
}

/// Counts a request that is not run, and gives the error's message.
#[cold]
fn reject(run: &Run<'_, '_>, command: Option<&Command>, error: &Error) -> Vec<u8> {
    // A script that has strayed is run again.
    if run.stop.is_none() {
        run.stats().note_rejection(command, error);
    }
    error.message("")
}

fn select(run: &mut Run<'_, '_>, command: &Command, args: Args<'_>) -> commands::Result {
    let reply = &mut run.scratch.reply;
    run.db.record(command, args, |db| {
        db.change_to(commands::database(&args[1], db.server().databases())?);
        reply.ok();
        Ok(())
    })
}

#[inline]
fn publishes(command: &Command) -> bool {
    command.has(Flag::PubSub) && matches!(command.name, "publish" | "spublish")
}

/// Checks that the script may make a request.
#[inline]
fn admit(run: &mut Run<'_, '_>, command: &Command, args: Args<'_>) -> commands::Result {
    let needs_connection = matches!(command.run, Needs::Session(_) | Needs::Watch | Needs::Exec);
    if command.has(Flag::NoScript) || needs_connection && command.name != "select" {
        return Err(NOT_ALLOWED);
    }
    if let Some(error) = run.user.as_ref().and_then(|user| run.db.denial(user, command, args)) {
        return Err(error);
    }
    // In Redis, PFCOUNT stores the count that it has worked out.
    if run.invocation.is_read_only
        && (command.has(Flag::Write) || publishes(command) || command.name == "pfcount")
    {
        return Err(Error::Fixed("ERR Write commands are not allowed from read-only scripts."));
    }
    if let Some(cluster) = &run.db.server().cluster {
        cluster.admit_from_script(run.db.door(), &mut run.slot, command, args)?;
    }
    if run.db.is_confined() && !keeps_to_keys(run, command, args) {
        if !run.has_written && !run.has_published {
            run.stop = Some(Stop::Strayed);
        }
        return Err(UNDECLARED);
    }
    Ok(())
}

#[inline]
fn on_keyspace(run: &mut Run<'_, '_>, command: &Command, args: Args<'_>) -> commands::Result {
    let is_first_write = command.has(Flag::Write) && !run.has_written;
    if is_first_write && let Some(error) = run.db.server().snapshots.objection_to_writes() {
        return Err(error);
    }
    if is_first_write && !run.begin_writing() {
        return Ok(());
    }
    run.has_published |= publishes(command);
    let may_be_refused = !run.allows_oom && (is_first_write || !run.has_written);
    let result = run.db.call(command, args, may_be_refused, &mut run.scratch.reply);
    if is_first_write && result == Err(commands::OUT_OF_MEMORY) {
        // A write that was refused does not let the next one through.
        run.has_written = false;
    }
    result
}

fn keeps_to_keys(run: &mut Run<'_, '_>, command: &Command, args: Args<'_>) -> bool {
    match command.run {
        Needs::Plain(_) | Needs::Session(_) => return true,
        Needs::Keys(_) | Needs::EachKey(..) => {}
        Needs::KeysOrAll(_, needs_all) if !needs_all(args) => {}
        _ => return false,
    }
    let (declared, mut keys) =
        (run.invocation.keys, command.key_positions(args).map(|at| args.at(at)));
    if declared.len() <= FEW_KEYS {
        return keys.all(|key| declared.iter().any(|it| it == key));
    }
    let declared = run.key_set.get_or_insert_with(|| Box::new(declared.iter().collect()));
    keys.all(|key| declared.contains(key))
}
