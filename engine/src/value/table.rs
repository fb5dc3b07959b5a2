//! The hash table of a large hash, set or sorted set: linear hashing over packed buckets.
//!
//! It grows and shrinks one bucket at a time, and a lookup reads one bucket record and one run.

use std::sync::LazyLock;

use super::defrag::{Cost, reallocate, reallocate_box};
use super::run::{Pair, Run, packed_len};
use crate::key::KeyHasher;

/// Pairs per bucket, on average. Buckets merge again below a quarter of it.
const LOAD: usize = 8;
/// A larger pair has a run to itself, so that changing its neighbours does not move it.
const MAX_SHARED: usize = 256;
/// Bucket records are allocated this many at a time, so growth never copies them all.
const CHUNK: usize = 512;

static HASHER: LazyLock<KeyHasher> = LazyLock::new(KeyHasher::default);

fn hash(name: &[u8]) -> usize {
    HASHER.key(name).hash as usize
}

/// The small pairs, then a chain with one large pair in each link.
#[derive(Clone, Default)]
struct Bucket {
    run: Run,
    next: Option<Box<Bucket>>,
}

impl Bucket {
    #[inline]
    fn runs(&self) -> impl Iterator<Item = &Run> + Clone {
        std::iter::successors(Some(self), |link| link.next.as_deref()).map(|link| &link.run)
    }

    fn pairs(&self) -> impl Iterator<Item = Pair<'_>> + Clone {
        self.runs().flat_map(Run::pairs)
    }

    fn len(&self) -> usize {
        self.runs().map(|run| run.len).sum()
    }

    #[inline]
    fn size(&self) -> usize {
        self.runs().map(|run| run.size() + size_of::<Self>()).sum()
    }

    fn link(&mut self, run: Run) {
        self.next = Some(Box::new(Self { run, next: self.next.take() }));
    }

    /// Says whether the name is new.
    #[inline]
    fn insert(&mut self, pair: Pair<'_>) -> bool {
        if packed_len(pair) > MAX_SHARED {
            let existed = self.remove(pair.0);
            self.link(Run::of(pair));
            return !existed;
        }
        if let Some((span, _)) = self.run.pairs().named(pair.0) {
            self.run.splice(span, Some(pair));
            self.run.trim();
            return false;
        }
        self.run.push(pair);
        !self.unlink(pair.0)
    }

    fn remove(&mut self, name: &[u8]) -> bool {
        let Some((span, _)) = self.run.pairs().named(name) else { return self.unlink(name) };
        self.run.splice(span, None);
        self.run.trim();
        true
    }

    fn unlink(&mut self, name: &[u8]) -> bool {
        let Some(next) = &mut self.next else { return false };
        if next.run.pairs().named(name).is_none() {
            return next.unlink(name);
        }
        self.next = next.next.take();
        true
    }

    /// Takes the chain apart.
    fn take_large(&mut self) -> impl Iterator<Item = Run> + use<> {
        let mut rest = self.next.take();
        std::iter::from_fn(move || {
            let link = rest.take()?;
            rest = link.next;
            Some(link.run)
        })
    }
}

#[derive(Clone)]
pub(super) struct Table {
    chunks: Vec<Vec<Bucket>>,
    buckets: usize,
    pub len: usize,
    pub size: usize,
}

impl Table {
    pub fn new() -> Self {
        Self {
            chunks: vec![vec![Bucket::default()]],
            buckets: 1,
            len: 0,
            size: size_of::<Bucket>(),
        }
    }

    /// The bucket of a hash, and the bits of the hash that chose it.
    #[inline]
    fn place(&self, hash: usize) -> (usize, usize) {
        let wide = self.buckets.next_power_of_two() - 1;
        let is_split = (hash & wide) | (wide ^ (wide >> 1)) < self.buckets;
        let mask = if is_split { wide } else { wide >> 1 };
        (hash & mask, mask)
    }

    #[inline]
    fn bucket(&self, index: usize) -> &Bucket {
        &self.chunks[index / CHUNK][index % CHUNK]
    }

    #[inline]
    fn change<T>(&mut self, index: usize, change: impl FnOnce(&mut Bucket) -> T) -> T {
        let bucket = &mut self.chunks[index / CHUNK][index % CHUNK];
        let before = bucket.size();
        let result = change(bucket);
        self.size = self.size + bucket.size() - before;
        result
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let mut runs = self.bucket(self.place(hash(name)).0).runs();
        runs.find_map(|run| run.pairs().named(name)).map(|(_, (_, value))| value)
    }

