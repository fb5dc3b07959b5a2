//! A script's result as a reply.

use super::until_nul;
use super::vm::{Kind, MAX_MEMORY, Slot, Stack};
use crate::protocol::{Reply, Resp};

const MAX_DEPTH: usize = 1000;
/// Enough for one level of nesting.
const SLOTS: i32 = 6;
/// What an item counts for besides its text. Tables that share parts can spell a reply of any size.
const OVERHEAD: usize = 32;
/// A reply that is joined to more than this would not be sent.
const MAX_PENDING: usize = 1 << 30;

struct TooLarge;
type Result<T = ()> = std::result::Result<T, TooLarge>;

/// `resp` is the protocol that the script has chosen. Returns the size that the result counts for.
#[inline]
pub fn write(stack: &mut Stack<'_>, slot: Slot, resp: Resp, reply: &mut Reply) -> usize {
    let start = reply.mark();
    let mut writer = Writer { reply, resp, size: 0 };
    let (result, size) = (writer.value(stack, slot, 0), writer.size);
    if result.is_err() || (size > 1 << 16 && reply.len() > MAX_PENDING) {
        reply.truncate(start);
        reply.error(b"ERR The reply of a script is limited to 256 MiB");
    }
    size
}

struct Writer<'a> {
    reply: &'a mut Reply,
    resp: Resp,
    size: usize,
}

impl Writer<'_> {
    #[inline]
    fn charge(&mut self, size: usize) -> Result {
        self.size += size;
        if self.size > MAX_MEMORY { Err(TooLarge) } else { Ok(()) }
    }

    /// Pays for all the items at once, since a table that holds itself is counted at every level.
    fn open(&mut self, header: fn(&mut Reply, usize), len: usize) -> Result {
        header(self.reply, len);
        self.charge(len * OVERHEAD)
    }

    /// The string in a slot, paid for.
    fn text<'s>(&mut self, stack: &'s Stack<'_>, slot: Slot) -> Result<&'s [u8]> {
        let text = stack.string(slot).unwrap_or_default();
        self.charge(text.len()).map(|()| text)
    }

    fn value(&mut self, stack: &mut Stack<'_>, slot: Slot, depth: usize) -> Result {
        match stack.kind(slot) {
            Kind::Number => self.reply.integer(truncated(stack.number(slot))),
            Kind::String => {
                let text = self.text(stack, slot)?;
                self.reply.bulk(text);
            }
            Kind::Boolean if self.resp == Resp::Three => self.reply.truth(stack.is_true(slot)),
            Kind::Boolean if stack.is_true(slot) => self.reply.count(1),
            Kind::Table if depth == MAX_DEPTH || !stack.reserve(SLOTS) => {
                self.reply.error(b"ERR reached lua stack limit");
            }
            Kind::Table => {
                let top = stack.top();
                self.table(stack, slot, depth + 1)?;
                stack.truncate(top);
            }
            Kind::Boolean | Kind::Nil | Kind::Function | Kind::Other => self.reply.null(),
        }
        Ok(())
    }

    fn table(&mut self, stack: &mut Stack<'_>, table: Slot, depth: usize) -> Result {
        let field = stack.top() + 1;
        if find(stack, table, "err", Kind::String) {
            let mut message = until_nul(self.text(stack, field)?);
            while let [rest @ .., b'\r' | b'\n'] = message {
                message = rest;
            }
            self.reply.error(message);
        } else if find(stack, table, "ok", Kind::String) {
            let status = until_nul(self.text(stack, field)?);
            self.reply.status_bytes(status);
        } else if find(stack, table, "double", Kind::Number) {
            match stack.number(field) {
                number if number.is_nan() => self.reply.numeral(b',', b"nan"),
                number => self.reply.double(number),
            }
        } else if find(stack, table, "big_number", Kind::String) {
            let mut digits = self.text(stack, field)?.to_vec();
            digits.iter_mut().filter(|it| matches!(it, b'\r' | b'\n')).for_each(|it| *it = b' ');
            self.reply.numeral(b'(', &digits);
        } else if find_verbatim(stack, table) {
            let (name, text) =
                (until_nul(self.text(stack, field + 1)?), self.text(stack, field + 2)?);
            self.reply.formatted(std::array::from_fn(|at| *name.get(at).unwrap_or(&b' ')), text);
        } else if find(stack, table, "map", Kind::Table) {
            self.open(Reply::map, count_keys(stack, field))?;
            stack.for_each(field, |stack, key, value| {
                self.value(stack, key, depth)?;
                self.value(stack, value, depth)
            })?;
        } else if find(stack, table, "set", Kind::Table) {
            self.open(Reply::set, count_keys(stack, field))?;
            stack.for_each(field, |stack, key, _| self.value(stack, key, depth))?;
        } else {
            self.array(stack, table, depth)?;
        }
        Ok(())
    }

    /// The items up to the first nil.
    fn array(&mut self, stack: &mut Stack<'_>, table: Slot, depth: usize) -> Result {
        let has_item = |index: &usize| {
            let kind = stack.push_item(table, *index);
            stack.pop();
            kind != Kind::Nil
        };
        let len = (1..).take_while(has_item).count();
        self.open(Reply::array, len)?;
        for index in 1..=len {
            stack.push_item(table, index);
            self.value(stack, stack.top(), depth)?;
            stack.pop();
        }
        Ok(())
    }
}

/// Pushes a field if it is of the right kind.
fn find(stack: &mut Stack<'_>, table: Slot, name: &str, kind: Kind) -> bool {
    let is_found = stack.push_field(table, name) == kind;
    if !is_found {
        stack.pop();
    }
    is_found
}

/// Pushes a verbatim string's table, format and text, if all are there.
fn find_verbatim(stack: &mut Stack<'_>, table: Slot) -> bool {
    let top = stack.top();
    let is_found = find(stack, table, "verbatim_string", Kind::Table)
        && find(stack, top + 1, "format", Kind::String)
        && find(stack, top + 1, "string", Kind::String);
    if !is_found {
        stack.truncate(top);
    }
    is_found
}

fn count_keys(stack: &mut Stack<'_>, table: Slot) -> usize {
    let mut count = 0;
    let Ok(()) = stack.for_each::<std::convert::Infallible>(table, |_, _, _| {
        count += 1;
        Ok(())
    });
    count
}

/// What does not fit becomes the least integer, as in Redis on x86.
#[inline]
fn truncated(number: f64) -> i64 {
    if number < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
