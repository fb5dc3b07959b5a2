//! Builds an item from the stream of bytes that `codec` describes, and refuses one that is malformed.

use std::io;
use std::sync::Arc;

use smallvec::SmallVec;

use super::run::Pair;
use super::sorted_set::scored;
use super::{Blob, Collection, Contents, Kind, Label, Layout, ListMut, Map, MapMut, Owned};
use super::{Record, SortedSetMut, Value, score};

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
    is_damaged: bool,
}

impl Decoder {
    pub fn new(layout: Layout) -> Self {
        let collection = layout.form.is_structured.then(|| {
            let mut collection = Collection::new(layout.form.kind);
            collection.enlarge();
            Box::new(collection)
        });
        let [key, label, bytes] = Default::default();
        Self { layout, key, label, bytes, collection, is_damaged: false }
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
        while let Some(pair) = read_pair(&mut rest) {
            self.is_damaged = self.is_damaged || !add(collection, pair);
        }
        self.bytes.drain(..self.bytes.len() - rest.len());
    }

    /// The key and its value. A checksum says only that the bytes are those that somebody wrote, and
    /// the rest of the engine relies on a value's shape, so that is checked too.
    pub fn finish(self) -> io::Result<(Vec<u8>, Record)> {
        if !self.is_sound() {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its value is malformed"));
        }
        let value = match self.collection {
            Some(collection) => Owned::Collection(collection.into()),
            None => Owned::Blob(Arc::new(Blob::adopt(self.bytes))),
        };
        let Layout { form, deadline, .. } = self.layout;
        let label = self.label.try_into().map_or(Label::NONE, Label::from_bytes);
        Ok((self.key, Record { kind: form.kind, value, deadline, label }))
    }

    fn is_sound(&self) -> bool {
        let Layout { form, key_len, value_len, .. } = self.layout;
        let is_value_sound = match &self.collection {
            Some(collection) => {
                !self.is_damaged && self.bytes.is_empty() && !collection.is_vacant()
            }
            None if self.bytes.len() != value_len => false,
            None => form.kind == Kind::String || is_packed(form.kind, &self.bytes),
        };
        is_value_sound && self.key.len() == key_len && self.label.len() == form.label_len()
    }
}

/// Adds an element to a large collection, and says whether it belongs there.
fn add(collection: &mut Collection, pair @ (name, value): Pair<'_>) -> bool {
    let len = collection.contents().len();
    match collection.kind {
        Kind::Stream => return collection.edit_stream(|it| it.decode(pair)).flatten().is_some(),
        kind if !suits(kind, value) => return false,
        Kind::List => ListMut(collection).insert(len, name),
        Kind::SortedSet if Map(collection.contents()).contains(name) => return false,
        Kind::SortedSet => SortedSetMut(collection).set(name, score(value), None),
        _ => drop(MapMut(collection).insert(name, value)),
    }
    collection.contents().len() > len
}

/// Whether an element of that kind of collection can have `value`.
fn suits(kind: Kind, value: &[u8]) -> bool {
    match kind {
        Kind::Hash => true,
        Kind::List | Kind::Set => value.is_empty(),
        Kind::SortedSet => value.len() == size_of::<f64>() && !score(value).is_nan(),
        Kind::String | Kind::Stream => false,
    }
}

