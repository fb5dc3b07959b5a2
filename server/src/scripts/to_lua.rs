//! A command's reply as a Lua value.

use super::failure::push_error;
use super::vm::{Slot, Stack};
use crate::protocol::{Reply, integer};

/// Enough for one level of nesting.
const SLOTS: i32 = 6;
/// The field by which an error says that INFO's errorstats has it already.
pub const IS_COUNTED: &str = "ignore_error_stats_update";

/// Pushes one value, and says whether it is other than an error. If the memory runs out on the
/// way, the value is of no use.
#[inline]
pub fn push_reply(stack: &mut Stack<'_>, reply: &mut Reply) -> bool {
    let before = stack.top();
    let joined;
    let len = if reply.has_overflowed() { usize::MAX } else { reply.len() };
    let bytes = match reply.contiguous() {
        _ if !stack.admits(len) => &[],
        Some(bytes) => &bytes[..],
        None => {
            joined = reply.pieces().collect::<Vec<_>>().concat();
            &joined
        }
    };
    if Reader(bytes).push_value(stack).is_none() {
        stack.truncate(before);
        stack.push_boolean(false);
    }
    bytes.first() != Some(&b'-')
}

/// Pushes the error of a command.
pub fn push_failure(stack: &mut Stack<'_>, message: &[u8]) {
    let line = message.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
    let table = push_error(stack, &line.collect::<Vec<_>>());
    stack.push_boolean(true);
    stack.set_field(table, IS_COUNTED);
}

/// What is left of a reply that this server wrote, and so nests only a few levels deep.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let taken = self.0.get(..len)?;
        self.0 = self.0.get(len + "\r\n".len()..)?;
        Some(taken)
    }

    fn push_value(&mut self, stack: &mut Stack<'_>) -> Option<()> {
        let end = self.0.iter().position(|&byte| byte == b'\r')?;
        let (&kind, line) = self.take(end)?.split_first()?;
        let count = || usize::try_from(integer(line)?).ok();
        match kind {
            b':' => stack.push_number(integer(line)? as f64),
            b'$' | b'*' if line == b"-1" => stack.push_boolean(false),
            b'$' => stack.push_string(self.take(count()?)?),
            b'_' => stack.push_nil(),
            b'#' => stack.push_boolean(line == b"t"),
            b'-' => push_failure(stack, line),
            b'*' => self.push_array(stack, count()?)?,
            _ => {
                let wrapper = stack.push_table(0, 1);
                let name = match kind {
                    b'%' => self.push_map(stack, count()?, true).map(|()| "map")?,
                    b'~' => self.push_map(stack, count()?, false).map(|()| "set")?,
                    b'=' => self.push_verbatim(stack, count()?).map(|()| "verbatim_string")?,
                    b',' => {
                        stack.push_number(str::from_utf8(line).ok()?.parse().ok()?);
                        "double"
                    }
                    _ => {
                        stack.push_string(line);
                        if kind == b'(' { "big_number" } else { "ok" }
                    }
                };
                stack.set_field(wrapper, name);
            }
        }
        (!stack.is_exhausted()).then_some(())
    }

    fn push_array(&mut self, stack: &mut Stack<'_>, len: usize) -> Option<()> {
        let table = open_table(stack, len, 0)?;
        for index in 1..=len {
            self.push_value(stack)?;
            stack.set_item(table, index);
        }
        Some(())
    }

    fn push_map(&mut self, stack: &mut Stack<'_>, len: usize, has_values: bool) -> Option<()> {
        // Without a size, the table grows as Redis's does, and `pairs` finds the same order.
        let table = open_table(stack, 0, 0)?;
        for _ in 0..len {
            self.push_value(stack)?;
            if has_values {
                self.push_value(stack)?
            } else {
                stack.push_boolean(true)
            }
            stack.set(table);
        }
        Some(())
    }

    fn push_verbatim(&mut self, stack: &mut Stack<'_>, len: usize) -> Option<()> {
        let (format, text) = self.take(len)?.split_at_checked("txt:".len())?;
        let table = open_table(stack, 0, 2)?;
        for (name, value) in [("string", text), ("format", &format[..3])] {
            stack.push_string(value);
            stack.set_field(table, name);
        }
        Some(())
    }
}

fn open_table(stack: &mut Stack<'_>, items: usize, fields: usize) -> Option<Slot> {
    stack.reserve(SLOTS).then(|| stack.push_table(items, fields))
}
