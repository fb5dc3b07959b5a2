//! The dense encoding: six bits to a register, lowest first, so four registers to three bytes.

use super::estimate::{Observation, REGISTERS, Registers};

pub const GROUP_LEN: usize = 3;
pub const LEN: usize = REGISTERS / 4 * GROUP_LEN;

#[inline]
fn unpack([a, b, c]: [u8; GROUP_LEN]) -> [u8; 4] {
    let bits = u32::from_le_bytes([a, b, c, 0]);
    [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 & 63)
}

#[inline]
fn pack([a, b, c, d]: [u8; 4]) -> [u8; GROUP_LEN] {
    [a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2]
}

/// Where the group that holds `register` begins.
pub fn group_offset(register: usize) -> usize {
    register / 4 * GROUP_LEN
}

/// All the registers, four at a time.
#[inline]
pub fn groups(body: &[u8]) -> impl Iterator<Item = [u8; 4]> {
    body.as_chunks().0.iter().map(|&group| unpack(group))
}

pub fn get(body: &[u8], register: usize) -> u8 {
    unpack(body.as_chunks().0[register / 4])[register % 4]
}

/// Raises a register in the group that `bytes` begins with, and says whether it was lower.
pub fn raise(bytes: &mut [u8], Observation { register, rank }: Observation) -> bool {
    let group = &mut bytes.as_chunks_mut().0[0];
    let mut values = unpack(*group);
    let is_lower = values[register % 4] < rank;
    if is_lower {
        values[register % 4] = rank;
        *group = pack(values);
    }
    is_lower
}

pub fn merge_into(body: &[u8], registers: &mut Registers) {
    for (highest, group) in registers.as_chunks_mut::<4>().0.iter_mut().zip(groups(body)) {
        *highest = std::array::from_fn(|index| highest[index].max(group[index]));
    }
}

/// Fills a body of [`LEN`] bytes.
pub fn encode(registers: &Registers, body: &mut [u8]) {
    let groups = body.as_chunks_mut().0.iter_mut();
    groups.zip(registers.as_chunks().0).for_each(|(group, &values)| *group = pack(values));
}
