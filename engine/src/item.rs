//! The layout of an item in a segment.
//!
//! ```text
//! header: u32 │ deadline: u64, if any │ extension, if any │ key │ value
//!
//! header bits: 0 dead, 1 has a deadline, 2 stub, 3–5 kind, 6–9 database,
//!              10–17 key length, 18–31 value length
//! ```
//!
//! A key length of 255 stands for an extension: the length as a `u16` and, if that has its top bit
//! set, a byte with the database. Only long keys and databases from 16 on need one.
//!
//! A stub has an empty key, and the number of its heap entry as its value. Any other string
//! with a [`Label`] has a kind of its own, and the label at the start of its value.

use std::ops::Range;

use crate::budget::MAX_PAGE;
use crate::expiry::Millis;
use crate::heap::HeapId;
use crate::numbering::USUAL_DATABASES;
use crate::pool::Address;
use crate::value::{Kind, Label};

const HEADER: usize = 4;
const DEADLINE: usize = 8;
const MAX_OVERHEAD: usize = HEADER + DEADLINE + 2;

const DEAD: u32 = 1;
const HAS_DEADLINE: u32 = 1 << 1;
const STUB: u32 = 1 << 2;
const KIND_SHIFT: u32 = 3;
const DB_SHIFT: u32 = 6;
const KEY_SHIFT: u32 = 10;
const VALUE_SHIFT: u32 = 18;
/// The bits of a database that the header has room for.
const LOW_DB: u8 = USUAL_DATABASES - 1;
const EXTENDED: usize = 255;
/// In an extension's key length.
const HAS_DB: u16 = 1 << 15;
/// Fills a gap too short for a header. No header starts with it, since no kind is 7.
const PAD: u8 = 0xff;

const _: () = assert!(max_payload(MAX_PAGE) + MAX_OVERHEAD <= 1 << (32 - VALUE_SHIFT));
const _: () = assert!(USUAL_DATABASES == 1 << (KEY_SHIFT - DB_SHIFT));

/// The most key and value bytes in one item. Larger ones would waste too much of a segment.
pub(crate) const fn max_payload(page_size: usize) -> usize {
    page_size / 4 - MAX_OVERHEAD
}

/// An item that is about to be written.
#[derive(Clone, Copy)]
pub(crate) struct Draft<'a> {
    pub db: u8,
    pub kind: Kind,
    pub is_stub: bool,
    pub deadline: Option<Millis>,
    pub key: &'a [u8],
    pub label: Label,
    pub value: &'a [u8],
}

impl Draft<'_> {
    #[inline]
    pub fn size(&self) -> usize {
        let extension = match self.key_field() {
            EXTENDED => 2 + usize::from(self.db > LOW_DB),
            _ => 0,
        };
        prefix_len(self.deadline)
            + extension
            + self.key.len()
            + self.label.size()
            + self.value.len()
    }

    /// The header's key length. One comparison finds both reasons for an extension.
    #[inline(always)]
    fn key_field(&self) -> usize {
        (self.key.len() | usize::from(self.db & !LOW_DB) << 4).min(EXTENDED)
    }

    /// Whether it can be written in the place of `old`.
    #[inline(always)]
    pub fn fits_over(&self, old: &Item) -> bool {
        self.size() <= old.size()
            && self.deadline.is_some() == old.deadline.is_some()
            && old.header & STUB == 0
    }

    #[inline(always)]
    pub fn write(&self, arena: &mut [u8], address: Address) {
        let kind = if self.label.is_some() { Label::KIND_BITS } else { self.kind as u8 };
        // The high bits of a database fall on a key length that is all ones.
        let header = if self.is_stub { STUB } else { 0 }
            | u32::from(kind) << KIND_SHIFT
            | u32::from(self.db) << DB_SHIFT
            | (self.key_field() as u32) << KEY_SHIFT
            | ((self.label.size() + self.value.len()) as u32) << VALUE_SHIFT;
        let mut at = write_prefix(arena, address, header, self.deadline);
        if self.key_field() == EXTENDED {
            let has_db = if self.db > LOW_DB { HAS_DB } else { 0 };
            at = put(arena, at, &(self.key.len() as u16 | has_db).to_le_bytes());
            if self.db > LOW_DB {
                at = put(arena, at, &[self.db]);
            }
        }
        at = put(arena, at, self.key);
        if self.label.is_some() {
            at = put(arena, at, &self.label.to_bytes());
        }
        put(arena, at, self.value);
    }
}

/// A decoded header, and where the item's parts lie.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Item {
    pub address: Address,
    pub deadline: Option<Millis>,
    header: u32,
    /// The bits of its database that the header lacks.
    high_db: u8,
    key_offset: u8,
    key_len: u16,
}

impl Item {
    #[inline(always)]
    pub fn read(arena: &[u8], address: Address) -> Self {
        let header = u32::from_le_bytes(array(arena, address));
        let deadline = (header & HAS_DEADLINE != 0)
            .then(|| u64::from_le_bytes(array(arena, address + HEADER)));
        let mut key_offset = prefix_len(deadline);
        let mut key_len = u16::from((header >> KEY_SHIFT) as u8);
        let mut high_db = 0;
        if usize::from(key_len) == EXTENDED {
            key_len = u16::from_le_bytes(array(arena, address + key_offset));
            key_offset += 2;
            if key_len & HAS_DB != 0 {
                (key_len, high_db) = (key_len & !HAS_DB, arena[address + key_offset] & !LOW_DB);
                key_offset += 1;
            }
        }
        Self { address, deadline, header, high_db, key_offset: key_offset as u8, key_len }
    }

