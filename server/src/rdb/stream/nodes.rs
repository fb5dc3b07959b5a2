//! A node is a base id and a listpack of consecutive entries.
//!
//! ```text
//! node:  live entries │ deleted entries │ number of names │ names │ 0 │ entry │ entry │ ···
//! entry: flags │ ms − base ms │ seq − base seq │ fields │ number of the elements before this
//! ```
//!
//! The fields are just values if their names are the node's, and else a count and pairs.

use shale_engine::internal::{BlockLimits, Log, Stream, StreamEntry, StreamId};

use crate::rdb::listpack::{Builder, Listpack};
use crate::rdb::reader::Bytes;
use crate::rdb::{Reader, Result, Writer, ensure};

const DELETED: i64 = 1;
const SAME_NAMES: i64 = 2;

/// A node ends at about the size at which Redis ends one by default.
const MAX_ENTRIES: usize = 100;
const MAX_BYTES: usize = 4096;

/// The most memory that a name or a value takes while its entry is read.
const ELEMENT_COST: usize = size_of::<Bytes<'_>>() + 32;

fn element_count(fields: usize, has_same_names: bool) -> i64 {
    (if has_same_names { fields + 3 } else { 2 * fields + 4 }) as i64
}

pub fn save(log: &Log, output: &mut Writer) -> Result {
    output.length(node_lengths(log).count() as u64);
    let mut entries = log.range(StreamId::MIN, StreamId::MAX).peekable();
    for len in node_lengths(log) {
        let Some(&first) = entries.peek() else { break };
        let (mut head, mut body) = (Builder::default(), Builder::default());
        entries.by_ref().take(len).for_each(|entry| save_entry(entry, first, &mut body));
        [len, 0, first.fields().count()].into_iter().for_each(|it| head.integer(it as i64));
        first.fields().for_each(|(name, _)| head.string(name));
        head.integer(0);
        output.string(&u128::from(first.id).to_be_bytes());
        output.string(&head.join(&body));
        output.check_size()?;
    }
    Ok(())
}

/// How many entries each node gets. The number of nodes is written first, so none is built for this.
fn node_lengths(log: &Log) -> impl Iterator<Item = usize> {
    let mut entries = log.range(StreamId::MIN, StreamId::MAX);
    std::iter::from_fn(move || {
        let (mut len, mut size) = (0, 0);
        while len < MAX_ENTRIES
            && size < MAX_BYTES
            && let Some(entry) = entries.next()
        {
            len += 1;
            size += entry.fields().map(|(name, value)| name.len() + value.len() + 2).sum::<usize>();
        }
        (len > 0).then_some(len)
    })
}

fn save_entry(entry: StreamEntry<'_>, first: StreamEntry<'_>, body: &mut Builder) {
    let has_same_names = entry.fields().map(|it| it.0).eq(first.fields().map(|it| it.0));
    let count = entry.fields().count();
    body.integer(if has_same_names { SAME_NAMES } else { 0 });
    body.integer(entry.id.ms.wrapping_sub(first.id.ms) as i64);
    body.integer(entry.id.seq.wrapping_sub(first.id.seq) as i64);
    if !has_same_names {
        body.integer(count as i64);
    }
    for (name, value) in entry.fields() {
        if !has_same_names {
            body.string(name);
        }
        body.string(value);
    }
    body.integer(element_count(count, has_same_names));
}

/// Appends the entries of one node.
pub fn load(input: &mut Reader<'_>, stream: &mut Stream, limits: BlockLimits) -> Result {
    let key = input.string()?;
    ensure(key.len() == size_of::<u128>())?;
    let (base, bytes) = (Reader::new(&key).raw_id()?, input.string()?);
    let mut node = Listpack::new(&bytes)?;
    let (live, deleted, name_count) = (node.count()?, node.count()?, node.count()?);
    let names = strings(&mut node, name_count, input)?;
    ensure(node.integer()? == 0)?;
    let expected_len = stream.log().len() + live;
    for _ in 0..live + deleted {
        let flags = node.integer()?;
        let ms = base.ms.wrapping_add_signed(node.integer()?);
        let id = StreamId { ms, seq: base.seq.wrapping_add_signed(node.integer()?) };
        let has_same_names = flags & SAME_NAMES != 0;
        let count = if has_same_names { name_count } else { node.count()? };
        let own = strings(&mut node, if has_same_names { count } else { 2 * count }, input)?;
        ensure(node.integer()? == element_count(count, has_same_names))?;
        if flags & DELETED == 0 {
            ensure(id > stream.log().marks().last_id)?;
            let field = |at: usize| match has_same_names {
                true => (&*names[at], &*own[at]),
                false => (&*own[2 * at], &*own[2 * at + 1]),
            };
            stream.append(id, (0..count).map(field), limits);
            input.hold(stream.size())?;
        }
    }
    ensure(stream.log().len() == expected_len)?;
    node.finish()
}

/// One or more names or values.
fn strings<'a>(
    node: &mut Listpack<'a>,
    count: usize,
    input: &Reader<'_>,
) -> Result<Vec<Bytes<'a>>> {
    ensure(count > 0)?;
    input.afford(count * ELEMENT_COST)?;
    (0..count).map(|_| node.string()).collect()
}
