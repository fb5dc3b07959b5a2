//! The `redis` table.

use super::cache::Sha;
use super::failure::{push_error, raise};
use super::run::{BYTES_PER_UNIT, Run};
use super::sandbox::Mode;
use super::vm::{Native, Outcome, Stack, Vm};
use super::{calls, register, until_nul};
use crate::admin::REDIS_VERSION;
use crate::protocol::Resp;

const MAX_LOGGED: usize = 4096;

const EVERYWHERE: &[(&str, Native)] = &[("log", log)];
const WHILE_LOADING: &[(&str, Native)] = &[("register_function", register::register_function)];
const WHILE_RUNNING: &[(&str, Native)] = &[
    ("call", calls::call),
    ("pcall", calls::pcall),
    ("acl_check_cmd", calls::acl_check_cmd),
    ("sha1hex", sha1hex),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("setresp", setresp),
    ("set_repl", set_repl),
];
/// What these do in Redis when no debugger is attached.
const IN_SCRIPTS: &[(&str, Native)] = &[
    ("replicate_commands", |stack, _| answer(stack, true)),
    ("breakpoint", |stack, _| answer(stack, false)),
    ("debug", |_, _| Outcome::Return(0)),
];

const LOG_LEVELS: &[(&str, u8)] =
    &[("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)];
const REPLICATION_TARGETS: &[(&str, u8)] =
    &[("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];

pub fn table(vm: &Vm, mode: Mode) -> mlua::Result<mlua::Table> {
    let (natives, constants) = match mode {
        Mode::Script => ([WHILE_RUNNING, IN_SCRIPTS], REPLICATION_TARGETS),
        Mode::Function => ([WHILE_RUNNING, &[]], REPLICATION_TARGETS),
        Mode::Loading => ([WHILE_LOADING, &[]], &[][..]),
    };
    let table = vm.lua().create_table_from(LOG_LEVELS.iter().chain(constants).copied())?;
    for &(name, native) in natives.into_iter().flatten().chain(EVERYWHERE) {
        table.set(name, vm.native(native)?)?;
    }
    let parts = REDIS_VERSION.split('.').flat_map(str::parse::<u32>);
    table.set("REDIS_VERSION_NUM", parts.fold(0, |number, part| number << 8 | part))?;
    table.set("REDIS_VERSION", REDIS_VERSION)?;
    Ok(table)
}

pub fn answer(stack: &mut Stack<'_>, value: bool) -> Outcome {
    stack.push_boolean(value);
    Outcome::Return(1)
}

fn sha1hex(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    if stack.top() != 1 {
        return raise(stack, "ERR wrong number of arguments");
    }
    let sha = Sha::of(stack.text(1).unwrap_or_default());
    stack.push_string(&sha.0);
    run.spend(stack, stack.len(1) / BYTES_PER_UNIT, Outcome::Return(1))
}

const NOT_ONE_STRING: &[u8] = b"ERR wrong number or type of arguments";

fn error_reply(stack: &mut Stack<'_>, _: &mut Run<'_, '_>) -> Outcome {
    let text = stack.string(1).filter(|_| stack.top() == 1).map_or(NOT_ONE_STRING, until_nul);
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let (code, mut text) = match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = text {
        text = rest;
    }
    let message = [code, b" ", text].concat();
    push_error(stack, &message);
    Outcome::Return(1)
}

fn status_reply(stack: &mut Stack<'_>, _: &mut Run<'_, '_>) -> Outcome {
    if stack.top() != 1 || stack.string(1).is_none() {
        push_error(stack, NOT_ONE_STRING);
    } else {
        let table = stack.push_table(0, 1);
        stack.push_copy(1);
        stack.set_field(table, "ok");
    }
    Outcome::Return(1)
}

fn setresp(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    run.resp = match (stack.top(), stack.number(1) as i32) {
        (1, 2) => Resp::Two,
        (1, 3) => Resp::Three,
        (1, _) => return raise(stack, "ERR RESP version must be 2 or 3."),
        _ => return raise(stack, "ERR redis.setresp() requires one argument."),
    };
    Outcome::Return(0)
}

/// Nothing is replicated, so every valid choice comes to the same.
fn set_repl(stack: &mut Stack<'_>, _: &mut Run<'_, '_>) -> Outcome {
    match (stack.top(), stack.number(1) as i32) {
        (1, 0..=3) => Outcome::Return(0),
        (1, _) => raise(
            stack,
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ),
        _ => raise(stack, "ERR redis.set_repl() requires one argument."),
    }
}

fn log(stack: &mut Stack<'_>, _: &mut Run<'_, '_>) -> Outcome {
    if stack.top() < 2 {
        return raise(stack, "ERR redis.log() requires two arguments or more.");
    }
    match stack.int(1) {
        Some(0) => tracing::trace!("{}", log_line(stack)),
        Some(1) => tracing::debug!("{}", log_line(stack)),
        Some(2) => tracing::info!("{}", log_line(stack)),
        Some(3) => tracing::warn!("{}", log_line(stack)),
        Some(_) => return raise(stack, "ERR Invalid debug level."),
        None => return raise(stack, "ERR First argument must be a number (log level)."),
    }
    Outcome::Return(0)
}

fn log_line(stack: &mut Stack<'_>) -> String {
    let mut line = b"script:".to_vec();
    for slot in 2..=stack.top() {
        if let Some(word) = stack.text(slot) {
            line.extend(b" ".iter().chain(word).take(MAX_LOGGED - line.len()));
        }
    }
    String::from_utf8_lossy(&line).replace(char::is_control, " ")
}
