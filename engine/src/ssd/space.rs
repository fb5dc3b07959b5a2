//! The books on the file's segments, and the choice of the one to empty next.

use std::collections::VecDeque;

use super::place::Place;
use super::record::Seal;
use crate::eviction::Evictable;
use crate::expiry::Millis;

/// Only the survivors of another segment may take the last this many.
pub(super) const RESERVE: usize = 2;
/// With fewer free segments than this, one is being emptied.
const LOW_WATER: usize = RESERVE + 3;
/// How many segments one search looks at.
const WINDOW: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum State {
    #[default]
    Free,
    /// In a buffer, until that has been written.
    Buffered,
    Stored,
    Emptying,
    /// It could not be read, so a sweep must find the keys that are in it.
    Condemned,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Segment {
    /// No two uses of any segments share one.
    pub serial: u64,
    /// The time that its records' deadlines are counted from.
    pub opened_at: Millis,
    pub end: u32,
    pub state: State,
    /// From 1 to 3. Changing it makes all its records unread.
    mark: u8,
    live: u32,
    /// The part of `live` that has no deadline.
    lasting: u32,
    /// The parts of `live` that were read, without and with a deadline.
    read: [u32; 2],
    /// The sum of [`Place::lifetime_code`] over the bytes of `live`.
    lifetimes: u64,
}

impl Segment {
    /// The deadline of about the geometric mean of its records' lifetimes. One at least is due by it.
    fn typical_deadline(&self) -> Option<Millis> {
        let expiring = u64::from(self.live - self.lasting).max(1);
        let lifetime = Place::longest_lifetime(self.lifetimes.div_ceil(expiring))?;
        Some(self.opened_at.saturating_add(lifetime))
    }
}

/// Which records go when a segment is emptied, of those that may.
#[derive(Clone, Copy)]
pub(super) enum Toll {
    /// The segment has enough garbage that all can stay.
    Nothing,
    Unread,
    /// Those that are due by `cutoff`, and all others once `allowance` bytes of them have stayed.
    Due {
        cutoff: Millis,
        allowance: u32,
    },
}

pub(super) enum Choice {
    Empty(usize, Toll),
    /// Ask again.
    NotYet,
}

pub(super) struct Space {
    pub segment_size: usize,
    pub evictable: Evictable,
    segments: Vec<Segment>,
    free: VecDeque<u32>,
    /// Oldest first. Entries whose serial is no longer their segment's are skipped.
    by_age: VecDeque<(u32, u64)>,
    pub last_serial: u64,
    searched: usize,
    pub live: u64,
    /// The part of `live` that has no deadline.
    lasting: u64,
}

impl Space {
    pub fn new(count: usize, segment_size: usize, evictable: Evictable, last_serial: u64) -> Self {
        Self {
            segment_size,
            evictable,
            segments: vec![Segment::default(); count],
            free: (0..count as u32).collect(),
            by_age: VecDeque::new(),
            last_serial,
            searched: 0,
            live: 0,
            lasting: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.segments.len()
    }

    pub fn memory(&self) -> usize {
        self.count() * (size_of::<Segment>() + size_of::<u32>())
            + self.by_age.capacity() * size_of::<(u32, u64)>()
    }

    pub fn free(&self) -> usize {
        self.free.len()
    }

    pub fn is_low(&self) -> bool {
        self.free() < LOW_WATER
    }

    /// While no more than this is live, some segment is an eighth garbage.
    fn comfortable(&self) -> u64 {
        ((self.count() - LOW_WATER - super::writer::BUFFERS) * self.segment_size) as u64 / 8 * 7
    }

    /// The bytes that may not be evicted.
    fn protected(&self) -> u64 {
        match self.evictable {
            Evictable::All => 0,
            Evictable::Volatile | Evictable::NearestDeadline => self.lasting,
            Evictable::Nothing => self.live,
        }
    }

    /// How many more bytes that may not be evicted it can take.
    pub fn room_for_protected(&self) -> u64 {
        self.comfortable().saturating_sub(self.protected())
    }

    pub fn room_without_eviction(&self) -> u64 {
        let unused = self.free().saturating_sub(LOW_WATER) * self.segment_size;
        self.comfortable().saturating_sub(self.live).max(unused as u64)
    }

    #[inline]
    pub fn number_of(&self, place: Place) -> usize {
        (place.offset() >> self.segment_size.trailing_zeros()) as usize
    }

    pub fn start(&self, number: usize) -> u64 {
        (number * self.segment_size) as u64
    }

    #[inline]
    pub fn get(&self, number: usize) -> &Segment {
        &self.segments[number]
    }

    pub fn seal(&self, place: Place) -> Seal {
        Seal { serial: self.get(self.number_of(place)).serial, offset: place.offset() }
    }

    pub fn is_protected(&self, place: Place) -> bool {
        !self.evictable.covers(place.expires().then_some(0))
    }

    /// The mark of a record that was read, in the segment of `place`.
    pub fn mark_at(&self, place: Place) -> u8 {
        self.get(self.number_of(place)).mark
    }

    pub fn was_read(&self, place: Place) -> bool {
        place.mark() == self.mark_at(place)
    }

    pub fn open(&mut self, now: Millis) -> Option<usize> {
        let number = self.free.pop_front()? as usize;
        self.last_serial = self.last_serial.wrapping_add(1);
        self.restore(number, self.last_serial, now, 0);
        Some(number)
    }

    /// Puts a segment to use as the newest. It stays in the list of free ones.
    pub fn restore(&mut self, number: usize, serial: u64, opened_at: Millis, end: u32) {
        let state = State::Buffered;
        self.segments[number] =
            Segment { serial, opened_at, end, state, mark: 1, ..Segment::default() };
        if self.by_age.len() >= 2 * self.count() {
            self.by_age = self.in_use().map(|it| (it as u32, self.get(it).serial)).collect();
        }
        self.by_age.push_back((number as u32, serial));
    }

    /// Follows the last [`Space::restore`] and [`Space::add`] of a start.
    pub fn finish_restoring(&mut self) {
        self.free.retain(|&number| self.segments[number as usize].state == State::Free);
        for number in self.in_use().collect::<Vec<_>>() {
            self.set_state(number, State::Stored);
        }
    }

    /// Oldest first.
    pub fn in_use(&self) -> impl Iterator<Item = usize> {
        self.by_age.iter().filter(|&&it| self.is_current(it)).map(|&(number, _)| number as usize)
    }

    fn is_current(&self, (number, serial): (u32, u64)) -> bool {
        let segment = self.get(number as usize);
        segment.serial == serial && segment.state != State::Free
    }

    /// Takes `size` bytes at the end of a segment.
    pub fn extend(&mut self, number: usize, size: usize, deadline: Option<Millis>) -> Place {
        let (start, segment) = (self.start(number), &mut self.segments[number]);
        let lifetime = deadline.map(|deadline| deadline.saturating_sub(segment.opened_at));
        let place = Place::new(start + u64::from(segment.end), size, lifetime);
        segment.end += size as u32;
        place
    }

    /// Frees the segment too, if nothing in it is live and no buffer stands for it.
    pub fn set_state(&mut self, number: usize, state: State) {
        let segment = &mut self.segments[number];
        segment.state = state;
        if segment.live == 0 && matches!(state, State::Stored | State::Condemned) {
            segment.state = State::Free;
            self.free.push_back(number as u32);
        }
    }

    pub fn add(&mut self, place: Place) {
        self.count_in(place, place.size() as i32);
    }

    pub fn subtract(&mut self, place: Place) {
        if !place.is_in_pieces() {
            self.count_in(place, -(place.size() as i32));
            let number = self.number_of(place);
            self.set_state(number, self.get(number).state);
        }
    }

    fn count_in(&mut self, place: Place, bytes: i32) {
        let (number, was_read) = (self.number_of(place), self.was_read(place));
        let segment = &mut self.segments[number];
        segment.live = segment.live.wrapping_add_signed(bytes);
        self.live = self.live.wrapping_add_signed(bytes.into());
        let lifetimes = place.lifetime_code() as i64 * i64::from(bytes);
        segment.lifetimes = segment.lifetimes.wrapping_add_signed(lifetimes);
        if !place.expires() {
            segment.lasting = segment.lasting.wrapping_add_signed(bytes);
            self.lasting = self.lasting.wrapping_add_signed(bytes.into());
        }
        if was_read {
            // An old mark comes round again after three changes.
            let read = &mut segment.read[usize::from(place.expires())];
            *read = read.saturating_add_signed(bytes);
        }
    }

    /// Returns the place with the mark of one that was read.
    pub fn note_read(&mut self, place: Place) -> Place {
        let marked = place.marked(self.mark_at(place));
        self.count_in(place, -(place.size() as i32));
        self.add(marked);
        marked
    }

    /// Picks a segment to empty, unless none would give any room. With `must_evict`, it is keys
    /// that have to go, not garbage. With `by_age` the oldest goes under any policy.
    pub fn choose(&mut self, must_evict: bool, by_age: bool) -> Option<Choice> {
        let worthwhile = self.worthwhile();
        self.searched = (self.searched + WINDOW) % self.count();
        if !must_evict {
            let dirtiest = self.window().min_by_key(|&number| self.get(number).live);
            match dirtiest.filter(|&number| self.get(number).live <= worthwhile) {
                Some(number) => return Some(Choice::Empty(number, Toll::Nothing)),
                None if self.live <= self.comfortable() => return Some(Choice::NotYet),
                None => {}
            }
        }
        if self.protected() == self.live || self.protected() > self.comfortable() {
            return None;
        }
        let by_deadline = self.evictable == Evictable::NearestDeadline;
        if by_deadline
            && !by_age
            && let Some(nearest) = self.nearest()
        {
            return Some(nearest);
        }
        // A segment whose records are mostly in use gets its second chance without being copied.
        for _ in 0..WINDOW {
            let entry = self.by_age.pop_front()?;
            if !self.is_current(entry) {
                continue;
            }
            self.by_age.push_back(entry);
            let segment = &mut self.segments[entry.0 as usize];
            let staying = match self.evictable {
                Evictable::All => segment.read[0] + segment.read[1],
                Evictable::Volatile => segment.lasting + segment.read[1],
                Evictable::NearestDeadline => segment.lasting,
                Evictable::Nothing => segment.live,
            };
            if segment.state == State::Stored && staying <= worthwhile && staying < segment.live {
                let number = entry.0 as usize;
                let toll = if by_deadline { self.toll_by(number, 0) } else { Toll::Unread };
                return Some(Choice::Empty(number, toll));
            }
            (segment.mark, segment.read) = (segment.mark % 3 + 1, [0; 2]);
        }
        (!must_evict).then_some(Choice::NotYet)
    }

    /// The most that may stay of a segment that is emptied.
    fn worthwhile(&self) -> u32 {
        self.segment_size as u32 / 8 * 7
    }

    /// The stored segments that this search looks at.
    fn window(&self) -> impl Iterator<Item = usize> {
        let numbers = (self.searched..).take(WINDOW.min(self.count())).map(|it| it % self.count());
        numbers.filter(|&number| self.get(number).state == State::Stored)
    }

    /// The segment with the nearest deadlines, which loses what is due before the next one.
    fn nearest(&self) -> Option<Choice> {
        let candidates = || {
            let roomy = self.window().filter(|&it| self.get(it).lasting <= self.worthwhile());
            roomy.filter_map(|number| Some((self.get(number).typical_deadline()?, number)))
        };
        let (_, number) = candidates().min()?;
        let rival = candidates().filter(|&(_, other)| other != number).min();
        Some(Choice::Empty(number, self.toll_by(number, rival.map_or(0, |(due, _)| due))))
    }

    fn toll_by(&self, number: usize, rival: Millis) -> Toll {
        let segment = self.get(number);
        let cutoff = segment.typical_deadline().unwrap_or(0).max(rival);
        Toll::Due { cutoff, allowance: self.worthwhile() - segment.lasting }
    }
}
