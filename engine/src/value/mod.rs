//! Values, as the engine hands them out.
//!
//! | Type | Read, change | Small | Large |
//! | --- | --- | --- | --- |
//! | string | [`Value::bytes`] | the item's bytes | `string` |
//! | hash, set | [`Map`], [`MapMut`] | a `run` | `table` |
//! | list | [`List`], [`ListMut`] | a `run` | `deque` |
//! | sorted set | [`SortedSet`], [`SortedSetMut`] | a `run`, in order | `table` and `tree` |
//! | stream | [`Stream`] | | `stream` |

mod codec;
mod collection;
mod decoder;
mod defrag;
mod deque;
mod label;
mod list;
mod map;
mod packing;
mod run;
mod sorted_set;
mod stream;
mod string;
mod table;
mod tree;

use std::sync::Arc;

pub(crate) use codec::{Encoder, Form, Layout};
pub use collection::{Collection, Contents};
pub(crate) use decoder::Decoder;
pub(crate) use defrag::{Cost, Progress};
pub use label::Label;
pub use list::{List, ListMut};
pub use map::{Map, MapMut};
pub use packing::Packing;
pub use run::Pair;
pub use sorted_set::{Scored, SortedSet, SortedSetMut, score};
pub use stream::{
    BlockLimits, Consumer, Delivery, Group, Log, Marks, Pending, Stream, StreamEntry, StreamId,
    Threshold, Trim,
};
pub use string::Blob;

use crate::expiry::Millis;

/// The longest key or string.
pub const MAX_LEN: usize = 512 << 20;

/// What an allocation of `len` bytes takes in an allocator with size classes: four to each
/// doubling, and whole pages from 16 KiB on. Asking for just that makes the charge exact.
#[inline]
fn size_class(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).clamp(16, 4096);
    (len + step - 1) & !(step - 1)
}

/// The type of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
}

impl Kind {
    #[inline]
    pub(crate) fn from_bits(bits: u8) -> Self {
        match bits {
            0 | Label::KIND_BITS => Self::String,
            1 => Self::Hash,
            2 => Self::List,
            3 => Self::Set,
            4 => Self::SortedSet,
            _ => Self::Stream,
        }
    }
}

/// A value where it is stored. A clone of one of the pointers keeps the value as it is now, at the
/// price of a copy when the stored one is next changed.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// In a segment.
    Packed(&'a [u8]),
    /// The same bytes on the heap, since they are too many for a segment.
    Blob(&'a Arc<Blob>),
    Collection(&'a Arc<Collection>),
}

impl<'a> Value<'a> {
    /// The bytes of a string or a packed collection.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Packed(bytes) => bytes,
            Self::Blob(blob) => blob,
            Self::Collection(_) => &[],
        }
    }

    /// The memory that it takes.
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::Packed(bytes) => bytes.len(),
            Self::Blob(blob) => blob.size(),
            Self::Collection(collection) => collection.size(),
        }
    }
}

#[derive(Clone)]
pub(crate) enum Owned {
    Packed(Box<[u8]>),
    Blob(Arc<Blob>),
    Collection(Arc<Collection>),
}

impl Owned {
    #[inline]
    pub fn value(&self) -> Value<'_> {
        match self {
            Self::Packed(bytes) => Value::Packed(bytes),
            Self::Blob(blob) => Value::Blob(blob),
            Self::Collection(collection) => Value::Collection(collection),
        }
    }
}

impl From<Value<'_>> for Owned {
    fn from(value: Value<'_>) -> Self {
        match value {
            Value::Packed(bytes) => Self::Packed(bytes.into()),
            Value::Blob(blob) => Self::Blob(blob.clone()),
            Value::Collection(collection) => Self::Collection(collection.clone()),
        }
    }
}

/// What is stored under a key.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub kind: Kind,
    pub value: Value<'a>,
    pub deadline: Option<Millis>,
    /// Only a string can have one.
    pub label: Label,
}

/// An [`Entry`] that can move to another key or shard. A large value goes by pointer.
#[derive(Clone)]
pub struct Record {
    kind: Kind,
    value: Owned,
    deadline: Option<Millis>,
    label: Label,
}

impl<'a> Entry<'a> {
    /// A string without a label.
    #[inline]
    pub fn string(bytes: &'a [u8], deadline: Option<Millis>) -> Self {
        Self { kind: Kind::String, value: Value::Packed(bytes), deadline, label: Label::NONE }
    }

    /// Like [`Entry::to_record`], but a large string is copied, to the memory of this thread.
    pub fn to_private_record(self) -> Record {
        let Value::Blob(blob) = self.value else { return self.to_record() };
        Entry { value: Value::Blob(&Arc::new(Blob::new(blob))), ..self }.to_record()
    }

    pub fn to_record(self) -> Record {
        let Self { kind, value, deadline, label } = self;
        Record { kind, value: value.into(), deadline, label }
    }
}

impl Record {
    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        let Self { kind, ref value, deadline, label } = *self;
        Entry { kind, value: value.value(), deadline, label }
    }

    /// Whether its value is on the heap, and so shared with its source.
    pub fn is_large(&self) -> bool {
        !matches!(self.value, Owned::Packed(_))
    }
}