    /// The first item in `range` that is not dead.
    #[inline]
    pub fn first_alive(arena: &[u8], range: Range<Address>) -> Option<Self> {
        let mut at = range.start;
        while at < range.end {
            if arena[at] == PAD {
                at += 1;
                continue;
            }
            let item = Self::read(arena, at);
            if item.header & DEAD == 0 {
                return Some(item);
            }
            at = item.end();
        }
        None
    }

    #[inline]
    pub fn db(&self) -> u8 {
        (self.header >> DB_SHIFT) as u8 & LOW_DB | self.high_db
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        Kind::from_bits((self.header >> KIND_SHIFT) as u8 & 7)
    }

    /// The label and the value of an item that is no stub.
    #[inline(always)]
    pub fn contents<'a>(&self, arena: &'a [u8]) -> (Label, &'a [u8]) {
        let bytes = &arena[self.value()];
        if (self.header >> KIND_SHIFT) as u8 & 7 == Label::KIND_BITS
            && let Some((label, value)) = bytes.split_first_chunk()
        {
            return (Label::from_bytes(*label), value);
        }
        (Label::NONE, bytes)
    }

    #[inline]
    pub fn is_expired(&self, now: Millis) -> bool {
        self.deadline.is_some_and(|deadline| now > deadline)
    }

    #[inline]
    pub fn heap_id(&self, arena: &[u8]) -> Option<HeapId> {
        (self.header & STUB != 0).then(|| HeapId::from_le_bytes(array(arena, self.value().start)))
    }

    #[inline]
    pub fn key(&self) -> Range<Address> {
        let start = self.address + usize::from(self.key_offset);
        start..start + usize::from(self.key_len)
    }

    #[inline]
    pub fn value(&self) -> Range<Address> {
        let start = self.key().end;
        start..start + (self.header >> VALUE_SHIFT) as usize
    }

    #[inline]
    pub fn end(&self) -> Address {
        self.value().end
    }

    #[inline]
    pub fn size(&self) -> usize {
        self.end() - self.address
    }

    pub fn size_with(&self, deadline: Option<Millis>) -> usize {
        self.size() - prefix_len(self.deadline) + prefix_len(deadline)
    }

    /// Writes this item at `to` with another deadline.
    #[inline]
    pub fn copy(&self, arena: &mut [u8], to: Address, deadline: Option<Millis>) {
        let body = write_prefix(arena, to, self.header & !HAS_DEADLINE, deadline);
        arena.copy_within(self.address + prefix_len(self.deadline)..self.end(), body);
    }

    /// Changes the deadline of an item that has one.
    pub fn change_deadline(&self, arena: &mut [u8], deadline: Millis) {
        debug_assert!(self.deadline.is_some());
        write_prefix(arena, self.address, self.header, Some(deadline));
    }

    #[inline]
    pub fn mark_dead(&self, arena: &mut [u8]) {
        arena[self.address] |= DEAD as u8;
    }
}

/// Makes the bytes that an item gave up look dead to a walk over the segment.
pub(crate) fn fill_gap(arena: &mut [u8], gap: Range<Address>) {
    match gap.len().checked_sub(HEADER) {
        Some(len) => _ = write_prefix(arena, gap.start, DEAD | (len as u32) << VALUE_SHIFT, None),
        None => arena[gap].fill(PAD),
    }
}

#[inline]
fn prefix_len(deadline: Option<Millis>) -> usize {
    HEADER + if deadline.is_some() { DEADLINE } else { 0 }
}

#[inline]
fn write_prefix(arena: &mut [u8], at: Address, header: u32, deadline: Option<Millis>) -> Address {
    match deadline {
        None => put(arena, at, &header.to_le_bytes()),
        Some(deadline) => {
            let at = put(arena, at, &(header | HAS_DEADLINE).to_le_bytes());
            put(arena, at, &deadline.to_le_bytes())
        }
    }
}

#[inline(always)]
fn put(arena: &mut [u8], at: Address, bytes: &[u8]) -> Address {
    arena[at..at + bytes.len()].copy_from_slice(bytes);
    at + bytes.len()
}

#[inline(always)]
fn array<const N: usize>(arena: &[u8], at: Address) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&arena[at..at + N]);
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_database_comes_back_and_only_those_from_16_on_take_room() {
        let mut arena = vec![0; MAX_PAGE];
        for (db, key_len) in (0..=u8::MAX).flat_map(|db| [0, 254, 255, 9000].map(|it| (db, it))) {
            let (key, label, deadline) = (vec![7; key_len], Label::NONE, None);
            let (kind, value) = (Kind::Hash, b"value");
            let draft = Draft { db, kind, is_stub: false, deadline, key: &key, label, value };
            draft.write(&mut arena, 0);
            Item::read(&arena, 0).copy(&mut arena, 10_000, Some(5));
            for item in [0, 10_000].map(|address| Item::read(&arena, address)) {
                assert_eq!((item.db(), item.kind(), &arena[item.key()]), (db, kind, &key[..]));
                assert_eq!(item.contents(&arena).1, value);
            }
            let extension = if db >= 16 { 3 } else { 2 * usize::from(key_len >= 255) };
            let size = 4 + extension + key_len + value.len();
            assert_eq!([draft.size(), Item::read(&arena, 0).size()], [size; 2]);
        }
    }
}
