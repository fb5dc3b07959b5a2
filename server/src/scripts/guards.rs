//! Stands before those of Lua's own functions by which a script could affect another, get past
//! being stopped, or crash the server.

use std::ffi::CString;

use mlua::{Function, MultiValue, Table, Value};

use super::failure::raise_located;
use super::run::{BYTES_PER_UNIT, Run};
use super::sandbox::READ_ONLY;
use super::until_nul;
use super::vm::{Kind, Native, Outcome, Slot, Stack, Vm};

/// The most repetition marks in a pattern. Matching recurses once for each.
const MAX_REPETITIONS: usize = 1000;
/// Lua allows 200 nested calls from C, but those from `gsub` take over 8 KiB of stack each.
const MAX_MACHINE_DEPTH: usize = 256 << 10;
/// The most values that Lua lets a function return.
const MAX_RESULTS: i64 = 8000;
/// A new coroutine starts a count of its own, and may end before the hook is called.
const WORK_PER_COROUTINE: usize = 256;

const GUARDS: &[(&str, &str, Native)] = &[
    ("_G", "rawset", refuse_proxy),
    ("_G", "setmetatable", refuse_proxy),
    ("_G", "rawget", see_through_proxy),
    ("_G", "next", see_through_proxy),
    ("_G", "pairs", pairs),
    ("_G", "setfenv", setfenv),
    ("_G", "collectgarbage", collectgarbage),
    ("_G", "pcall", pcall),
    ("_G", "xpcall", xpcall),
    ("_G", "loadstring", loadstring),
    ("_G", "load", load),
    ("_G", "unpack", unpack),
    ("table", "insert", refuse_proxy),
    ("table", "foreach", see_through_proxy),
    ("table", "sort", sort),
    ("string", "rep", repeat),
    ("string", "find", find),
    ("string", "match", match_pattern),
    ("string", "gmatch", match_pattern),
    ("string", "gfind", match_pattern),
    ("string", "gsub", match_pattern),
    ("coroutine", "create", start_coroutine),
    ("coroutine", "wrap", wrap),
    ("coroutine", "resume", resume),
];

pub fn install(vm: &Vm) -> mlua::Result<()> {
    GUARDS.iter().try_for_each(|&(library, name, guard)| {
        let library: Table = vm.lua().globals().get(library)?;
        library.set(name, vm.guard(guard, library.get(name)?)?)
    })
}

/// Guards cjson's settings, and returns a function that puts them back as they are now.
pub fn watch_json_settings(vm: &Vm) -> mlua::Result<Function> {
    const RESTORE: &str = "
        local defaults, next, unpack = ..., next, unpack
        return function()
            for setting, values in next, defaults do setting(unpack(values)) end
        end";
    let note: Native = |_, run| {
        run.has_configured_json = true;
        Outcome::Proceed
    };
    let (lua, json) = (vm.lua(), vm.lua().globals().get::<Table>("cjson")?);
    let defaults = lua.create_table()?;
    for (name, value) in json.pairs().collect::<mlua::Result<Vec<(String, Value)>>>()? {
        if let (Value::Function(setting), true) = (value, name.contains("code_")) {
            defaults.set(&setting, lua.create_sequence_from(setting.call::<MultiValue>(())?)?)?;
            json.set(name, vm.guard(note, Some(setting))?)?;
        }
    }
    lua.load(RESTORE).call(defaults)
}

fn refuse_proxy(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    if !run.sandbox.unveil(stack, 1) {
        return Outcome::Proceed;
    }
    stack.push_string(READ_ONLY.as_bytes());
    Outcome::Raise
}

fn see_through_proxy(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    run.sandbox.unveil(stack, 1);
    Outcome::Proceed
}

fn pairs(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    if stack.has_metatable(1) && stack.kind(1) == Kind::Table {
        // It may be a proxy, which only the guarded `next` sees through.
        stack.push_kept(&run.sandbox.next);
        stack.push_copy(1);
        stack.push_nil();
        return Outcome::Return(3);
    }
    Outcome::Proceed
}

fn setfenv(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    // Level 0 is the thread, whose environment every script that is compiled later would get.
    run.has_spoiled_state |= stack.int(1) == Some(0);
    Outcome::Proceed
}

fn collectgarbage(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    let option = stack.string(1).map(until_nul);
    run.has_spoiled_state |= matches!(option, Some(b"stop" | b"setpause" | b"setstepmul"));
    let work = if option == Some(b"count") { 0 } else { 10_000 };
    run.spend(stack, work, Outcome::Proceed)
}

/// As in Redis, an error reply is caught as its text.
fn pcall(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    if stack.top() == 0 {
        return Outcome::BadArgument(1, c"value expected");
    }
    stack.push_boolean(true);
    stack.insert(1);
    if stack.call(run, 2, None) {
        return Outcome::Return(stack.top());
    }
    stack.push_boolean(false);
    stack.replace(1);
    if stack.kind(2) == Kind::Table
        && matches!(stack.push_field(2, "err"), Kind::String | Kind::Number)
    {
        stack.replace(2);
    }
    stack.truncate(2);
    run.spend(stack, 0, Outcome::Return(2))
}

