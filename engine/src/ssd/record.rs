//! The layout of a record in a segment. docs/storage.md describes it.

use super::place::UNIT;
use crate::expiry::Millis;
use crate::value::{Form, Kind, Label};

const CHECKSUM: usize = 4;
const HEADER: usize = CHECKSUM + 6;
pub(super) const MAX_OVERHEAD: usize = HEADER + size_of::<Millis>();

const KIND_MASK: u8 = 7;
const STRUCTURED: u8 = 1 << 3;
const HAS_DEADLINE: u8 = 1 << 4;
const PIECE: u8 = 1 << 5;

/// What ties a record to one place in one use of its segment, so that bytes which an earlier use
/// left there never pass for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Seal {
    pub serial: u64,
    pub offset: u64,
}

impl Seal {
    fn checksum(self, bytes: &[u8]) -> [u8; CHECKSUM] {
        let seal = u128::from(self.serial) | u128::from(self.offset) << 64;
        crc32c::crc32c_append(crc32c::crc32c(&seal.to_le_bytes()), bytes).to_le_bytes()
    }
}

/// A whole item, or a piece of one. A piece has its item's hash for a key.
#[derive(Clone, Copy)]
pub(crate) struct DiskRecord<'a> {
    pub db: u8,
    pub form: Form,
    pub is_piece: bool,
    pub deadline: Option<Millis>,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

pub(super) fn form_bits(form: Form) -> u8 {
    let kind = if form.is_labelled { Label::KIND_BITS } else { form.kind as u8 };
    kind | if form.is_structured { STRUCTURED } else { 0 }
}

pub(super) fn form_from(bits: u8) -> Form {
    let (kind, is_structured) = (bits & KIND_MASK, bits & STRUCTURED != 0);
    Form { kind: Kind::from_bits(kind), is_structured, is_labelled: kind == Label::KIND_BITS }
}

impl<'a> DiskRecord<'a> {
    fn len(&self) -> usize {
        HEADER + self.deadline.map_or(0, |it| size_of_val(&it)) + self.key.len() + self.value.len()
    }

    /// With its padding.
    pub fn size(&self) -> usize {
        self.len().next_multiple_of(UNIT)
    }

    /// Fills `out`, which has its [size](Self::size).
    pub(super) fn write(&self, out: &mut [u8], seal: Seal) {
        let flags = form_bits(self.form)
            | if self.deadline.is_some() { HAS_DEADLINE } else { 0 }
            | if self.is_piece { PIECE } else { 0 };
        let [key_len, value_len] = [self.key, self.value].map(|it| (it.len() as u16).to_le_bytes());
        let deadline = self.deadline.map(Millis::to_le_bytes);
        let deadline = deadline.as_ref().map_or(&[][..], |bytes| bytes);
        let mut end = CHECKSUM;
        for field in [&[flags, self.db], &key_len, &value_len, deadline, self.key, self.value] {
            out[end..end + field.len()].copy_from_slice(field);
            end += field.len();
        }
        out[end..].fill(0);
        let checksum = seal.checksum(&out[CHECKSUM..end]);
        out[..CHECKSUM].copy_from_slice(&checksum);
    }

    /// The record at the start of `bytes`, if it is intact.
    pub(super) fn read(bytes: &'a [u8], seal: Seal) -> Option<Self> {
        let (checksum, body) = bytes.split_first_chunk::<CHECKSUM>()?;
        let (&[flags, db, k0, k1, v0, v1], mut rest) = body.split_first_chunk()?;
        if flags >= PIECE << 1 {
            return None;
        }
        let deadline = match flags & HAS_DEADLINE {
            0 => None,
            _ => Some(Millis::from_le_bytes(rest.split_off(..8)?.try_into().ok()?)),
        };
        let key = rest.split_off(..usize::from(u16::from_le_bytes([k0, k1])))?;
        let value = rest.split_off(..usize::from(u16::from_le_bytes([v0, v1])))?;
        let (form, is_piece) = (form_from(flags), flags & PIECE != 0);
        let record = Self { db, form, is_piece, deadline, key, value };
        (seal.checksum(&bytes[CHECKSUM..record.len()]) == *checksum).then_some(record)
    }

    /// The hash of the item that a piece is of.
    pub(super) fn owner(&self) -> Option<u64> {
        self.key.try_into().ok().filter(|_| self.is_piece).map(u64::from_le_bytes)
    }
}
