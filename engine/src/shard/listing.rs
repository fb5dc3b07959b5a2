//! Listing and picking keys, of both tiers.

use super::{Db, Shard};
use crate::item::Item;
use crate::pool::Page;
use crate::ssd::{Goal, Hold, Id};
use crate::value::Kind;

/// How many expired keys a random pick may remove before it settles for any live key.
const RANDOM_ATTEMPTS: usize = 100;
/// How many neighbouring keys a random pick chooses among, which evens out the gaps between keys.
const RANDOM_SAMPLE: usize = 16;
/// About how many of the tier's keys one step of a scan covers.
const TIER_STEP: usize = 8;
/// The most names that one scan has read at a time.
const MAX_NAMES: usize = 256;

fn position(hash: u64) -> u32 {
    (hash >> 32) as u32
}

impl Shard {
    /// Visits the few keys at `cursor`. Returns the next cursor, or 0 after the last.
    ///
    /// A scan from 0 to 0 visits every key that exists throughout, whatever happens in between.
    /// It blocks for the name of a key on the SSD, unless that [has been loaded](Shard::load_names).
    pub fn scan(&mut self, db: Db, cursor: u32, mut visit: impl FnMut(&[u8], Kind)) -> u32 {
        let (stored, next) = self.stored_at(db, cursor);
        // With both tiers a step covers an exact range, so keys that move are neither missed nor repeated.
        let is_in_step = |item: &Item| {
            let at = || position(self.hash_of(item));
            !self.has_tier() || at() >= cursor && next.is_none_or(|next| next == 0 || at() < next)
        };
        let next_in_ram =
            self.database(self.number(db)).index.scan(&self.pool, cursor, |address| {
                let item = self.item(address);
                if !item.is_expired(self.now) && is_in_step(&item) {
                    visit(self.key_of(&item), item.kind());
                }
            });
        if let Some(tier) = &mut self.tier {
            stored
                .into_iter()
                .for_each(|id| _ = tier.name(id, self.now).map(|(key, kind)| visit(key, kind)));
        }
        next.unwrap_or(next_in_ram)
    }

    /// The keys of a scan's step that only the tier has, and with a tier where the step ends.
    fn stored_at(&self, db: Db, cursor: u32) -> (Vec<Id>, Option<u32>) {
        let (Some(tier), db) = (&self.tier, self.number(db)) else { return (Vec::new(), None) };
        let mut next = self.database(db).index.scan(&self.pool, cursor, |_| {});
        let mut stored: Vec<Id> = Vec::new();
        for (hash, is_in_ram) in tier.hashes_from(db, u64::from(cursor) << 32) {
            if next != 0 && position(hash) >= next {
                break;
            }
            if is_in_ram {
                continue;
            }
            if stored
                .get(TIER_STEP..)
                .and_then(<[_]>::last)
                .is_some_and(|it| position(it.hash) < position(hash))
            {
                next = position(hash);
                break;
            }
            stored.push(Id { db, hash });
        }
        (stored, Some(next))
    }

    /// How many reads a step of a scan would block for.
    pub fn reads_to_scan(&self, db: Db, cursor: u32) -> usize {
        let needs_name =
            |&id: &Id| self.tier.as_ref().is_some_and(|tier| tier.needs_name(id, self.now));
        self.stored_at(db, cursor).0.into_iter().filter(needs_name).count()
    }

    /// Starts loading the names that a scan of `count` keys from `cursor` needs. It does so once for
    /// a command, since scans could otherwise keep pushing each other's names out.
    pub fn load_names(&mut self, hold: &mut Hold, db: Db, cursor: u32, count: usize) {
        let (db, now) = (self.number(db), self.now);
        let Some(tier) = self.tier.as_mut().filter(|_| !hold.has_names) else { return };
        hold.has_names = true;
        let slots =
            tier.hashes_from(db, u64::from(cursor) << 32).take(count.saturating_add(MAX_NAMES));
        let stored = slots.filter(|&(_, is_in_ram)| !is_in_ram);
        let ids: Vec<_> = stored
            .take(count.min(MAX_NAMES) + 2 * TIER_STEP)
            .map(|(hash, _)| Id { db, hash })
            .collect();
        // The scan stops where the names do.
        if !ids.iter().any(|&id| tier.needs_name(id, now)) {
            return;
        }
        tier.trim_names();
        for id in ids {
            if tier.needs_name(id, now)
                && (hold.loads.len() < 2 * TIER_STEP || tier.has_room_to_read_ahead(hold, 0))
            {
                tier.load(id, Goal::Name);
                hold.loads.push((id, Goal::Name));
            }
        }
    }

