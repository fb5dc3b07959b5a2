//! Saving a shard at a stop, and filling it at a start. All of this blocks.

use std::io;
use std::ops::ControlFlow;
use std::time::Duration;

use super::{Db, Found, Shard};
use crate::Error;
use crate::budget::Room;
use crate::expiry::Millis;
use crate::segment::LEVELS;
use crate::ssd::{Demotion, Id, ImageReader, Mode, Past, Volume, failed};
use crate::value::Entry;

/// How long a stop waits for one transfer that another thread has taken.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Home {
    Ram,
    Tier,
}

impl Shard {
    /// Brings back what the last run saved, of the keys that `is_mine` picks. `on_progress` hears
    /// of keys as they come.
    ///
    /// Damage loses keys, and so does a lack of room, unless they may not be evicted: then it fails.
    pub fn restore(
        &mut self,
        volume: &Volume,
        is_mine: impl Fn(&[u8]) -> bool,
        on_progress: impl Fn(usize),
    ) -> Result<(), Error> {
        self.begin_import();
        match &volume.past {
            Past::Nothing => {}
            Past::Image => {
                let result = self.restore_image(volume);
                self.note_restore_error(volume.image_path(), result);
                on_progress(self.keys());
            }
            Past::Archives(archives) => {
                for archive in archives {
                    let result = archive.read(&is_mine, &mut |item| match item {
                        Ok((db, key, record)) => {
                            self.bring_in(db, &key, record.entry(), Home::Tier);
                            on_progress(1);
                        }
                        Err(error) => self.note_restore_error(&archive.path, Err(error)),
                    });
                    self.note_restore_error(&archive.path, result);
                }
            }
        }
        self.end_import();
        match self.tier.as_ref().map_or(0, |tier| tier.homeless) {
            0 => Ok(()),
            keys => Err(failed(&volume.path)(io::Error::other(format!(
                "the memory and the SSD tier have no room for {keys} saved keys that may not be evicted"
            )))),
        }
    }

    /// Goes before the first [`Shard::import`].
    pub fn begin_import(&mut self) {
        self.set_mode(Mode::Preserving);
    }

    pub fn end_import(&mut self) {
        self.set_mode(Mode::Serving);
        self.settle();
    }

    /// Stores an item from elsewhere. Without room, one that may be evicted counts as evicted, and
    /// any other takes the place of those. After [`Room::Busy`] the other shards must
    /// [maintain](Shard::maintain) themselves, and it must be offered again.
    pub fn import(&mut self, db: Db, key: &[u8], entry: Entry<'_>) -> Room {
        if self.has_tier() {
            // The tier's index and buffers may come to need the rest.
            let is_roomy = self.budget.used() + entry.value.size() < self.budget.limit() / 4;
            self.bring_in(db, key, entry, if is_roomy { Home::Ram } else { Home::Tier });
            let is_homeless = self.tier.as_ref().is_some_and(|tier| tier.homeless > 0);
            return if is_homeless { Room::Full } else { Room::Ready };
        }
        let size = key.len() + entry.value.size();
        if self.budget.is_short(size) && self.forgo(entry.deadline) {
            return Room::Ready;
        }
        match self.make_room(size) {
            Room::Busy => return Room::Busy,
            // What filled a server may take a little more when it is built anew.
            Room::Full if !self.budget.could_overdraw(size) => return Room::Full,
            _ => self.stop_waiting(),
        }
        let stored = self.set(db, self.hasher.key(key), entry);
        while self.tidy(LEVELS).is_some() {}
        stored.map_or(Room::Full, |()| Room::Ready)
    }

    /// Counts an item that is not imported as evicted, if the policy allows that.
    pub fn forgo(&mut self, deadline: Option<Millis>) -> bool {
        let may_evict = match &self.tier {
            Some(tier) => tier.may_evict(deadline),
            None => self.tuning.evictable.covers(deadline),
        };
        self.stats.evicted += u64::from(may_evict);
        may_evict
    }

    fn set_mode(&mut self, mode: Mode) {
        self.tier.iter_mut().for_each(|tier| tier.set_mode(mode));
    }

    fn note_restore_error(&mut self, path: impl AsRef<std::path::Path>, result: io::Result<()>) {
        if let (Err(error), Some(tier)) = (result, &mut self.tier) {
            tier.note_error(format_args!("keys of {:?} are lost: {error}", path.as_ref()));
        }
    }

