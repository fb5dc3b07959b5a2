//! Errors, as values in Lua and as the replies that they end in.

use super::run::Run;
use super::until_nul;
use super::vm::{Kind, Outcome, Slot, Stack};

/// The most of an error's text, or of a chunk's name, that a reply repeats.
const MAX_REPEATED: usize = 1 << 20;

/// A chunk's name and a line in it.
pub struct Place(Vec<u8>, i32);

/// Pushes the table that stands for an error reply.
pub fn push_error(stack: &mut Stack<'_>, message: &[u8]) -> Slot {
    let table = stack.push_table(0, 1);
    stack.push_string(message);
    stack.set_field(table, "err");
    table
}

/// Raises an error reply.
pub fn raise(stack: &mut Stack<'_>, message: &str) -> Outcome {
    push_error(stack, message.as_bytes());
    Outcome::Raise
}

/// Raises a string that starts with the caller's place, as Lua's own functions do.
pub fn raise_located(stack: &mut Stack<'_>, message: impl AsRef<[u8]>) -> Outcome {
    stack.push_located(message.as_ref());
    Outcome::Raise
}

/// The handler of the errors that a script does not catch.
pub fn note_place(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Outcome {
    let caller = match stack.caller(1) {
        Some((_, _, true)) => stack.caller(2),
        script => script,
    };
    run.place = caller.map(|(source, line, _)| Place(source, line));
    Outcome::Return(1)
}

/// The code and text of the error at the top of the stack, or of why the script was stopped.
#[cold]
pub fn message(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Vec<u8> {
    if let Some(stop) = run.stop {
        return stop.message().into();
    }
    let error = stack.top();
    if stack.kind(error) == Kind::Table {
        stack.push_field(error, "err");
        return stack.text(error + 1).map_or(&b"ERR unknown error"[..], repeated).into();
    }
    stack.push_kept(&run.sandbox.tostring);
    stack.insert(error);
    stack.call(run, error, None);
    [&b"ERR "[..], stack.string(error).map_or(&b"unknown error"[..], repeated)].concat()
}

/// [`message`], and after it which script failed and where.
#[cold]
pub fn report(stack: &mut Stack<'_>, run: &mut Run<'_, '_>) -> Vec<u8> {
    let mut report = message(stack, run);
    if let Some(Place(source, line)) = &run.place {
        let line = format!(":{line}.");
        report
            .extend([b" script: ", run.name, b", on ", repeated(source), line.as_bytes()].concat());
    }
    report
}

fn repeated(text: &[u8]) -> &[u8] {
    until_nul(&text[..text.len().min(MAX_REPEATED)])
}
