//! Reads a value in any of the encodings that Redis has had up to 7.2, but for modules' types.

use shale_engine::internal::{BlockLimits, Collection, Kind, ListMut, MapMut, SortedSetMut};

use super::listpack::Listpack;
use super::reader::Bytes;
use super::{Error, Reader, Result, compact, ensure, stream, tag, ziplist};

pub enum Loaded<'a> {
    String(Bytes<'a>),
    Collection(Collection),
}

/// How the elements of a collection are laid out.
#[derive(Clone, Copy)]
enum Layout {
    /// A count, and then each on its own.
    Plain,
    /// All in one string.
    Packed(Packing),
    /// A count, and then a ziplist for each part.
    Ziplists,
    /// A count, and then for each part a listpack or a single item.
    Nodes,
}

#[derive(Clone, Copy)]
enum Packing {
    Listpack,
    Ziplist,
    Intset,
    Zipmap,
}

const SINGLE_NODE: u64 = 1;
const PACKED_NODE: u64 = 2;

/// Reads the value that follows `tag`. The entries of a stream are put in blocks by `limits`.
pub fn load<'a>(tag: u8, input: &mut Reader<'a>, limits: BlockLimits) -> Result<Loaded<'a>> {
    let value = load_or_empty(tag, input, limits)?;
    ensure(!matches!(&value, Loaded::Collection(it) if it.is_vacant())).map(|()| value)
}

/// The same, where a collection may have no elements.
pub fn load_or_empty<'a>(
    tag: u8,
    input: &mut Reader<'a>,
    limits: BlockLimits,
) -> Result<Loaded<'a>> {
    let (kind, layout) = match tag {
        tag::STRING => return input.string().map(Loaded::String),
        tag::STREAM_1 | tag::STREAM_2 | tag::STREAM_3 => {
            return Ok(Loaded::Collection(stream::load(tag, input, limits)?.into()));
        }
        tag::LIST => (Kind::List, Layout::Plain),
        tag::LIST_ZIPLIST => (Kind::List, Layout::Packed(Packing::Ziplist)),
        tag::QUICKLIST_1 => (Kind::List, Layout::Ziplists),
        tag::QUICKLIST_2 => (Kind::List, Layout::Nodes),
        tag::SET => (Kind::Set, Layout::Plain),
        tag::SET_INTSET => (Kind::Set, Layout::Packed(Packing::Intset)),
        tag::SET_LISTPACK => (Kind::Set, Layout::Packed(Packing::Listpack)),
        tag::HASH => (Kind::Hash, Layout::Plain),
        tag::HASH_ZIPMAP => (Kind::Hash, Layout::Packed(Packing::Zipmap)),
        tag::HASH_ZIPLIST => (Kind::Hash, Layout::Packed(Packing::Ziplist)),
        tag::HASH_LISTPACK => (Kind::Hash, Layout::Packed(Packing::Listpack)),
        tag::SORTED_SET_1 | tag::SORTED_SET_2 => (Kind::SortedSet, Layout::Plain),
        tag::SORTED_SET_ZIPLIST => (Kind::SortedSet, Layout::Packed(Packing::Ziplist)),
        tag::SORTED_SET_LISTPACK => (Kind::SortedSet, Layout::Packed(Packing::Listpack)),
        _ => return Err(Error::Damaged),
    };
    let mut loader = Loader { input, kind, collection: Collection::new(kind) };
    match layout {
        Layout::Plain => loader.repeat(|it| it.plain(tag)),
        Layout::Packed(packing) => loader.packed(packing),
        Layout::Ziplists => loader.repeat(|it| it.packed(Packing::Ziplist)),
        Layout::Nodes => loader.repeat(|it| match it.input.length()? {
            SINGLE_NODE => it.single_item(),
            PACKED_NODE => it.packed(Packing::Listpack),
            _ => Err(Error::Damaged),
        }),
    }?;
    Ok(Loaded::Collection(loader.collection))
}

struct Loader<'r, 'a> {
    input: &'r mut Reader<'a>,
    kind: Kind,
    collection: Collection,
}

impl Loader<'_, '_> {
    fn repeat(&mut self, read: impl Fn(&mut Self) -> Result) -> Result {
        (0..self.input.count()?).try_for_each(|_| read(self))
    }

    fn plain(&mut self, tag: u8) -> Result {
        let name = self.input.string()?;
        match tag {
            tag::HASH => self.input.string().and_then(|value| self.add_pair(&name, &value)),
            tag::SORTED_SET_1 => {
                let score = match self.input.byte()? {
                    0xff => f64::NEG_INFINITY,
                    0xfe => f64::INFINITY,
                    0xfd => f64::NAN,
                    len => parse_score(self.input.take(len.into())?)?,
                };
                self.add_scored(&name, score)
            }
            tag::SORTED_SET_2 => {
                let score = f64::from_le_bytes(self.input.array()?);
                self.add_scored(&name, score)
            }
            _ => self.add_item(&name),
        }
    }

    fn single_item(&mut self) -> Result {
        let item = self.input.string()?;
        ensure(!item.is_empty())?;
        self.add_item(&item)
    }

    fn packed(&mut self, packing: Packing) -> Result {
        let bytes = self.input.string()?;
        let mut name: Option<Bytes<'_>> = None;
        let take = |element| match (self.kind, name.take()) {
            (Kind::Hash | Kind::SortedSet, None) => {
                name = Some(element);
                Ok(())
            }
            (_, None) => self.add_item(&element),
            (Kind::Hash, Some(name)) => self.add_pair(&name, &element),
            (_, Some(name)) => self.add_scored(&name, parse_score(&element)?),
        };
        match packing {
            Packing::Listpack => Listpack::each(&bytes, take),
            Packing::Ziplist => ziplist::each(&bytes, take),
            Packing::Intset => compact::each_in_intset(&bytes, take),
            Packing::Zipmap => compact::each_in_zipmap(&bytes, take),
        }?;
        ensure(name.is_none())
    }

    fn add_item(&mut self, item: &[u8]) -> Result {
        if self.kind == Kind::List {
            let len = self.collection.contents().len();
            ListMut(&mut self.collection).insert(len, item);
        } else {
            ensure(MapMut(&mut self.collection).add(item))?;
        }
        self.input.hold(self.collection.size())
    }

    fn add_pair(&mut self, field: &[u8], value: &[u8]) -> Result {
        ensure(MapMut(&mut self.collection).insert(field, value))?;
        self.input.hold(self.collection.size())
    }

    fn add_scored(&mut self, member: &[u8], score: f64) -> Result {
        let mut set = SortedSetMut(&mut self.collection);
        ensure(!score.is_nan() && set.view().score(member).is_none())?;
        set.set(member, score, None);
        self.input.hold(self.collection.size())
    }
}

fn parse_score(text: &[u8]) -> Result<f64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Error::Damaged)
}