/// Whether the bytes are a packed collection of that kind.
fn is_packed(kind: Kind, bytes: &[u8]) -> bool {
    let Contents { mut run, is_integers, .. } = Value::Packed(bytes).contents();
    let len = run.len;
    let mut pairs: SmallVec<[Pair<'_>; 32]> = run.by_ref().take(len).collect();
    let is_whole = len > 0 && pairs.len() == len && run.bytes.is_empty();
    let is_in_order = kind != Kind::SortedSet || pairs.is_sorted_by_key(|&pair| scored(pair));
    let has_no_twins = kind == Kind::List || {
        pairs.sort_unstable_by_key(|&(name, _)| name);
        pairs.is_sorted_by(|a, b| a.0 != b.0)
    };
    is_whole
        && is_in_order
        && has_no_twins
        && pairs.iter().all(|&(_, value)| suits(kind, value))
        && (kind == Kind::Set || !is_integers)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::Form;

    fn decodes(kind: Kind, is_structured: bool, parts: &[&[u8]]) -> bool {
        let (form, value) = (Form { kind, is_structured, is_labelled: false }, parts.concat());
        let value_len = if is_structured { 0 } else { value.len() };
        let mut decoder = Decoder::new(Layout { form, deadline: None, key_len: 1, value_len });
        [b"k", &value[..]].into_iter().for_each(|bytes| decoder.feed(bytes));
        decoder.finish().is_ok()
    }

    #[test]
    fn a_packed_value_is_refused_unless_it_has_the_shape_of_its_kind() {
        let [one, two, nan] = [1.0, 2.0, f64::NAN].map(f64::to_le_bytes);
        let cases: [(Kind, &[&[u8]], bool); _] = [
            (Kind::List, &[b"\x02a\x02a\x02\0"], true),
            (Kind::Set, &[b"\x02a\x02a\x02\0"], false),
            (Kind::List, &[b"\x02a\x02a\x01\0"], false),
            (Kind::List, &[b"\x02a\x02a\x03\0"], false),
            (Kind::List, &[b"\0\0"], false),
            (Kind::List, &[&[0xff; 20], b"\0\x01\0"], false),
            (Kind::Hash, &[b"\x03a\x01b\x01\0"], true),
            (Kind::Hash, &[b"\x03a\x02b\x01\0"], false),
            (Kind::Set, &[b"\x03a\x01b\x01\0"], false),
            (Kind::Stream, &[b"\x02a\x01\0"], false),
            (Kind::SortedSet, &[b"\x03a\x08", &one, b"\x03b\x08", &two, b"\x02\0"], true),
            (Kind::SortedSet, &[b"\x03a\x08", &two, b"\x03b\x08", &one, b"\x02\0"], false),
            (Kind::SortedSet, &[b"\x03a\x08", &one, b"\x03a\x08", &two, b"\x02\0"], false),
            (Kind::SortedSet, &[b"\x03a\x08", &nan, b"\x01\0"], false),
        ];
        for (kind, parts, is_sound) in cases {
            assert_eq!(decodes(kind, false, parts), is_sound, "{kind:?} {parts:?}");
        }
    }

    #[test]
    fn a_structured_value_is_refused_unless_all_its_elements_belong() {
        let [one, two] = [1.0, 2.0].map(f64::to_le_bytes);
        // The last id is 5-0, and the block has one entry, at its base.
        let marks = b"\x06\0\0\x05\0\x02\0\0";
        let block = |ms: u8| [8, 7, 1, ms, 0, ms, 0, 1, 9, 2, 1, b'f', 4, 0, 0, 1, b'v'];
        let cases: [(Kind, &[&[u8]], bool); _] = [
            (Kind::List, &[b"\x01\0a"], true),
            (Kind::List, &[b"\x01\0a\x01"], false),
            (Kind::List, &[], false),
            (Kind::String, &[b"\x01\0a"], false),
            (Kind::SortedSet, &[b"\x01\x08a", &one, b"\x01\x08b", &two], true),
            (Kind::SortedSet, &[b"\x01\x08a", &one, b"\x01\x08a", &two], false),
            (Kind::Stream, &[marks, &block(4), &block(5)], true),
            (Kind::Stream, &[marks, &block(5), &block(4)], false),
            (Kind::Stream, &[marks, &block(6)], false),
        ];
        for (kind, parts, is_sound) in cases {
            assert_eq!(decodes(kind, true, parts), is_sound, "{kind:?} {parts:?}");
        }
    }
}
