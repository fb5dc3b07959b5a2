//! A lap over the index, which removes expired keys and those of condemned segments.

use super::place::Place;
use super::space::State;
use super::{Goal, Id, Loss, Tier};
use crate::expiry::Millis;
use crate::shard::Effort;

const MIN_PAUSE: Millis = 100;
/// A millisecond more of pause for this many leaves keeps laps under half a percent of a core.
const LEAVES_PER_MILLI: u64 = 50;
/// With this many loads under way, a lap that reads the names of expired keys waits.
const MAX_NAMINGS: usize = 128;

#[derive(Default)]
pub(super) struct Sweep {
    /// Where the lap goes on, if there is one.
    cursor: Option<Id>,
    is_purge: bool,
    wants_purge: bool,
    leaves: u64,
    not_before: Millis,
}

impl Sweep {
    pub fn ask_for_purge(&mut self) {
        self.wants_purge = true;
    }
}

impl Tier {
    /// Sweeps one leaf, if a lap is under way or due.
    pub(super) fn sweep(&mut self) -> Option<Effort> {
        if self.names_losses && self.loads.len() >= MAX_NAMINGS {
            return None;
        }
        let Id { db, hash } = self.sweep.cursor.or_else(|| self.begin_lap())?;
        let (mut effort, mut next) = (4, None);
        let table = self.catalog.tables.get_mut(usize::from(db));
        if let Some((leaf, after)) = table.and_then(|it| it.index.leaf_at(hash)) {
            next = after.map(|hash| Id { db, hash });
            if self.now > leaf.earliest || self.sweep.is_purge {
                let slots: Vec<_> = leaf.slots().collect();
                effort += self.sweep_slots(db, hash, &slots);
            } else {
                self.catalog.earliest = self.catalog.earliest.min(leaf.earliest);
            }
        }
        let next_db = db.checked_add(1).filter(|&db| usize::from(db) < self.databases());
        self.sweep.cursor = next.or(next_db.map(|db| Id { db, hash: 0 }));
        self.sweep.leaves += 1;
        self.sweep.not_before = self.now + MIN_PAUSE + self.sweep.leaves / LEAVES_PER_MILLI;
        Some(effort)
    }

    pub(super) fn can_sweep_on(&self) -> bool {
        self.sweep.cursor.is_some() && self.loads.len() < MAX_NAMINGS
    }

    fn begin_lap(&mut self) -> Option<Id> {
        let is_due = self.now > self.catalog.earliest && self.now >= self.sweep.not_before;
        (is_due || self.sweep.wants_purge).then(|| {
            self.sweep = Sweep { is_purge: self.sweep.wants_purge, ..Sweep::default() };
            self.catalog.earliest = Millis::MAX;
            if self.sweep.is_purge {
                self.call_off_spill(|_| true);
            }
            Id { db: 0, hash: 0 }
        })
    }

    fn sweep_slots(&mut self, db: u8, leaf_at: u64, slots: &[(u64, Place)]) -> Effort {
        let (mut earliest, mut losses) = (Millis::MAX, Vec::new());
        for &(hash, place) in slots {
            let id = Id { db, hash };
            match self.catalog.deadline(id, place).map_or(Millis::MAX, |[_, latest]| latest) {
                // It goes when its name has come.
                latest
                    if self.now > latest
                        && self.names_losses
                        && !place.is_in_ram()
                        && !(self.sweep.is_purge && self.is_condemned(id, place)) =>
                {
                    self.load(id, Goal::Name);
                    earliest = earliest.min(latest);
                }
                latest if self.now > latest => losses.push((id, Loss::Expired)),
                _ if self.sweep.is_purge && self.is_condemned(id, place) => {
                    losses.push((id, Loss::Damaged))
                }
                latest => earliest = earliest.min(latest),
            }
        }
        if let Some((leaf, _)) = self.catalog.tables[usize::from(db)].index.leaf_at(leaf_at) {
            leaf.earliest = earliest;
        }
        self.catalog.earliest = self.catalog.earliest.min(earliest);
        let effort = slots.len() / 4 + losses.len() * 12;
        losses.into_iter().for_each(|(id, loss)| self.lose(id, loss));
        effort
    }

    fn is_condemned(&self, id: Id, place: Place) -> bool {
        let (space, whole) = (&self.catalog.space, [place]);
        let places = self.catalog.pieced(id).map_or(&whole[..], |pieced| &pieced.pieces);
        places.iter().any(|&place| space.get(space.number_of(place)).state == State::Condemned)
    }
}