    /// Visits every key. With a tier it reads the whole file, and blocks meanwhile.
    pub fn visit_keys(&mut self, db: Db, mut visit: impl FnMut(&[u8], Kind)) {
        let db = self.number(db);
        let pages = self.segments.pages().filter(|&page| self.segments.get(page).may_have(db));
        let items = pages.flat_map(|page| self.items_in(page));
        for item in items.filter(|item| item.db() == db && !item.is_expired(self.now)) {
            visit(self.key_of(&item), item.kind());
        }
        self.tier.iter_mut().for_each(|tier| tier.visit_names(db, self.now, &mut visit));
    }

    /// A segment's items, apart from those that were flushed.
    pub(super) fn items_in(&self, page: Page) -> impl Iterator<Item = Item> {
        let (segment, mut rest) =
            (self.segments.get(page), self.segments.contents(&self.pool, page));
        let next = move || {
            Item::first_alive(self.pool.bytes(), rest.clone())
                .inspect(|item| rest.start = item.end())
        };
        std::iter::from_fn(next).filter(|item| !segment.is_flushed(item.db()))
    }

    /// Picks a key, with `random` as the source of chance. It may block for a name on the SSD.
    pub fn random_key(&mut self, db: Db, mut random: impl FnMut() -> u32) -> Option<Vec<u8>> {
        let in_ram = self.database(self.number(db)).index.len();
        if random() as usize % self.db_stats(db).keys.max(1) >= in_ram
            && let Some(key) = self.random_stored_key(db, &mut random)
        {
            return Some(key);
        }
        let key = self.random_resident_key(db, &mut random).map(Vec::from);
        key.or_else(|| self.random_stored_key(db, &mut random))
    }

    fn random_stored_key(&mut self, db: Db, mut random: impl FnMut() -> u32) -> Option<Vec<u8>> {
        let may_expire = self.may_reads_expire();
        let (db, now, tier) = (self.number(db), self.now, self.tier.as_mut()?);
        for _ in 0..RANDOM_ATTEMPTS {
            if tier.db_stats(db).keys == 0 {
                return None;
            }
            let round =
                tier.hashes_from(db, u64::from(random()) << 32).chain(tier.hashes_from(db, 0));
            let rank = random() as usize % RANDOM_SAMPLE.min(tier.db_stats(db).keys);
            let (hash, _) = round.filter(|&(_, is_in_ram)| !is_in_ram).nth(rank)?;
            match tier.name(Id { db, hash }, now) {
                Some((key, _)) => return Some(key.into()),
                None if may_expire => tier.note_expired(Id { db, hash }),
                None => {}
            }
        }
        // Most have expired. The index tells which surely have not, without a read.
        let mut stored = tier.hashes_from(db, 0).map(|(hash, _)| Id { db, hash });
        let live = stored.find(|&id| tier.contains(id, now) == Some(true))?;
        drop(stored);
        tier.name(live, now).map(|(key, _)| key.into())
    }

    fn random_resident_key(&mut self, db: Db, mut random: impl FnMut() -> u32) -> Option<&[u8]> {
        for _ in 0..RANDOM_ATTEMPTS {
            let sample = self.sample(db, random(), |_| true);
            let item = *sample.get(random() as usize % sample.len().max(1))?;
            if !item.is_expired(self.now) {
                return Some(self.key_of(&item));
            }
            if self.may_reads_expire() {
                self.expire(self.locate(item, self.hash_of(&item)));
            }
        }
        let item = *self.sample(db, random(), |item| !item.is_expired(self.now)).first()?;
        Some(self.key_of(&item))
    }

    /// The first few items from `start` on that `accept` takes, going round once at most.
    fn sample(&self, db: Db, start: u32, accept: impl Fn(&Item) -> bool) -> Vec<Item> {
        let index = &self.database(self.number(db)).index;
        let (mut sample, mut cursor, mut wrapped) = (Vec::new(), start, false);
        while sample.len() < RANDOM_SAMPLE.min(index.len()) && !(wrapped && cursor >= start) {
            cursor = index.scan(&self.pool, cursor, |address| {
                sample.extend(Some(self.item(address)).filter(&accept));
            });
            if cursor == 0 && std::mem::replace(&mut wrapped, true) {
                break;
            }
        }
        sample
    }
}
