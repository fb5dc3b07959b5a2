//! A script's result as a reply.
//!
//! Nothing here makes a Lua value, not even a field's name. That could run the collector, which
//! could take items from a weak table after they were counted.

use super::libraries::truncate;
use super::run::{BYTES_PER_UNIT, Run};
use super::to_lua::IS_COUNTED;
use super::until_nul;
use super::vm::{Kind, MAX_MEMORY, Ref, Slot, Stack, Vm};
use crate::protocol::{Reply, Resp};

const MAX_DEPTH: usize = 1000;
/// Enough for one level of nesting.
const SLOTS: i32 = 6;
/// What an item counts for besides its text. Tables that share parts can spell a reply of any size.
const OVERHEAD: usize = 32;
/// A reply that is joined to more than this would not be sent.
const MAX_PENDING: usize = 1 << 30;
/// Finding out what a table stands for takes as long as this many Lua instructions.
const WORK_PER_TABLE: usize = 20;
/// A walk over a table's keys also passes its empty slots, of which only the state's memory tells.
/// This much of that counts for a unit of work.
const MEMORY_PER_UNIT: usize = 128;

/// The reply is too large, or the script was stopped.
struct Abandoned;
type Result<T = ()> = std::result::Result<T, Abandoned>;

/// The fields by which a table stands for something else than an array.
pub struct FieldNames {
    err: Ref,
    is_counted: Ref,
    ok: Ref,
    double: Ref,
    big_number: Ref,
    verbatim_string: Ref,
    format: Ref,
    string: Ref,
    map: Ref,
    set: Ref,
}

impl FieldNames {
    pub fn new(vm: &Vm) -> mlua::Result<Self> {
        Ok(Self {
            err: vm.keep("err")?,
            is_counted: vm.keep(IS_COUNTED)?,
            ok: vm.keep("ok")?,
            double: vm.keep("double")?,
            big_number: vm.keep("big_number")?,
            verbatim_string: vm.keep("verbatim_string")?,
            format: vm.keep("format")?,
            string: vm.keep("string")?,
            map: vm.keep("map")?,
            set: vm.keep("set")?,
        })
    }
}

/// Writes nothing if the script is stopped meanwhile.
#[inline]
pub fn write(stack: &mut Stack<'_>, run: &mut Run<'_, '_>, slot: Slot, reply: &mut Reply) {
    let start = reply.mark();
    let mut writer = Writer { reply, run, size: 0 };
    let (result, size) = (writer.value(stack, slot, 0), writer.size);
    if result.is_err() || (size > 1 << 16 && reply.len() > MAX_PENDING) {
        reply.truncate(start);
        if run.stop.is_none() {
            run.write_error(b"ERR The reply of a script is limited to 256 MiB", false, reply);
        }
    }
}

/// Whether a value is the error of a command, which was counted when that failed.
#[cold]
pub fn is_counted(stack: &mut Stack<'_>, run: &Run<'_, '_>, slot: Slot) -> bool {
    let top = stack.top();
    let is_counted = stack.kind(slot) == Kind::Table
        && find(stack, slot, &run.sandbox.field_names.is_counted, Kind::Boolean)
        && stack.is_true(top + 1);
    stack.truncate(top);
    is_counted
}

struct Writer<'a, 'r, 'k> {
    reply: &'a mut Reply,
    run: &'a mut Run<'r, 'k>,
    size: usize,
}

