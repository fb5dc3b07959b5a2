//! Moving items between RAM and the SSD tier.
//!
//! Any lookup finds a key that is on the SSD, by a read that blocks. A caller that must not block
//! asks [`Shard::is_at_hand`] first, and if not, takes a [`Hold`] and comes back later.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use super::walk::Effort;
use super::{Db, Found, Shard};
use crate::budget::Room;
use crate::eviction::Evictable;
use crate::item::Item;
use crate::key::Key;
use crate::segment::Queue;
use crate::ssd::{Demotion, Device, Geometry, Goal, Hold, Id, Io, Loaded, Tier, TierStats};
use crate::value::Value;

/// How much of finished transfers one call takes in.
const COMPLETION_EFFORT: Effort = 4096;

/// What a command needs of one of its keys.
#[derive(Clone, Copy)]
pub struct Need<'a> {
    pub db: Db,
    pub key: Key<'a>,
    /// If not, only whether it exists.
    pub wants_value: bool,
}

/// Where a needed key is.
#[derive(Clone, Copy)]
enum Whereabouts {
    /// With the memory that it takes.
    Ram(usize),
    /// With the memory that loading it takes.
    Ssd(usize),
    /// It is absent, or its value is not needed.
    Immaterial,
}

impl Shard {
    /// Gives an empty shard a tier. `write_limit` is in bytes a second.
    pub fn attach_tier(
        &mut self,
        device: Arc<dyn Device>,
        geometry: Geometry,
        write_limit: Option<u64>,
    ) {
        // Any item may leave RAM now, and the policy applies to the tier. A promoted key would
        // always be in a ghost, so there is none.
        let evictable = std::mem::replace(&mut self.tuning.evictable, Evictable::All);
        self.tuning.ghost_ratio = 0.0;
        self.policy = self.tuning.policy();
        let context = (self.budget.clone(), self.hasher.clone(), evictable);
        let mut tier = Tier::new(device, geometry, write_limit, context);
        tier.stamps = self.stamps.clone();
        tier.names_losses = self.names_losses;
        self.tier = Some(Box::new(tier));
    }

    #[inline]
    pub fn has_tier(&self) -> bool {
        self.tier.is_some()
    }

    pub fn tier_stats(&self) -> Option<TierStats> {
        self.tier.as_ref().map(|tier| tier.stats())
    }

    #[inline]
    pub(super) fn id(&self, db: Db, key: Key<'_>) -> Id {
        Id { db: self.number(db), hash: key.hash }
    }

    /// The tier, told the time.
    pub(super) fn timely_tier(&mut self) -> Option<&mut Tier> {
        let (now, clock) = (self.sweep_time(), self.now);
        self.tier.as_deref_mut().map(|tier| tier.at(now, clock))
    }

    /// Follows every change to a key.
    #[inline]
    pub(super) fn outdate(&mut self, id: Id) {
        if let Some(tier) = &mut self.tier {
            tier.remove(id);
        }
    }

    #[inline]
    fn whereabouts(&self, Need { db, key, wants_value }: Need<'_>) -> Whereabouts {
        let Some(tier) = &self.tier else { return Whereabouts::Immaterial };
        if let Some(Found { item, .. }) = self.search(db, key) {
            let footprint = self.footprint(&item);
            return if wants_value {
                Whereabouts::Ram(footprint.bytes + footprint.heap)
            } else {
                Whereabouts::Immaterial
            };
        }
        match tier.contains(self.id(db, key), self.now) {
            Some(is_there) if !(is_there && wants_value) => Whereabouts::Immaterial,
            _ => Whereabouts::Ssd(tier.cost_of(self.id(db, key))),
        }
    }