    fn restore_image(&mut self, volume: &Volume) -> io::Result<()> {
        let mut image = ImageReader::of(volume)?;
        self.numbering = image.numbering.clone();
        let mut next = |shard: &mut Self| {
            shard.tier.as_mut().map_or(Ok(None), |tier| tier.restore(&mut image))
        };
        let mut item = next(self);
        self.enter_stored_keys();
        while let Some(loaded) = item? {
            let db = self.numbering.name(loaded.id.db);
            // The image is good until it is removed, as long as the segments stay as they are.
            self.bring_in(db, &loaded.key, loaded.record.entry(), Home::Ram);
            item = next(self);
        }
        Ok(())
    }

    fn bring_in(&mut self, db: Db, key: &[u8], entry: Entry<'_>, preferred: Home) {
        if entry.deadline.is_some_and(|deadline| self.now > deadline) {
            return;
        }
        let key = self.hasher.key(key);
        let found = self.set(db, key, entry).ok().and_then(|()| self.search(db, key));
        let may_evict = self.tier.as_ref().is_some_and(|tier| tier.may_evict(entry.deadline));
        match found.map(|found| (found, self.find_home(found, key.hash, preferred, may_evict))) {
            Some((_, Some(Home::Ram))) => {}
            Some((found, Some(Home::Tier))) => self.leave_ram(found, key.hash),
            homeless => {
                homeless.into_iter().for_each(|(found, _)| self.delete(found));
                self.tier.iter_mut().for_each(|tier| tier.note_homeless(may_evict));
            }
        }
        while self.tidy(LEVELS).is_some() {}
    }

    /// Where an item that has just been put in RAM can stay.
    fn find_home(
        &mut self,
        found: Found,
        hash: u64,
        preferred: Home,
        may_evict: bool,
    ) -> Option<Home> {
        let fits = self.budget.fits(0);
        if !(fits && preferred == Home::Ram) && self.write_out(found, hash) {
            return Some(Home::Tier);
        }
        if fits || may_evict {
            return fits.then_some(Home::Ram);
        }
        self.set_mode(Mode::Displacing);
        let is_stored = self.write_out(found, hash);
        self.set_mode(Mode::Preserving);
        if is_stored {
            Some(Home::Tier)
        } else {
            self.budget.could_overdraw(0).then_some(Home::Ram)
        }
    }

    /// Has the tier store an item, and says whether it did. The item does not move in RAM.
    fn write_out(&mut self, found: Found, hash: u64) -> bool {
        loop {
            match self.offer(found, hash) {
                Demotion::Later if self.push_tier_on() => {}
                demotion => return demotion == Demotion::Stored,
            }
        }
    }

    /// Works or waits, and says whether the tier got any further.
    fn push_tier_on(&mut self) -> bool {
        self.perform_io() || self.work_on_tier().is_some() || self.await_transfer()
    }

    /// Says whether another thread had one, and has finished it.
    fn await_transfer(&mut self) -> bool {
        self.tier.as_ref().is_some_and(|tier| tier.is_transferring())
            && self.absorb_one(Some(PATIENCE)).is_some()
    }

    /// Writes all that is only in RAM, and then the image. Nothing may use the shard afterwards.
    pub fn save(&mut self, volume: &Volume) -> Result<(), Error> {
        self.timely_tier().into_iter().for_each(|tier| tier.prepare_to_stop());
        for page in self.segments.pages().collect::<Vec<_>>() {
            self.walk(
                page,
                |_| true,
                |shard, found, hash| {
                    shard.write_out(found, hash);
                    ControlFlow::Continue(())
                },
            );
        }
        while self.push_tier_on() {}
        // No work may follow: a full tier would compact the last segment, and open another.
        self.tier.iter_mut().for_each(|tier| tier.seal());
        while self.perform_io() || self.await_transfer() {}
        let unwritten = self.tier.as_mut().map(|tier| tier.take_unwritten()).unwrap_or_default();
        let unwritten = unwritten.iter().map(|it| (it.id, &it.key[..], it.record.entry()));
        let Some(tier) = &self.tier else { return Ok(()) };
        // Not in hash order, in which they would crowd the next index.
        let items = self.segments.pages().flat_map(|page| self.items_in(page));
        let items = items.map(|it| {
            (Id { db: it.db(), hash: self.hash_of(&it) }, self.key_of(&it), self.entry(&it))
        });
        let items = items.filter(|&(id, ..)| !tier.has_record(id));
        tier.write_image(volume, &self.numbering, unwritten.chain(items))
    }
}
