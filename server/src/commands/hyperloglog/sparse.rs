//! The sparse encoding: runs of equal registers, which together cover all of them.
//!
//! | Bits | Run |
//! | --- | --- |
//! | `00llllll` | `l + 1` zeros |
//! | `01llllll llllllll` | `l + 1` zeros |
//! | `1vvvvvll` | `l + 1` registers that hold `v + 1` |

use smallvec::SmallVec;

use super::super::error::Result;
use super::CORRUPT;
use super::estimate::{Histogram, Observation, REGISTERS, Registers};

/// No sound body is longer, as a run takes two bytes at most.
pub const MAX_LEN: usize = 2 * REGISTERS;
const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;
/// Redis looks this far around a change for runs to join. The same reach gives the same bytes.
const JOIN_REACH: usize = 5;

#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
}

impl Run {
    /// The run at `offset`, and the offset of the next.
    #[inline]
    fn read(body: &[u8], offset: usize) -> Option<(Self, usize)> {
        let byte = *body.get(offset)?;
        let low = usize::from(byte & 0x3f);
        Some(match byte {
            0x80.. => (Self { value: (byte >> 2 & 0x1f) + 1, len: low % 4 + 1 }, offset + 1),
            0x40.. => {
                let len = (low << 8 | usize::from(*body.get(offset + 1).unwrap_or(&0))) + 1;
                (Self { value: 0, len }, body.len().min(offset + 2))
            }
            _ => (Self { value: 0, len: low + 1 }, offset + 1),
        })
    }

    fn encode(self) -> SmallVec<[u8; 2]> {
        let Some(extra) = self.len.checked_sub(1) else { return SmallVec::new() };
        match self.value {
            0 if self.len > MAX_SHORT_ZERO_RUN => (0x4000 | extra as u16).to_be_bytes().into(),
            0 => smallvec::smallvec![extra as u8],
            value => smallvec::smallvec![0x80 | (value - 1) << 2 | extra as u8],
        }
    }
}

/// Visits each run with its first register. Fails unless they cover the registers exactly.
#[inline]
fn walk(body: &[u8], mut visit: impl FnMut(usize, Run)) -> Result {
    let (mut offset, mut register) = (0, 0);
    while let Some((run, next)) = Run::read(body, offset) {
        if register + run.len > REGISTERS {
            return Err(CORRUPT);
        }
        visit(register, run);
        (offset, register) = (next, register + run.len);
    }
    if register == REGISTERS { Ok(()) } else { Err(CORRUPT) }
}

pub fn histogram(body: &[u8]) -> Result<Histogram> {
    let mut histogram = [0; 64];
    walk(body, |_, run| histogram[usize::from(run.value)] += run.len as u32).map(|()| histogram)
}

pub fn merge_into(body: &[u8], registers: &mut Registers) -> Result {
    walk(body, |first, Run { value, len }| {
        if value > 0 {
            registers[first..first + len].iter_mut().for_each(|it| *it = value.max(*it));
        }
    })
}

/// Where a run begins.
#[derive(Clone, Copy, Default)]
struct Place {
    offset: usize,
    register: usize,
}

pub enum Raised {
    Yes,
    /// The register was that high already.
    No,
    /// It takes the dense encoding.
    DoesNotFit,
}

/// Changes the runs in a string, which begin after its header.
pub struct Editor {
    start: Place,
    /// Just before the last change, so that changes in ascending order take one pass in all.
    resume: Place,
    max_len: usize,
}

impl Editor {
    /// The string is not to grow past `max_len`.
    pub fn new(header_len: usize, max_len: usize) -> Self {
        let start = Place { offset: header_len, register: 0 };
        Self { start, resume: start, max_len }
    }

    pub fn raise(&mut self, string: &mut Vec<u8>, observation: Observation) -> Result<Raised> {
        let Observation { register, rank } = observation;
        if rank > MAX_VALUE {
            return Ok(Raised::DoesNotFit);
        }
        let (place, run, end) = self.seek(string, register).ok_or(CORRUPT)?;
        if run.value >= rank {
            return Ok(Raised::No);
        }
        let before = register - place.register;
        let parts = [(run.value, before), (rank, 1), (run.value, run.len - before - 1)];
        let bytes: SmallVec<[u8; 5]> =
            parts.into_iter().flat_map(|(value, len)| Run { value, len }.encode()).collect();
        let growth = bytes.len().saturating_sub(end - place.offset);
        if growth > 0 && string.len() + growth > self.max_len {
            return Ok(Raised::DoesNotFit);
        }
        string.splice(place.offset..end, bytes);
        join_equal_runs(string, self.resume.offset);
        Ok(Raised::Yes)
    }

    /// Finds the run that holds `register`, and its end. Leaves `resume` at the run before.
    fn seek(&mut self, string: &[u8], register: usize) -> Option<(Place, Run, usize)> {
        let is_behind = |place: Place| {
            Run::read(string, place.offset)
                .is_some_and(|(run, _)| place.register + run.len <= register)
        };
        let mut place = if is_behind(self.resume) { self.resume } else { self.start };
        let mut previous = place;
        loop {
            let (run, end) = Run::read(string, place.offset)?;
            if register < place.register + run.len {
                self.resume = previous;
                return Some((place, run, end));
            }
            (previous, place) = (place, Place { offset: end, register: place.register + run.len });
        }
    }
}

fn join_equal_runs(string: &mut Vec<u8>, mut offset: usize) {
    for _ in 0..JOIN_REACH {
        let Some((run, next)) = Run::read(string, offset) else { return };
        let Some((following, end)) = Run::read(string, next) else { return };
        let len = run.len + following.len;
        if run.value > 0 && run.value == following.value && len <= MAX_VALUE_RUN {
            string.splice(offset..end, Run { len, ..run }.encode());
        } else {
            offset = next;
        }
    }
}
