//! The clients. *Owners* have keys of their own and remember them from round to round. *Guests* check
//! what must hold among several connections, and remember nothing.

mod bank;
mod broadcast;
mod counters;
pub mod flood;
mod key;
mod memcached;
mod owner;
mod queue;
mod unruly;

use std::sync::LazyLock;
use std::thread::{Scope, ScopedJoinHandle};

use fastrand::Rng;

use crate::MIB;
use crate::fault::Outcome;
use crate::plan::Room;
use crate::round::{Flag, Round, Shift};
use memcached::Memcached;
use owner::Owner;

const OWNERS: usize = 4;
const LARGEST_VALUE: usize = MIB;

type Guest = fn(&Round, &mut Shift) -> Outcome;

/// Each with its percentage of the rate. The owners and the flood have the rest.
const GUESTS: [(Guest, u32); 5] =
    [(bank::run, 10), (counters::run, 25), (queue::run, 5), (broadcast::run, 5), (unruly::run, 3)];

fn shift<'a>(round: &Round, percent: u32, end: &'a Flag, rng: &mut Rng) -> Shift<'a> {
    Shift { rng: rng.fork(), rate: f64::from(round.options.rate) * f64::from(percent) / 100.0, end }
}

pub fn start_guests<'a>(round: &'a Round, scope: &'a Scope<'a, '_>, end: &'a Flag, rng: &mut Rng) {
    for (guest, percent) in GUESTS {
        round.start(scope, shift(round, percent, end, rng), guest);
    }
}

#[derive(Clone)]
pub struct Owners {
    redis: Vec<Owner>,
    memcached: Memcached,
}

impl Owners {
    pub fn new(memory: usize, rng: &mut Rng) -> Self {
        let redis = (0..OWNERS).map(|id| Owner::new(id, 2 * memory / OWNERS, rng)).collect();
        Self { redis, memcached: Memcached::new(memory / 16) }
    }

    /// Allows for the evictions that there may have been with so much room.
    pub fn allow_for(&mut self, room: Room) {
        self.redis.iter_mut().for_each(|owner| owner.allow_for(room));
        self.memcached.allow_for(room);
    }

    /// Starts them, and the flood that takes their room.
    pub fn start<'a>(
        &'a mut self,
        round: &'a Round,
        scope: &'a Scope<'a, '_>,
        end: &'a Flag,
        rng: &mut Rng,
    ) -> Vec<ScopedJoinHandle<'a, ()>> {
        let Self { redis, memcached } = self;
        let mut shift = |percent| shift(round, percent, end, rng);
        let mut threads = vec![
            round.start(scope, shift(4), flood::run),
            round.start(scope, shift(4), |round, shift| memcached.run(round, shift)),
        ];
        for owner in redis {
            threads.push(round.start(scope, shift(11), |round, shift| owner.run(round, shift)));
        }
        threads
    }
}

/// Letters and digits that are unlike any others, as far as their number allows.
fn text(len: usize, rng: &mut Rng) -> Vec<u8> {
    static STOCK: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut rng = Rng::with_seed(0);
        (0..LARGEST_VALUE + MIB / 4).map(|_| rng.alphanumeric() as u8).collect()
    });
    let mut text = STOCK[rng.usize(..MIB / 4)..][..len].to_vec();
    text.iter_mut().take(4).for_each(|byte| *byte = rng.alphanumeric() as u8);
    text
}