    /// Says whether the name is new.
    pub fn insert(&mut self, pair: Pair<'_>) -> bool {
        let is_new = self.change(self.place(hash(pair.0)).0, |bucket| bucket.insert(pair));
        self.len += usize::from(is_new);
        if self.len > self.buckets * LOAD {
            self.split();
        }
        is_new
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let existed = self.change(self.place(hash(name)).0, |bucket| bucket.remove(name));
        self.len -= usize::from(existed);
        if self.buckets > 1 && self.len < self.buckets * LOAD / 4 {
            self.merge();
        }
        existed
    }

    /// The bucket that `index` was split from, and the bit that tells the two apart.
    fn parent(index: usize) -> (usize, usize) {
        let bit = 1 << index.ilog2();
        (index ^ bit, bit)
    }

    fn split(&mut self) {
        let ((parent, bit), mut new) = (Self::parent(self.buckets), Bucket::default());
        self.change(parent, |old| {
            let small = std::mem::take(&mut old.run);
            for pair in small.pairs() {
                if hash(pair.0) & bit == 0 { &mut old.run } else { &mut new.run }.push(pair);
            }
            for run in old.take_large() {
                if run.pairs().all(|(name, _)| hash(name) & bit == 0) {
                    &mut *old
                } else {
                    &mut new
                }
                .link(run);
            }
        });
        self.size += new.size();
        match self.chunks.get_mut(self.buckets / CHUNK) {
            Some(chunk) => chunk.push(new),
            None => self.chunks.push(vec![new]),
        }
        self.buckets += 1;
    }

    fn merge(&mut self) {
        let Some(mut last) = self.pop() else { return };
        self.change(Self::parent(self.buckets).0, |parent| {
            parent.run.append(last.run.pairs());
            last.take_large().for_each(|run| parent.link(run));
        });
    }

    fn pop(&mut self) -> Option<Bucket> {
        let chunk = self.chunks.last_mut()?;
        let last = chunk.pop()?;
        if chunk.len() < chunk.capacity() / 4 {
            chunk.shrink_to(chunk.len() * 2);
        }
        self.chunks.pop_if(|chunk| chunk.is_empty());
        self.buckets -= 1;
        self.size -= last.size();
        Some(last)
    }

    /// Moves a bucket's runs to new allocations, if there is one of that index.
    pub fn defragment(&mut self, index: usize) -> Option<Cost> {
        let mut cost = if index == 0 { reallocate(&mut self.chunks) } else { 0 };
        let chunk = self.chunks.get_mut(index / CHUNK)?;
        if index.is_multiple_of(CHUNK) {
            cost += reallocate(chunk);
        }
        let mut link = chunk.get_mut(index % CHUNK)?;
        loop {
            cost += reallocate(&mut link.run.bytes);
            let Some(next) = &mut link.next else { return Some(cost) };
            cost += reallocate_box(next);
            link = next;
        }
    }

    /// Frees one bucket of a table that is no longer used, and says whether there was one.
    pub fn shed(&mut self) -> bool {
        self.pop().is_some()
    }

    pub fn pairs(&self) -> impl Iterator<Item = Pair<'_>> + Clone {
        self.chunks.iter().flatten().flat_map(Bucket::pairs)
    }

    /// The pairs of one bucket and the next cursor, or 0 after the last. Cursors count with their
    /// bits reversed, an order in which a bucket and those split from it are neighbours.
    pub fn scan(&self, cursor: u64) -> (impl Iterator<Item = Pair<'_>>, u64) {
        let (index, mask) = self.place(cursor as usize);
        let next = (cursor | !mask as u64).reverse_bits().wrapping_add(1).reverse_bits();
        (self.bucket(index).pairs(), next)
    }

    /// A random pair of a table that has some. A bucket is accepted in proportion to its length,
    /// which makes the choice even unless the bucket is over three times the average.
    pub fn random(&self) -> Pair<'_> {
        let bound = 3 * self.len.div_ceil(self.buckets) + 4;
        loop {
            let bucket = self.bucket(fastrand::usize(..self.buckets));
            let (len, rank) = (bucket.len(), fastrand::usize(..bound.max(bucket.len())));
            if rank < len
                && let Some(pair) = bucket.pairs().nth(rank)
            {
                return pair;
            }
        }
    }
}
