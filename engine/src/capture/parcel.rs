//! Captured keys on their way to another thread. CAS tokens need not survive it.

use std::sync::{Arc, Weak};

use crate::expiry::Millis;
use crate::shard::Db;
use crate::value::{Entry, Kind, Label, Record, Value};

/// A parcel is sent when it has this much, and a value that has more is too large to copy.
const SIZE: usize = 64 << 10;

/// What becomes of a value after it has been captured.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate {
    Stays,
    /// The shard is about to change it or to let go of it.
    Leaves,
}

enum Body {
    /// Its bytes follow the key's.
    Inline {
        kind: Kind,
        flags: u32,
        deadline: Option<Millis>,
        len: usize,
    },
    Pointer(Box<Record>),
}

struct Slip {
    db: Db,
    key_len: usize,
    body: Body,
}

#[derive(Default)]
pub struct Parcel {
    slips: Vec<Slip>,
    bytes: Vec<u8>,
    size: usize,
    shared_size: usize,
    /// Goes after the values, which tells the shard that they are its own again.
    token: Option<Arc<()>>,
}

impl Parcel {
    /// Adds a key. If the value is too large to copy, the result lives while the parcel has it.
    pub(crate) fn push(
        &mut self,
        db: Db,
        key: &[u8],
        entry: Entry<'_>,
        fate: Fate,
    ) -> Option<Weak<()>> {
        let (size, Entry { kind, value, deadline, label }) = (entry.value.size(), entry);
        self.bytes.extend_from_slice(key);
        let body = if size > SIZE || matches!(value, Value::Collection(_)) {
            Body::Pointer(Box::new(entry.to_record()))
        } else {
            self.bytes.extend_from_slice(value.bytes());
            Body::Inline { kind, flags: label.flags, deadline, len: value.bytes().len() }
        };
        self.slips.push(Slip { db, key_len: key.len(), body });
        self.size += size_of::<Slip>() + key.len() + size;
        self.shared_size += if size > SIZE && fate == Fate::Stays { size } else { 0 };
        (size > SIZE).then(|| Arc::downgrade(self.token.get_or_insert_default()))
    }

    pub(crate) fn is_full(&self) -> bool {
        self.size >= SIZE
    }

    /// The size of its keys and values.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The part of that which is not the shard's memory too.
    pub fn own_size(&self) -> usize {
        self.size - self.shared_size
    }

    /// Whether writes may be waiting for it to be dropped.
    pub fn shares_values(&self) -> bool {
        self.token.is_some()
    }

    /// Its keys, each with the number that its database had when the capture began.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = (Db, &[u8], Entry<'_>)> {
        let mut rest = &self.bytes[..];
        let mut take = move |len| rest.split_off(..len).unwrap_or_default();
        self.slips.iter().map(move |slip| {
            let key = take(slip.key_len);
            let entry = match slip.body {
                Body::Inline { kind, flags, deadline, len } => {
                    let label = Label { flags, token: 0 };
                    Entry { kind, label, ..Entry::string(take(len), deadline) }
                }
                Body::Pointer(ref record) => record.entry(),
            };
            (slip.db, key, entry)
        })
    }
}
