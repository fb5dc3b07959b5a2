//! First in, first out.

use super::{Policy, Verdict};
use crate::pool::Pool;
use crate::segment::{Queue, Segments};

pub(super) struct Fifo;

impl Policy for Fifo {
    fn admit(&mut self, _: &mut Pool, _: &Segments, _hash: u64) -> Queue {
        Queue::Main
    }

    fn choose(&mut self, _: &mut Pool, _: &Segments, _keys: usize) -> Queue {
        Queue::Main
    }

    fn judge(&mut self, _: &mut Pool, _: Queue, _hash: u64, _frequency: u8) -> Verdict {
        Verdict::Evict
    }
}
