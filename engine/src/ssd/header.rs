//! The first bytes of each of the tier's files. docs/storage.md describes them.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;

use bytes::{Buf, BufMut};

use super::Geometry;

/// Version 2 added streams, 3 labels, and 4 databases from 16 on. Older files are read as they are.
const VERSION: u32 = 4;
pub(super) const LEN: usize = 64;

pub(super) type Magic = &'static [u8; 8];
pub(super) const SEGMENTS: Magic = b"SHALESEG";
pub(super) const IMAGE: Magic = b"SHALEIMG";

const SLOTS: usize = 16384;

/// The cluster slots of a shard's keys. The default is for shards that divide all slots evenly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Domain {
    /// Tells one set of slots from another.
    pub digest: u64,
    pub first: u16,
    pub last: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub shard: usize,
    pub shards: usize,
    pub geometry: Geometry,
    /// The key of the hash, which also tells one set of files from another.
    pub seed: u128,
    pub domain: Domain,
}

pub(super) enum Inspection {
    Intact(Header),
    Damaged,
    /// Why it must be left alone.
    Foreign(String),
}

/// The version in a header that has been inspected.
pub(super) fn version(header: &[u8; LEN]) -> u32 {
    (&header[SEGMENTS.len()..]).get_u32_le()
}

impl Header {
    /// A range that has all its slots.
    pub fn slots(&self) -> Range<usize> {
        if self.domain != Domain::default() {
            return self.domain.first.into()..usize::from(self.domain.last) + 1;
        }
        let start = |shard: usize| (shard * SLOTS).div_ceil(self.shards);
        start(self.shard)..start(self.shard + 1)
    }

    pub fn encode(&self, magic: Magic) -> Vec<u8> {
        self.encode_as(VERSION, magic)
    }

    fn encode_as(&self, version: u32, magic: Magic) -> Vec<u8> {
        let mut bytes = magic.to_vec();
        bytes.put_u32_le(version);
        let Geometry { segment_size, segments } = self.geometry;
        [self.shard, self.shards, segment_size, segments]
            .iter()
            .for_each(|&it| bytes.put_u32_le(it as u32));
        bytes.put_u128_le(self.seed);
        bytes.put_u64_le(self.domain.digest);
        bytes.put_u16_le(self.domain.first);
        bytes.put_u16_le(self.domain.last);
        bytes.resize(LEN - size_of::<u32>(), 0);
        bytes.put_u32_le(crc32c::crc32c(&bytes));
        bytes
    }

    pub fn inspect(file: &File, magic: Magic) -> io::Result<Inspection> {
        let mut bytes = Vec::new();
        file.take(LEN as u64).read_to_end(&mut bytes)?;
        if !bytes.starts_with(&magic[..bytes.len().min(magic.len())]) {
            return Ok(Inspection::Foreign("it is not one of shale's files".into()));
        }
        let mut fields = bytes.get(magic.len()..).unwrap_or_default();
        let version = fields.try_get_u32_le().unwrap_or_default();
        if version > VERSION {
            let cause = format!("its format is version {version}, and this shale knows {VERSION}");
            return Ok(Inspection::Foreign(cause));
        }
        if bytes.len() < LEN {
            return Ok(Inspection::Damaged);
        }
        let [shard, shards, segment_size, segments] =
            [(); 4].map(|()| fields.get_u32_le() as usize);
        let geometry = Geometry { segment_size, segments };
        let (seed, digest) = (fields.get_u128_le(), fields.get_u64_le());
        let domain = Domain { digest, first: fields.get_u16_le(), last: fields.get_u16_le() };
        let header = Self { shard, shards, geometry, seed, domain };
        let is_intact =
            header.encode_as(version, magic) == bytes && shard < shards && geometry.is_valid();
        Ok(if is_intact { Inspection::Intact(header) } else { Inspection::Damaged })
    }
}