/// The handler of an error from the hook would run without the hook, and could never be stopped.
fn xpcall(stack: &mut Stack<'_>, _: &mut Run<'_, '_>) -> Outcome {
    if stack.kind(2) == Kind::Function {
        stack.truncate(2);
        stack.push_closure(handle_unless_stopped);
    }
    Outcome::Proceed
}

fn handle_unless_stopped(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    if run.stop.is_none() {
        stack.push_enclosed();
        stack.insert(1);
        if !stack.call(run, 1, None) {
            stack.push_string(b"error in error handling");
            return Outcome::Return(1);
        }
    }
    stack.truncate(1);
    Outcome::Return(1)
}

fn loadstring(stack: &mut Stack<'_>, _: &mut Run<'_, '_>) -> Outcome {
    match stack.text(1).map(<[u8]>::to_vec) {
        Some(source) => compile(stack, &source, &source),
        None => Outcome::BadType(1, c"string"),
    }
}

/// Reads all the pieces first. Lua's parser is not safe from what a reader can do while it waits.
fn load(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    if stack.kind(1) != Kind::Function {
        return Outcome::BadType(1, c"function");
    }
    let mut source = Vec::new();
    let failure = read_source(stack, run, &mut source).err();
    stack.refund(source.len());
    failure.unwrap_or_else(|| compile(stack, &source, b"=(load)"))
}

/// What is in `source` is charged to the script, since the reader may call `load` in turn.
fn read_source(
    stack: &mut Stack<'_>,
    run: &mut Run<'_, '_>,
    source: &mut Vec<u8>,
) -> Result<(), Outcome> {
    let piece = stack.top() + 1;
    loop {
        stack.push_copy(1);
        if !stack.call(run, piece, None) {
            return Err(fail_to_load(stack));
        }
        stack.truncate(piece);
        if stack.kind(piece) != Kind::Nil && stack.text(piece).is_none() {
            stack.push_located(b"reader function must return a string");
            return Err(fail_to_load(stack));
        }
        let text = stack.string(piece).unwrap_or_default();
        if !run.work(stack, 10) || !stack.charge(text.len()) {
            return Err(run.raise_stop(stack));
        }
        source.extend_from_slice(text);
        let is_last = text.is_empty();
        stack.truncate(piece - 1);
        if is_last {
            return Ok(());
        }
    }
}

/// The chunk's name is the second argument.
fn compile(stack: &mut Stack<'_>, source: &[u8], default_name: &[u8]) -> Outcome {
    let name = if stack.kind(2) == Kind::Nil { Some(default_name) } else { stack.text(2) };
    let Some(name) = name.map(|name| CString::new(until_nul(name)).unwrap_or_default()) else {
        return Outcome::BadType(2, c"string");
    };
    if stack.compile(source, &name) { Outcome::Return(1) } else { fail_to_load(stack) }
}

/// Returns nil and the error at the top of the stack.
fn fail_to_load(stack: &mut Stack<'_>) -> Outcome {
    stack.push_nil();
    stack.insert(stack.top() - 1);
    Outcome::Return(2)
}

/// Lua's own check of the count overflows.
fn unpack(stack: &mut Stack<'_>, _: &mut Run<'_, '_>) -> Outcome {
    let (first, last) =
        (stack.int(2).unwrap_or(1), stack.int(3).unwrap_or_else(|| stack.len(1) as i32));
    if stack.kind(1) == Kind::Table && i64::from(last) - i64::from(first) >= MAX_RESULTS {
        return raise_located(stack, "too many results to unpack");
    }
    Outcome::Proceed
}

fn sort(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    run.spend(stack, stack.len(1) * 20, Outcome::Proceed)
}

/// Spares Lua a long loop that could only fail, or would add nothing.
fn repeat(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    match (stack.string(1).map(<[u8]>::len), stack.int(2)) {
        (Some(0), Some(_)) => {
            stack.truncate(1);
            Outcome::Return(1)
        }
        (Some(len), Some(count @ 1..)) if !stack.admits(len * count as usize) => {
            run.raise_stop(stack)
        }
        _ => Outcome::Proceed,
    }
}

fn find(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    const IS_PLAIN: Slot = 4;
    if stack.is_true(IS_PLAIN) { scan(stack, run) } else { match_pattern(stack, run) }
}

fn match_pattern(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    if stack.machine_depth() > MAX_MACHINE_DEPTH {
        return raise_located(stack, "C stack overflow");
    }
    let pattern = stack.string(2).filter(|pattern| pattern.len() > MAX_REPETITIONS);
    let marks = pattern.unwrap_or_default().iter().filter(|byte| b"?*+-".contains(byte));
    if marks.count() > MAX_REPETITIONS {
        return raise_located(stack, "pattern too complex");
    }
    scan(stack, run)
}

fn scan(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    run.spend(stack, stack.len(1) / BYTES_PER_UNIT, Outcome::Proceed)
}

fn start_coroutine(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    run.spend(stack, WORK_PER_COROUTINE, Outcome::Proceed)
}

fn wrap(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    run.spend(stack, WORK_PER_COROUTINE, Outcome::ProceedAndGuard(resume_wrapped))
}

fn resume(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    stack.prepare_resume();
    run.spend(stack, 0, Outcome::Proceed)
}

fn resume_wrapped(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    stack.prepare_wrapped_resume();
    run.spend(stack, 0, Outcome::Proceed)
}
