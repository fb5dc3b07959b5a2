//! The layout of an item in a segment.
//!
//! ```text
//! header: u32 │ deadline: u64, if any │ key length: u16, if 255 or more │ key │ value
//!
//! header bits: 0 dead, 1 has a deadline, 2 stub, 3–5 kind, 6–9 database,
//!              10–17 key length, 18–31 value length
//! ```
//!
//! A stub has an empty key, and the number of its heap entry as its value. Any other string
//! with a [`Label`] has a kind of its own, and the label at the start of its value.

use std::ops::Range;

use crate::budget::MAX_PAGE;
use crate::expiry::Millis;
use crate::heap::HeapId;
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
const LONG_KEY: usize = 255;
/// Fills a gap too short for a header. No header starts with it, since no kind is 7.
const PAD: u8 = 0xff;

const _: () = assert!(max_payload(MAX_PAGE) + MAX_OVERHEAD <= 1 << (32 - VALUE_SHIFT));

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
        let long_key = if self.key.len() >= LONG_KEY { 2 } else { 0 };
        prefix_len(self.deadline) + long_key + self.key.len() + self.label.size() + self.value.len()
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
        let header = if self.is_stub { STUB } else { 0 }
            | u32::from(kind) << KIND_SHIFT
            | u32::from(self.db) << DB_SHIFT
            | (self.key.len().min(LONG_KEY) as u32) << KEY_SHIFT
            | ((self.label.size() + self.value.len()) as u32) << VALUE_SHIFT;
        let mut at = write_prefix(arena, address, header, self.deadline);
        if self.key.len() >= LONG_KEY {
            at = put(arena, at, &(self.key.len() as u16).to_le_bytes());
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
    key_offset: u16,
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
        if usize::from(key_len) == LONG_KEY {
            key_len = u16::from_le_bytes(array(arena, address + key_offset));
            key_offset += 2;
        }
        Self { address, deadline, header, key_offset: key_offset as u16, key_len }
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
        (self.header >> DB_SHIFT) as u8 & 0xf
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
