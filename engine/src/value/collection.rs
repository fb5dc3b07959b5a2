//! What hashes, sets, lists and sorted sets have in common: packed while small, then a structure.

use std::sync::Arc;

use super::deque::Deque;
use super::packing::{PACKED_BYTES, Packing};
use super::run::{Pair, Pairs, Run, packed_len};
use super::stream::Stream;
use super::table::Table;
use super::tree::Tree;
use super::{Kind, Owned, Record, Value};

/// A packed value ends with its length in two bytes, and this flag among them.
const INTEGERS_FLAG: u16 = 1 << 15;

#[derive(Clone)]
pub(super) enum Large {
    Table(Table),
    Deque(Deque),
    /// Scores by member, and members in order.
    Sorted(Table, Tree),
    Stream(Box<Stream>),
}

/// A collection that can be changed, through [`MapMut`](super::MapMut) and its like.
#[derive(Clone)]
pub struct Collection {
    pub(super) kind: Kind,
    /// Empty once there is a large structure.
    pub(super) run: Run,
    /// Whether it is a packed set that has only ever had integers, which are then in order.
    pub(super) is_integers: bool,
    pub(super) large: Option<Large>,
    pub(crate) is_changed: bool,
}

/// A collection where it is stored. The default is empty, and stands for an absent key.
#[derive(Clone, Copy, Default)]
pub struct Contents<'a> {
    pub(super) run: Pairs<'a>,
    pub(super) is_integers: bool,
    pub(super) large: Option<&'a Large>,
}

impl<'a> Value<'a> {
    /// The elements of a value that is not a string.
    #[inline]
    pub fn contents(self) -> Contents<'a> {
        if let Self::Collection(collection) = self {
            return collection.contents();
        }
        let Some((bytes, &trailer)) = self.bytes().split_last_chunk() else {
            return Contents::default();
        };
        let trailer = u16::from_le_bytes(trailer);
        let run = Pairs { bytes, len: usize::from(trailer & !INTEGERS_FLAG) };
        Contents { run, is_integers: trailer & INTEGERS_FLAG != 0, large: None }
    }
}

impl Contents<'_> {
    #[inline]
    pub fn len(self) -> usize {
        match self.large {
            None => self.run.len,
            Some(Large::Table(table) | Large::Sorted(table, _)) => table.len,
            Some(Large::Deque(deque)) => deque.len(),
            Some(Large::Stream(stream)) => stream.log().len(),
        }
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    pub fn is_packed(self) -> bool {
        self.large.is_none()
    }

    pub fn is_packed_integers(self) -> bool {
        self.is_integers
    }
}

impl Collection {
    pub fn new(kind: Kind) -> Self {
        Self::unpack(kind, None, Vec::new())
    }

    /// A copy of a packed collection, or an empty one, made in `buffer`.
    #[inline]
    pub(crate) fn unpack(kind: Kind, packed: Option<Contents<'_>>, mut buffer: Vec<u8>) -> Self {
        let is_integers = packed.map_or(kind == Kind::Set, |packed| packed.is_integers);
        let Pairs { bytes, len } = packed.unwrap_or_default().run;
        buffer.clear();
        buffer.extend_from_slice(bytes);
        Self { kind, run: Run { bytes: buffer, len }, is_integers, large: None, is_changed: false }
    }

    /// The bytes to store, or the collection itself if it is large.
    #[inline]
    pub(crate) fn pack(mut self) -> Result<Vec<u8>, Arc<Self>> {
        if self.large.is_some() {
            return Err(Arc::new(self));
        }
        let trailer = self.run.len as u16 | if self.is_integers { INTEGERS_FLAG } else { 0 };
        self.run.bytes.extend_from_slice(&trailer.to_le_bytes());
        Ok(self.run.bytes)
    }

    pub fn into_record(self) -> Record {
        let kind = self.kind;
        let value = self.pack().map_or_else(Owned::Collection, |bytes| Owned::Packed(bytes.into()));
        Record { kind, value, deadline: None, label: super::Label::NONE }
    }

    #[inline]
    pub fn contents(&self) -> Contents<'_> {
        Contents {
            run: self.run.pairs(),
            is_integers: self.is_integers,
            large: self.large.as_ref(),
        }
    }

    /// Whether it stands for an absent key. A stream without entries does not.
    #[inline]
    pub fn is_vacant(&self) -> bool {
        self.contents().is_empty() && self.contents().stream().is_none()
    }

    /// The memory that it takes.
    #[inline]
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match &self.large {
                None => self.run.bytes.len(),
                Some(Large::Table(table)) => table.size,
                Some(Large::Deque(deque)) => deque.size(),
                Some(Large::Sorted(table, tree)) => table.size + tree.size,
                Some(Large::Stream(stream)) => stream.size(),
            }
    }

    /// Whether the run may take `pair` and still be packed, with `limit` pairs at most.
    #[inline]
    pub(super) fn can_pack(&self, pair: Pair<'_>, limit: usize) -> bool {
        let bytes = if self.kind == Kind::Hash { Packing::hash_bytes() } else { PACKED_BYTES };
        self.run.len < limit && self.run.bytes.len() + packed_len(pair) <= bytes
    }

    /// Moves the elements to a large structure.
    #[cold]
    pub(super) fn enlarge(&mut self) {
        let (run, mut table) = (std::mem::take(&mut self.run), Table::new());
        self.is_integers = false;
        self.large = Some(match self.kind {
            Kind::List => {
                let mut deque = Deque::default();
                run.pairs().enumerate().for_each(|(rank, (item, _))| deque.put(rank..rank, item));
                Large::Deque(deque)
            }
            Kind::Stream => Large::Stream(Box::default()),
            Kind::SortedSet => {
                let mut tree = Tree::new();
                for pair in run.pairs() {
                    table.insert(pair);
                    tree.insert(pair);
                }
                Large::Sorted(table, tree)
            }
            _ => {
                run.pairs().for_each(|pair| _ = table.insert(pair));
                Large::Table(table)
            }
        });
    }

    /// Frees about `bytes` of a collection that is no longer used, and says whether more is left.
    pub(crate) fn shed(&mut self, bytes: usize) -> bool {
        let target = self.size().saturating_sub(bytes);
        while self.size() > target {
            let has_more = match &mut self.large {
                None => false,
                Some(Large::Table(table)) => table.shed(),
                Some(Large::Deque(deque)) => deque.shed(),
                Some(Large::Sorted(table, tree)) => table.shed() || tree.shed(),
                Some(Large::Stream(stream)) => stream.shed(),
            };
            if !has_more {
                return false;
            }
        }
        true
    }
}
