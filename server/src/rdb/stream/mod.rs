//! Streams: the entries in `nodes`, what is remembered of those that are gone, and the `groups`.

mod groups;
mod nodes;

pub use groups::{load_activity, save_activity};
use shale_engine::internal::{BlockLimits, Marks, Stream, StreamId};

use super::{Reader, Result, Writer, ensure, tag};

/// The first encoding does for a stream whose counters can all be told from its entries.
pub fn tag_for(stream: &Stream) -> u8 {
    let (log, marks) = (stream.log(), stream.log().marks());
    let is_plain = marks.entries_added == log.len() as u64
        && marks.max_deleted_id == StreamId::MIN
        && stream.groups().all(|(_, it)| it.entries_read == groups::estimate(it.last_id, log));
    if is_plain { tag::STREAM_1 } else { tag::STREAM_2 }
}

pub fn save(stream: &Stream, output: &mut Writer) -> Result {
    let (tag, log, marks) = (tag_for(stream), stream.log(), stream.log().marks());
    nodes::save(log, output)?;
    output.length(log.len() as u64);
    output.id(marks.last_id);
    if tag >= tag::STREAM_2 {
        output.id(log.first_id());
        output.id(marks.max_deleted_id);
        output.length(marks.entries_added);
    }
    groups::save(tag, stream, output)
}

pub fn load(tag: u8, input: &mut Reader<'_>, limits: BlockLimits) -> Result<Stream> {
    let mut stream = Stream::default();
    for _ in 0..input.count()? {
        nodes::load(input, &mut stream, limits)?;
    }
    let (len, last_id) = (input.length()?, input.id()?);
    let mut marks = Marks { last_id, entries_added: len, max_deleted_id: StreamId::MIN };
    if tag >= tag::STREAM_2 {
        // The first id, which the entries have told.
        input.id()?;
        (marks.max_deleted_id, marks.entries_added) = (input.id()?, input.length()?);
    }
    let log = stream.log();
    ensure(
        len == log.len() as u64 && len <= marks.entries_added && last_id >= log.marks().last_id,
    )?;
    stream.set_marks(marks);
    for _ in 0..input.count()? {
        groups::load(tag, input, &mut stream)?;
    }
    Ok(stream)
}

/// An id is two numbers, or where Redis has it as the key of a tree, sixteen bytes.
impl Reader<'_> {
    fn id(&mut self) -> Result<StreamId> {
        Ok(StreamId { ms: self.length()?, seq: self.length()? })
    }

    fn raw_id(&mut self) -> Result<StreamId> {
        Ok(u128::from_be_bytes(self.array()?).into())
    }
}

impl Writer {
    fn id(&mut self, id: StreamId) {
        self.length(id.ms);
        self.length(id.seq);
    }

    fn raw_id(&mut self, id: StreamId) {
        self.raw(&u128::from(id).to_be_bytes());
    }
}
