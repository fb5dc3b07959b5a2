//! Saving a shard at a stop, and restoring it at the next start. All of this blocks.

use std::io;
use std::ops::ControlFlow;
use std::time::Duration;

use super::{DATABASES, Db, Found, Shard};
use crate::Error;
use crate::ssd::{Demotion, Id, ImageReader, Past, Volume, failed};
use crate::value::Entry;

/// How long a stop waits for one transfer that another thread has taken.
const PATIENCE: Duration = Duration::from_secs(30);

impl Shard {
    /// Brings back what the last run saved, of the keys that `is_mine` picks. Damage loses keys,
    /// and is logged and counted. `on_progress` hears of keys as they come.
    pub fn restore(
        &mut self,
        volume: &Volume,
        is_mine: impl Fn(&[u8]) -> bool,
        on_progress: impl Fn(usize),
    ) {
        self.set_preserving(true);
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
                            self.import(db, &key, record.entry());
                            on_progress(1);
                        }
                        Err(error) => self.note_restore_error(&archive.path, Err(error)),
                    });
                    self.note_restore_error(&archive.path, result);
                }
            }
        }
        self.set_preserving(false);
        self.settle();
    }

    fn set_preserving(&mut self, is_preserving: bool) {
        self.tier.iter_mut().for_each(|tier| tier.set_preserving(is_preserving));
    }

    fn note_restore_error(&mut self, path: impl AsRef<std::path::Path>, result: io::Result<()>) {
        if let (Err(error), Some(tier)) = (result, &mut self.tier) {
            tier.note_error(format_args!("keys of {:?} are lost: {error}", path.as_ref()));
        }
    }

    fn restore_image(&mut self, volume: &Volume) -> io::Result<()> {
        let mut image = ImageReader::of(volume)?;
        self.numbering = image.numbering;
        let mut next = |shard: &mut Self| {
            shard.tier.as_mut().map_or(Ok(None), |tier| tier.restore(&mut image))
        };
        let mut item = next(self);
        self.enter_stored_keys();
        while let Some(loaded) = item? {
            let db = self.numbering.iter().position(|&number| number == loaded.id.db).unwrap_or(0);
            self.import(db as Db, &loaded.key, loaded.record.entry());
            item = next(self);
        }
        Ok(())
    }

    /// Stores an item in the tier if that has room, and otherwise in RAM if that has.
    fn import(&mut self, db: Db, key: &[u8], entry: Entry<'_>) {
        let key = self.hasher.key(key);
        if entry.deadline.is_some_and(|deadline| self.now > deadline)
            || self.set(db, key, entry).is_err()
        {
            return;
        }
        if let Some(found) = self.search(db, key) {
            if self.write_out(found, key.hash) {
                self.leave_ram(found, key.hash);
            } else if !self.budget.fits(0) {
                self.stats.evicted += 1;
                self.delete(found);
            }
        }
        while self.tidy(crate::segment::LEVELS).is_some() {}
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
        self.perform_io()
            || self.work_on_tier().is_some()
            || self.tier.as_ref().is_some_and(|tier| tier.is_transferring())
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
        loop {
            while self.push_tier_on() {}
            if !self.tier.as_mut().is_some_and(|tier| tier.seal()) {
                break;
            }
        }
        let Some(tier) = &self.tier else { return Ok(()) };
        if !tier.is_all_written() {
            return Err(failed(&volume.path)(io::Error::other("a segment could not be written")));
        }
        let items = (0..DATABASES as u8).flat_map(|db| self.items(db));
        let items = items.map(|it| {
            (Id { db: it.db(), hash: self.hash_of(&it) }, self.key_of(&it), self.entry(&it))
        });
        tier.write_image(volume, self.numbering, items.filter(|&(id, ..)| !tier.has_record(id)))
    }
}
