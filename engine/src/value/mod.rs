//! Values, as the engine hands them out.

mod string;

use std::sync::Arc;

pub use string::Blob;

use crate::expiry::Millis;

/// The longest key or string.
pub const MAX_LEN: usize = 512 << 20;

/// The type of a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
}

impl Kind {
    #[inline]
    pub(crate) fn from_bits(bits: u8) -> Self {
        debug_assert_eq!(bits, Self::String as u8);
        Self::String
    }
}

/// A value where it is stored.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// In a segment.
    Packed(&'a [u8]),
    /// On the heap. A clone of the pointer keeps these bytes, whatever is written later.
    Blob(&'a Arc<Blob>),
}

impl<'a> Value<'a> {
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        match self {
            Self::Packed(bytes) => bytes,
            Self::Blob(blob) => blob,
        }
    }
}

/// What is stored under a key.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub kind: Kind,
    pub value: Value<'a>,
    pub deadline: Option<Millis>,
}

/// An [`Entry`] that can move to another key or shard. A large value goes by pointer.
#[derive(Clone)]
pub struct Record {
    kind: Kind,
    value: Owned,
    deadline: Option<Millis>,
}

#[derive(Clone)]
enum Owned {
    Packed(Box<[u8]>),
    Blob(Arc<Blob>),
}

impl Entry<'_> {
    pub fn to_record(self) -> Record {
        let value = match self.value {
            Value::Packed(bytes) => Owned::Packed(bytes.into()),
            Value::Blob(blob) => Owned::Blob(blob.clone()),
        };
        Record { kind: self.kind, value, deadline: self.deadline }
    }
}

impl Record {
    pub fn entry(&self) -> Entry<'_> {
        let value = match &self.value {
            Owned::Packed(bytes) => Value::Packed(bytes),
            Owned::Blob(blob) => Value::Blob(blob),
        };
        Entry { kind: self.kind, value, deadline: self.deadline }
    }
}
