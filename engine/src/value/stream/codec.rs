//! A stream as elements, each of which has numbers for a name. docs/storage.md lists them.

use super::block::{Block, read_number, write_number};
use super::ordered::Position;
use super::{Delivery, Group, Log, Marks, Pair, Stream, StreamEntry, StreamId, size_class};

/// The first number of each element.
const MARKS: u64 = 0;
const BLOCK: u64 = 1;
const GROUP: u64 = 2;
/// Of the last group.
const CONSUMER: u64 = 3;
/// Of the last consumer.
const PENDING: u64 = 4;

/// In place of a number that is not known.
const NONE: u64 = u64::MAX;

/// How far a stream has been encoded.
#[derive(Default)]
pub(in crate::value) struct Cursor {
    has_begun: bool,
    blocks: usize,
    group: Level,
    consumer: Level,
    pending: Position,
    name: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
struct Level {
    /// Of the one whose members are being encoded.
    current: Option<Position>,
    next: Position,
}

impl Cursor {
    /// The next element of a stream that is the same at every call.
    pub fn next<'a>(&'a mut self, stream: &'a Stream) -> Option<Pair<'a>> {
        if !std::mem::replace(&mut self.has_begun, true) {
            let Marks { last_id: last, entries_added, max_deleted_id: deleted } = stream.log.marks;
            return self
                .element(&[MARKS, last.ms, last.seq, entries_added, deleted.ms, deleted.seq], &[]);
        }
        if let Some(block @ Block { base, last, .. }) = stream.log.blocks.get(self.blocks) {
            self.blocks += 1;
            let [appended, weight, names] =
                [block.appended, block.weight, block.names_len].map(|it| it as u64);
            let numbers = [BLOCK, base.ms, base.seq, last.ms, last.seq, appended, weight, names];
            return self.element(&numbers, &block.bytes);
        }
        if let Some((_, group)) = self.group.current.and_then(|mut at| stream.groups.step(&mut at))
        {
            let consumer = self.consumer.current.and_then(|mut at| group.consumers.step(&mut at));
            if let Some(&(id, ())) = consumer.and_then(|(_, it)| it.pending.step(&mut self.pending))
            {
                let Delivery { at, count } = group.pending(id)?.delivery;
                return self.element(&[PENDING, id.ms, id.seq, at, count], &[]);
            }
            (self.consumer.current, self.pending) = (Some(self.consumer.next), Position::default());
            if let Some((name, it)) = group.consumers.step(&mut self.consumer.next) {
                return self.element(&[CONSUMER, it.seen_at, it.active_at.unwrap_or(NONE)], name);
            }
        }
        (self.group.current, self.consumer) = (Some(self.group.next), Level::default());
        let (name, Group { last_id, entries_read, .. }) =
            stream.groups.step(&mut self.group.next)?;
        self.element(&[GROUP, last_id.ms, last_id.seq, entries_read.unwrap_or(NONE)], name)
    }

    fn element<'a>(&'a mut self, numbers: &[u64], value: &'a [u8]) -> Option<Pair<'a>> {
        self.name.clear();
        numbers.iter().for_each(|&number| write_number(&mut self.name, number));
        Some((&self.name, value))
    }
}

fn read_id(numbers: &mut &[u8]) -> Option<StreamId> {
    Some(StreamId { ms: read_number(numbers)?, seq: read_number(numbers)? })
}

fn read_optional(numbers: &mut &[u8]) -> Option<Option<u64>> {
    read_number(numbers).map(|number| (number != NONE).then_some(number))
}

/// The block that comes next in `log`.
fn read_block(numbers: &mut &[u8], value: &[u8], log: &Log) -> Option<Block> {
    let (base, last) = (read_id(numbers)?, read_id(numbers)?);
    let mut count = || u32::try_from(read_number(numbers)?).ok().map(|count| count as usize);
    let (appended, weight, names_len) =
        (count()?, count()?, count().filter(|&it| it <= value.len())?);
    let mut bytes = Vec::with_capacity(size_class(value.len()));
    bytes.extend_from_slice(value);
    let mut block = Block { base, last, appended, weight, names_len, len: 0, bytes };
    let (mut least, most) = (Some(base), last.min(log.marks.last_id));
    let is_in_order = |entry: StreamEntry<'_>| {
        let least = std::mem::replace(&mut least, entry.id.next());
        least.filter(|&least| (least..=most).contains(&entry.id))
    };
    block.len = block.entries().map(is_in_order).try_fold(0, |len, it| it.and(Some(len + 1)))?;
    (block.len > 0 && log.last().is_none_or(|entry| entry.id < base)).then_some(block)
}

impl Stream {
    /// Takes in the next element. `None` if it makes no sense.
    pub(in crate::value) fn decode(&mut self, (mut numbers, value): Pair<'_>) -> Option<()> {
        let numbers = &mut numbers;
        match read_number(numbers)? {
            MARKS if self.log.is_empty() => {
                let (last_id, entries_added) = (read_id(numbers)?, read_number(numbers)?);
                self.set_marks(Marks { last_id, entries_added, max_deleted_id: read_id(numbers)? });
            }
            BLOCK => self.log.push_block(read_block(numbers, value, &self.log)?),
            GROUP => {
                _ = self.add_group(value, Group::new(read_id(numbers)?, read_optional(numbers)?))
            }
            CONSUMER => {
                let (seen_at, active_at) = (read_number(numbers)?, read_optional(numbers)?);
                self.edit_group(&self.groups.last_key()?.clone(), |group, _| {
                    group.see(value, seen_at);
                    active_at.inspect(|&at| group.set_active(value, at));
                });
            }
            PENDING => {
                let id = read_id(numbers)?;
                let delivery = Delivery { at: read_number(numbers)?, count: read_number(numbers)? };
                self.edit_group(&self.groups.last_key()?.clone(), |group, _| {
                    let consumer = group.consumers.last_key().cloned();
                    consumer.inspect(|name| group.assign(id, name, delivery));
                });
            }
            _ => return None,
        }
        Some(())
    }
}
