//! The requests that wait for memory, and what the other shards are told about them.

use super::Shard;
use crate::budget::Room;
use crate::savings::Saver;

#[derive(Default)]
pub(super) struct State {
    /// The most that a request has been refused since all were last told to ask again.
    wanted: usize,
    /// One for each order of size. They stay while the requests ask again, or their room would be taken.
    savers: Vec<Saver>,
    /// This shard's part of the budget's demand.
    announced: usize,
}

impl Shard {
    /// Ends the wait of all requests. Those that still need memory must ask again at once.
    pub fn stop_waiting(&mut self) {
        self.waiting.wanted = 0;
        self.announce_demand();
    }

    /// The same when none is going to ask again.
    pub fn give_up_waiting(&mut self) {
        self.waiting.wanted = 0;
        self.review_savers(false);
    }

    /// What this shard's stalled writes are waiting for.
    pub(super) fn wanted(&self) -> usize {
        self.waiting.wanted
    }

    /// Gives a request what has been saved up for those of its size, if that is enough.
    #[inline]
    pub(super) fn spend_savings(&mut self, bytes: usize) -> bool {
        let Self { waiting, budget, .. } = self;
        let is_enough = |saver: &Saver| {
            saver.is_first()
                && saver.stands_for(bytes)
                && budget.fits_with_savings(bytes.max(saver.bytes()))
                && budget.could_hold(bytes)
        };
        waiting.savers.iter().position(is_enough).map(|at| waiting.savers.swap_remove(at)).is_some()
    }

    #[inline]
    pub(super) fn note_answer(&mut self, bytes: usize, room: Room) {
        let State { wanted, savers, .. } = &mut self.waiting;
        if room == Room::Busy {
            *wanted = bytes.max(1).max(*wanted);
            match savers.iter_mut().find(|saver| saver.stands_for(bytes)) {
                Some(saver) => saver.ask_again(bytes),
                // Smaller values share segments, so any segment that comes free will do for them.
                None if bytes <= self.pool.page_size() / 4 => {}
                None => savers.push(Saver::new(&self.budget.savings, bytes)),
            }
        } else {
            savers.retain(|saver| saver.bytes() != bytes);
        }
        self.announce_demand();
    }

    /// Whether [`Shard::review_savers`] would forget all.
    pub(super) fn has_lapsed_savers(&self) -> bool {
        self.waiting.wanted == 0 && !self.waiting.savers.is_empty()
    }

    /// Forgets all if none waits any more, and with `is_tick` those that are gone or get nowhere.
    pub(super) fn review_savers(&mut self, is_tick: bool) {
        let State { wanted, savers, .. } = &mut self.waiting;
        savers.retain_mut(|saver| *wanted > 0 && !(is_tick && saver.tick()));
        self.announce_demand();
    }

    #[inline]
    fn announce_demand(&mut self) {
        let State { wanted, savers, announced } = &mut self.waiting;
        let demand = savers.iter().map(Saver::bytes).fold(*wanted, usize::max);
        if demand != *announced {
            self.budget.change_wanted(std::mem::replace(announced, demand), demand);
        }
    }
}
