//! An item as a stream of bytes, made and taken a bounded part at a time.
//!
//! The stream is the key, the label if there is one, and the value. A string or a packed
//! collection is its bytes. A large collection is *structured*: for each element two LEB128
//! lengths, then its name and its value.

use std::sync::Arc;

use super::run::Pair;
use super::{Blob, Collection, Entry, Kind, Label, List, ListMut, Map, MapMut, Owned, Record};
use super::{SortedSet, SortedSetMut, Value, score, stream};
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

fn read_len(bytes: &mut &[u8]) -> Option<usize> {
    let end = bytes.iter().take(5).position(|byte| byte & 0x80 == 0)?;
    let digits = bytes.split_off(..=end)?;
    Some(digits.iter().rev().fold(0, |len, byte| len << 7 | usize::from(byte & 0x7f)))
}

fn read_pair<'a>(bytes: &mut &'a [u8]) -> Option<Pair<'a>> {
    let mut rest = *bytes;
    let (name_len, value_len) = (read_len(&mut rest)?, read_len(&mut rest)?);
    let pair = (rest.split_off(..name_len)?, rest.split_off(..value_len)?);
    *bytes = rest;
    Some(pair)
}

pub(crate) struct Decoder {
    layout: Layout,
    key: Vec<u8>,
    label: Vec<u8>,
    /// A plain value, or the start of an element.
    bytes: Vec<u8>,
    collection: Option<Box<Collection>>,
}

impl Decoder {
    pub fn new(layout: Layout) -> Self {
        let collection = layout.form.is_structured.then(|| {
            let mut collection = Collection::new(layout.form.kind);
            collection.enlarge();
            Box::new(collection)
        });
        Self { layout, key: Vec::new(), label: Vec::new(), bytes: Vec::new(), collection }
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Once all of it has come.
    pub fn key(&self) -> Option<&[u8]> {
        (self.key.len() == self.layout.key_len).then_some(&self.key)
    }

    pub fn into_key(self) -> Vec<u8> {
        self.key
    }

    pub fn feed(&mut self, mut bytes: &[u8]) {
        let Layout { form, key_len, .. } = self.layout;
        for (part, len) in [(&mut self.key, key_len), (&mut self.label, form.label_len())] {
            let taken;
            (taken, bytes) = bytes.split_at(bytes.len().min(len - part.len()));
            part.extend_from_slice(taken);
        }
        if self.bytes.capacity() == 0 && self.collection.is_none() {
            self.bytes.reserve_exact(super::size_class(self.layout.value_len));
        }
        self.bytes.extend_from_slice(bytes);
        let Some(collection) = &mut self.collection else { return };
        let mut rest = &self.bytes[..];
        while let Some((name, value)) = read_pair(&mut rest) {
            let len = collection.contents().len();
            match self.layout.form.kind {
                Kind::List => ListMut(collection).insert(len, name),
                Kind::SortedSet => SortedSetMut(collection).set(name, score(value), None),
                Kind::Stream => _ = collection.edit_stream(|it| it.decode((name, value))),
                _ => drop(MapMut(collection).insert(name, value)),
            }
        }
        self.bytes.drain(..self.bytes.len() - rest.len());
    }

    /// The key and its value.
    pub fn finish(self) -> (Vec<u8>, Record) {
        let value = match self.collection {
            Some(collection) => Owned::Collection(collection.into()),
            None => Owned::Blob(Arc::new(Blob::adopt(self.bytes))),
        };
        let Layout { form, deadline, .. } = self.layout;
        let label = self.label.try_into().map_or(Label::NONE, Label::from_bytes);
        (self.key, Record { kind: form.kind, value, deadline, label })
    }
}