    /// Whether a command can run without the disk. If so, its keys stay until the next call.
    #[inline]
    pub fn is_at_hand(&mut self, needs: &[Need<'_>]) -> bool {
        let (mut bytes, mut is_at_hand) = (0, true);
        for &need in needs {
            match self.whereabouts(need) {
                Whereabouts::Ram(size) => bytes += size,
                Whereabouts::Ssd(_) => is_at_hand = false,
                Whereabouts::Immaterial => {}
            }
        }
        let kept = needs.iter().filter(|need| need.wants_value).map(|need| need.key.hash);
        self.tier.iter_mut().for_each(|tier| tier.holds.set_running(kept.clone(), bytes));
        is_at_hand
    }

    /// The memory that these keys take in RAM, and what loading the others would.
    fn weigh(&self, needs: &[Need<'_>]) -> (usize, usize) {
        needs.iter().fold((0, 0), |(resident, missing), &need| match self.whereabouts(need) {
            Whereabouts::Ram(size) => (resident + size, missing),
            Whereabouts::Ssd(cost) => (resident, missing + cost),
            Whereabouts::Immaterial => (resident, missing),
        })
    }

    /// Makes `hold` keep a command's keys in RAM, and starts loading those that are not. Call it
    /// after [`Shard::is_at_hand`], also if the command then had to wait for memory.
    pub fn hold(&mut self, hold: &mut Hold, needs: &[Need<'_>]) -> Room {
        let (resident, missing) = self.weigh(needs);
        if missing == 0 && resident > 0 {
            hold.extra = self.wanted();
            hold.is_crowded |= !self.budget.could_hold(hold.extra + self.budget.held());
        }
        let Some(tier) = &mut self.tier else { return Room::Ready };
        if !tier.holds.renew(hold, resident + missing) {
            return Room::Busy;
        }
        let room = if missing > 0 { self.make_room_to_load(missing) } else { Room::Ready };
        if room == Room::Ready {
            self.take_hold(hold, needs);
        }
        room
    }

    /// Reads work in a full server too, since what they bring can leave again without a write.
    fn make_room_to_load(&mut self, bytes: usize) -> Room {
        let (mut bytes_wanted, mut room) = (bytes, self.try_room(bytes));
        if room == Room::Full {
            self.note_answer(bytes, room);
            bytes_wanted = bytes.saturating_sub(self.budget.overdraft());
            room = match self.try_room(bytes_wanted) {
                Room::Full if self.budget.could_overdraw(bytes) => Room::Ready,
                Room::Full if self.budget.could_overdraw_after_loads(bytes) => Room::Busy,
                room => room,
            };
        }
        self.note_answer(bytes_wanted, room);
        room
    }

    /// Adds a later command's keys to a hold, if there is memory to spare. Without a hold they
    /// are only loaded.
    pub fn read_ahead(&mut self, hold: Option<&mut Hold>, needs: &[Need<'_>]) -> bool {
        let (resident, missing) = self.weigh(needs);
        let mut passing = Hold::default();
        let hold = hold.unwrap_or(&mut passing);
        let has_room = self
            .tier
            .as_ref()
            .is_some_and(|tier| tier.has_room_to_read_ahead(hold, resident + missing))
            && self.budget.fits(missing);
        if has_room {
            self.take_hold(hold, needs);
        }
        self.tier.iter_mut().for_each(|tier| _ = tier.holds.release(&mut passing));
        has_room
    }

    fn take_hold(&mut self, hold: &mut Hold, needs: &[Need<'_>]) {
        for &need in needs {
            let (id, whereabouts) = (self.id(need.db, need.key), self.whereabouts(need));
            let Some(tier) = &mut self.tier else { return };
            match whereabouts {
                Whereabouts::Ram(size) => tier.holds.add(hold, id.hash, size),
                Whereabouts::Ssd(cost) => {
                    tier.holds.add(hold, id.hash, cost);
                    tier.load(id, Goal::Item);
                    tier.stats.hits += 1;
                    hold.loads.push((id, Goal::Item));
                }
                Whereabouts::Immaterial => {}
            }
        }
    }

    /// Whether a hold still waits for the disk.
    #[inline]
    pub fn is_loading(&self, hold: &mut Hold) -> bool {
        let is_done = |load: &mut _| !self.tier.as_ref().is_some_and(|tier| tier.is_loading(*load));
        while hold.loads.pop_if(is_done).is_some() {}
        !hold.loads.is_empty()
    }

    /// Ends a run of commands, and with `hold` their wait too. Says whether that freed any keys.
    #[inline]
    pub fn release(&mut self, hold: Option<&mut Hold>) -> bool {
        let Some(tier) = &mut self.tier else { return false };
        tier.holds.set_running(std::iter::empty(), 0);
        let had_keys = hold.is_some_and(|hold| tier.holds.release(hold));
        if self.segments.weight(Queue::Held) > 0 {
            self.requeue_released();
        }
        had_keys
    }

    /// Whether eviction must pass an item by: a command holds it, or has its value.
    #[inline]
    pub(super) fn is_held(&self, item: &Item, hash: u64) -> bool {
        self.tier.as_ref().is_some_and(|tier| {
            tier.holds.covers(hash)
                || item.heap_id(self.pool.bytes()).is_some_and(|id| self.heap.is_lent(id))
        })
    }

    /// Takes a held item out of eviction's way, so that what is left there can really be freed.
    pub(super) fn set_aside(&mut self, found @ Found { item, slot }: Found) -> bool {
        if item.heap_id(self.pool.bytes()).is_some_and(|id| self.heap.is_lent(id)) {
            // The job that has the value is charged for it too, and may be waiting for this memory.
            self.edit_heap(found, |_| ((), None));
        }
        self.relocate(found, Queue::Held, slot.frequency, item.deadline).is_ok()
    }

    #[cold]
    fn requeue_released(&mut self) {
        for page in self.segments.queue(Queue::Held).collect::<Vec<_>>() {
            self.walk(
                page,
                |_| true,
                |shard, found @ Found { item, slot }, hash| {
                    if !shard.is_held(&item, hash) {
                        let queue = shard.queue_for(None, hash, item.deadline);
                        // Without address space it stays until the next release.
                        let _ = shard.relocate(found, queue, slot.frequency, item.deadline);
                    }
                    ControlFlow::Continue(())
                },
            );
        }
        self.publish();
    }

    /// The memory that is set aside for commands that wait or run.
    pub(super) fn held_memory(&self) -> usize {
        let has_holds = self.tier.as_ref().is_some_and(|tier| !tier.holds.is_empty());
        if has_holds { self.segments.weight(Queue::Held) } else { 0 }
    }

    /// The memory that the running command's own keys take, which cannot make way for it.
    pub(super) fn running_memory(&self) -> usize {
        let Some(Tier { holds, .. }) = self.tier.as_deref() else { return 0 };
        match self.held_memory() {
            held if held > holds.running_bytes && holds.has_only_running() => held,
            _ => holds.running_bytes,
        }
    }

    /// The next transfer to perform. Call [`Shard::absorb_io`] when it has finished.
    #[inline]
    pub fn take_io(&mut self) -> Option<Io> {
        self.tier.as_mut()?.take_io()
    }

    /// Takes in finished transfers, and says whether more may be waiting.
    pub fn absorb_io(&mut self) -> bool {
        let mut effort = 0;
        while effort < COMPLETION_EFFORT
            && let Some(spent) = self.absorb_one(None)
        {
            effort += spent;
        }
        effort >= COMPLETION_EFFORT
    }

    pub(super) fn absorb_one(&mut self, patience: Option<Duration>) -> Option<Effort> {
        let (effort, loaded) = self.timely_tier()?.next_completion(patience)?;
        self.is_held_up = false;
        loaded.into_iter().for_each(|loaded| self.promote(loaded));
        Some(effort)
    }

    /// Performs the transfers that nobody has taken, and blocks meanwhile. Says whether there were any.
    pub fn perform_io(&mut self) -> bool {
        let had_any = self.tier.as_mut().is_some_and(|tier| tier.perform_io());
        while self.absorb_io() {}
        had_any
    }

    /// Whether reclaiming can go on only after a transfer, whose end will be reported.
    pub fn awaits_disk(&self) -> bool {
        self.is_held_up && self.tier.as_ref().is_some_and(|tier| tier.is_transferring())
    }

    fn promote(&mut self, Loaded { id, key, record }: Loaded) {
        self.budget.note_miss(id.hash);
        let mut entry = record.entry();
        if self.is_packable(Key { bytes: &key, hash: id.hash }, entry.value.bytes().len())
            && let Value::Blob(blob) = entry.value
        {
            entry.value = Value::Packed(blob);
        }
        // Without address space the key stays where it is.
        if self.replace(None, id.db, Key { bytes: &key, hash: id.hash }, entry).is_ok() {
            self.tier.iter_mut().for_each(|tier| tier.note_promoted(id));
        }
    }

    /// Brings in a key that RAM lacks, if the tier has it. This blocks.
    #[cold]
    pub(super) fn fault(&mut self, db: Db, key: Key<'_>) -> Option<Found> {
        let (id, now) = (self.id(db, key), self.now);
        let tier = self.tier.as_ref().filter(|tier| tier.contains(id, now) != Some(false))?;
        // One long job may read more than RAM holds, with no turn for upkeep in between.
        let cost = tier.cost_of(id);
        while self.budget.is_short(cost) && self.reclaim(cost) == Room::Busy && self.perform_io() {}
        // It may be the turn of another shard, whose store the same job has.
        while !self.budget.could_overdraw(cost) && self.evict_out_of_turn() {}
        let tier = self.tier.as_mut()?;
        // One of those transfers may have brought the key.
        if tier.contains(id, now) != Some(false) {
            let loaded = tier.load_now(id, Goal::Item)?;
            tier.stats.hits += 1;
            tier.rereads.note(id.hash, cost);
            self.promote(loaded);
        }
        self.search(db, key)
    }

    /// Goes before each script or transaction, for [`Shard::is_thrashing`].
    #[inline]
    pub fn begin_job(&mut self) {
        self.tier.iter_mut().for_each(|tier| tier.rereads.forget());
    }

    /// Whether the job keeps loading the same large values, which RAM cannot hold together.
    pub fn is_thrashing(&self) -> bool {
        self.tier.as_ref().is_some_and(|tier| tier.rereads.is_thrashing(self.budget.limit()))
    }

    /// Offers an item to the tier, and leaves it in RAM.
    pub(super) fn offer(&mut self, Found { item, .. }: Found, hash: u64) -> Demotion {
        let now = self.sweep_time();
        let Some(mut tier) = self.tier.take() else { return Demotion::Refused };
        let demotion = tier.at(now, self.now).store(
            Id { db: item.db(), hash },
            self.key_of(&item),
            self.entry(&item),
        );
        self.tier = Some(tier);
        demotion
    }

    /// Does one piece of the tier's work, if any can be done now.
    pub(super) fn work_on_tier(&mut self) -> Option<Effort> {
        self.timely_tier()?.work().or_else(|| self.spill())
    }

    fn spill(&mut self) -> Option<Effort> {
        let id = self.tier.as_ref()?.spilling()?;
        let is_it = |address| Some(self.item(address)).filter(|item| self.hash_of(item) == id.hash);
        let (_, item) = self.database(id.db).index.find(&self.pool, id.hash, is_it)?;
        let mut tier = self.tier.take()?;
        let effort = tier.spill(self.key_of(&item), self.entry(&item));
        self.tier = Some(tier);
        effort
    }

    /// A segment of items that the tier once refused, and would take now with all that is ahead.
    pub(super) fn parked_segment(&self) -> Option<crate::pool::Page> {
        let (tier, page) = (self.tier.as_ref()?, self.segments.oldest(Queue::Kept)?);
        tier.would_take(self.segments.evictable() + self.segments.weight_of(page)).then_some(page)
    }
}
