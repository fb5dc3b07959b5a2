//! A payload is a body, the version of the format in two bytes, and a checksum of both in eight.

use crc::{CRC_64_REDIS, Crc, Table};

/// The newest version that can be read, which is Redis 7.2's.
pub const NEWEST_VERSION: u16 = 11;

pub(super) static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// Makes a payload of `body`. A Redis that is older than `version` will refuse it.
pub fn seal(mut body: Vec<u8>, version: u16) -> Vec<u8> {
    body.reserve_exact(size_of::<u16>() + size_of::<u64>());
    body.extend(version.to_le_bytes());
    body.extend(CHECKSUM.checksum(&body).to_le_bytes());
    body
}

/// The body of a payload, if its version is known and its checksum is right.
pub fn open(payload: &[u8]) -> Option<&[u8]> {
    let (checked, &checksum) = payload.split_last_chunk()?;
    let (body, &version) = checked.split_last_chunk()?;
    let is_sound = u16::from_le_bytes(version) <= NEWEST_VERSION
        && u64::from_le_bytes(checksum) == CHECKSUM.checksum(checked);
    is_sound.then_some(body)
}
