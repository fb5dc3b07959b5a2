//! An item as a stream of bytes, made a bounded part at a time. `decoder` takes it.
//!
//! The stream is the key, the label if there is one, and the value. A string or a packed
//! collection is its bytes. A large collection is *structured*: for each element two LEB128
//! lengths, then its name and its value.

use super::run::Pair;
use super::{Collection, Entry, Kind, Label, List, Map, SortedSet, Value, stream};
use crate::expiry::Millis;

/// How many elements of a list or sorted set are encoded at a time.
const BATCH: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Form {
    pub kind: Kind,
    pub is_structured: bool,
    pub is_labelled: bool,
}

impl Form {
    pub fn label_len(self) -> usize {
        if self.is_labelled { Label::LEN } else { 0 }
    }

    /// Of encoding or decoding `bytes`.
    pub fn effort(self, bytes: usize) -> usize {
        16 + bytes / if self.is_structured { 4 } else { 128 }
    }
}

/// What a stream's reader must be told.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub form: Form,
    pub deadline: Option<Millis>,
    pub key_len: usize,
    /// Unless it is structured.
    pub value_len: usize,
}

impl Layout {
    pub fn of(key: &[u8], Entry { kind, value, deadline, label }: Entry<'_>) -> Self {
        let is_structured = matches!(value, Value::Collection(_));
        let form = Form { kind, is_structured, is_labelled: label.is_some() };
        Self { form, deadline, key_len: key.len(), value_len: value.bytes().len() }
    }
}

/// The item must be the same at every call.
#[derive(Default)]
pub(crate) struct Encoder {
    /// The bytes taken of the key, the label and a plain value.
    taken: usize,
    /// A rank or a scan's cursor.
    cursor: u64,
    stream_cursor: stream::Cursor,
    is_exhausted: bool,
    elements: Vec<u8>,
    elements_taken: usize,
}

impl Encoder {
    /// Adds to `out` until that is `len` long or the stream ends.
    pub fn fill(
        &mut self,
        out: &mut Vec<u8>,
        len: usize,
        key: &[u8],
        Entry { kind, value, label, .. }: Entry<'_>,
    ) {
        let take = |out: &mut Vec<u8>, source: &[u8], skip: usize| {
            let rest = source.get(skip..).unwrap_or_default();
            let count = rest.len().min(len - out.len());
            out.extend_from_slice(&rest[..count]);
            count
        };
        let mut start = 0;
        for part in [key, &label.to_bytes()[..label.size()], value.bytes()] {
            self.taken += take(out, part, self.taken.saturating_sub(start));
            start += part.len();
        }
        while let Value::Collection(collection) = value {
            self.elements_taken += take(out, &self.elements, self.elements_taken);
            if out.len() == len || self.is_exhausted {
                return;
            }
            self.encode_more(collection, kind);
        }
    }

    fn encode_more(&mut self, collection: &Collection, kind: Kind) {
        self.elements.clear();
        self.elements_taken = 0;
        let (contents, out) = (collection.contents(), &mut self.elements);
        let mut push = |(name, value): Pair<'_>| {
            [name, value].into_iter().for_each(|bytes| write_len(out, bytes.len()));
            [name, value].into_iter().for_each(|bytes| out.extend_from_slice(bytes));
        };
        if let Some(stream) = contents.stream() {
            self.is_exhausted = self.stream_cursor.next(stream).map(push).is_none();
            return;
        }
        if matches!(kind, Kind::Hash | Kind::Set) {
            self.cursor = Map(contents).scan(self.cursor, push);
            self.is_exhausted = self.cursor == 0;
            return;
        }
        let ranks = self.cursor as usize..contents.len().min(self.cursor as usize + BATCH);
        (self.cursor, self.is_exhausted) = (ranks.end as u64, ranks.end == contents.len());
        if kind == Kind::List {
            List(contents).range(ranks, false).for_each(|item| push((item, &[])));
        } else {
            let members = SortedSet(contents).range(ranks, false);
            members.for_each(|(score, member)| push((member, &score.to_le_bytes())));
        }
    }
}

fn write_len(out: &mut Vec<u8>, mut len: usize) {
    while len >= 0x80 {
        out.push(len as u8 | 0x80);
        len >>= 7;
    }
    out.push(len as u8);
}