impl Writer<'_, '_, '_> {
    #[inline]
    fn work(&mut self, stack: &Stack<'_>, units: usize) -> Result {
        if self.run.work(stack, units) { Ok(()) } else { Err(Abandoned) }
    }

    #[inline]
    fn charge(&mut self, stack: &Stack<'_>, size: usize) -> Result {
        self.size += size;
        if self.size > MAX_MEMORY {
            Err(Abandoned)
        } else {
            self.work(stack, size / BYTES_PER_UNIT)
        }
    }

    /// Pays for all the items at once, since a table that holds itself is counted at every level.
    fn open(&mut self, stack: &Stack<'_>, header: fn(&mut Reply, usize), len: usize) -> Result {
        header(self.reply, len);
        self.charge(stack, len * OVERHEAD)
    }

    /// The string in a slot, paid for.
    fn text<'s>(&mut self, stack: &'s Stack<'_>, slot: Slot) -> Result<&'s [u8]> {
        let text = stack.string(slot).unwrap_or_default();
        self.charge(stack, text.len()).map(|()| text)
    }

    fn value(&mut self, stack: &mut Stack<'_>, slot: Slot, depth: usize) -> Result {
        match stack.kind(slot) {
            Kind::Number => self.reply.integer(truncate(stack.number(slot))),
            Kind::String => {
                let text = self.text(stack, slot)?;
                self.reply.bulk(text);
            }
            Kind::Boolean if self.run.resp == Resp::Three => self.reply.truth(stack.is_true(slot)),
            Kind::Boolean if stack.is_true(slot) => self.reply.count(1),
            Kind::Table if depth == MAX_DEPTH || !stack.reserve(SLOTS) => {
                self.run.write_error(b"ERR reached lua stack limit", false, self.reply);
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
        self.work(stack, WORK_PER_TABLE)?;
        let (field, names) = (stack.top() + 1, &self.run.sandbox.field_names);
        if find(stack, table, &names.err, Kind::String) {
            let is_counted = is_counted(stack, self.run, table);
            let mut message = until_nul(self.text(stack, field)?);
            while let [rest @ .., b'\r' | b'\n'] = message {
                message = rest;
            }
            self.run.write_error(message, is_counted, self.reply);
        } else if find(stack, table, &names.ok, Kind::String) {
            let status = until_nul(self.text(stack, field)?);
            self.reply.status_bytes(status);
        } else if find(stack, table, &names.double, Kind::Number) {
            match stack.number(field) {
                number if number.is_nan() => self.reply.numeral(b',', b"nan"),
                number => self.reply.double(number),
            }
        } else if find(stack, table, &names.big_number, Kind::String) {
            let mut digits = self.text(stack, field)?.to_vec();
            digits.iter_mut().filter(|it| matches!(it, b'\r' | b'\n')).for_each(|it| *it = b' ');
            self.reply.numeral(b'(', &digits);
        } else if find_verbatim(stack, table, names) {
            let (name, text) =
                (until_nul(self.text(stack, field + 1)?), self.text(stack, field + 2)?);
            self.reply.formatted(std::array::from_fn(|at| *name.get(at).unwrap_or(&b' ')), text);
        } else if find(stack, table, &names.map, Kind::Table) {
            self.keyed(stack, field, Reply::map, |this, stack, key, value| {
                this.value(stack, key, depth)?;
                this.value(stack, value, depth)
            })?;
        } else if find(stack, table, &names.set, Kind::Table) {
            self.keyed(stack, field, Reply::set, |this, stack, key, _| {
                this.value(stack, key, depth)
            })?;
        } else {
            self.array(stack, table, depth)?;
        }
        Ok(())
    }

    /// A map or a set, with an item for each key.
    fn keyed(
        &mut self,
        stack: &mut Stack<'_>,
        table: Slot,
        header: fn(&mut Reply, usize),
        item: impl Fn(&mut Self, &mut Stack<'_>, Slot, Slot) -> Result,
    ) -> Result {
        let (len, walk) = (count_keys(stack, table), stack.memory() / MEMORY_PER_UNIT);
        self.work(stack, walk)?;
        self.open(stack, header, len)?;
        stack.for_each(table, |stack, key, value| item(self, stack, key, value))?;
        self.work(stack, walk)
    }

    /// The items up to the first nil.
    fn array(&mut self, stack: &mut Stack<'_>, table: Slot, depth: usize) -> Result {
        let has_item = |index: &usize| {
            let kind = stack.push_item(table, *index);
            stack.pop();
            kind != Kind::Nil
        };
        let len = (1..).take_while(has_item).count();
        self.open(stack, Reply::array, len)?;
        for index in 1..=len {
            stack.push_item(table, index);
            self.value(stack, stack.top(), depth)?;
            stack.pop();
        }
        Ok(())
    }
}

/// Pushes a field if it is of the right kind.
fn find(stack: &mut Stack<'_>, table: Slot, name: &Ref, kind: Kind) -> bool {
    stack.push_kept(name);
    let is_found = stack.look_up(table) == kind;
    if !is_found {
        stack.pop();
    }
    is_found
}

/// Pushes a verbatim string's table, format and text, if all are there.
fn find_verbatim(stack: &mut Stack<'_>, table: Slot, names: &FieldNames) -> bool {
    let top = stack.top();
    let is_found = find(stack, table, &names.verbatim_string, Kind::Table)
        && find(stack, top + 1, &names.format, Kind::String)
        && find(stack, top + 1, &names.string, Kind::String);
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
