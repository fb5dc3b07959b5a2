//! Each collection against a plain model, through packing, growth, shrinking and freeing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use shale_engine::internal::*;

const STEPS: usize = 60_000;

struct Fixture {
    shard: Shard,
    kind: Kind,
    rng: Rng,
    step: usize,
}

impl Fixture {
    /// Calls `step` many times for each of a few seeds, then checks that the memory comes back.
    fn run<M: Default>(kind: Kind, step: impl Fn(&mut Self, &mut M)) {
        for seed in 0..4 {
            println!("seed {seed}");
            let budget = Arc::new(Budget::new(256 << 20, 1).unwrap());
            let shard =
                Shard::new(0, budget.clone(), KeyHasher::default(), Tuning::default(), None);
            let mut it = Self { shard: shard.unwrap(), kind, rng: Rng::with_seed(seed), step: 0 };
            let mut model = M::default();
            while it.step < STEPS {
                step(&mut it, &mut model);
                it.shard.maintain(Pace::Turn);
                if it.step.is_multiple_of(8) {
                    it.shard.defragment();
                }
                it.step += 1;
            }
            it.shard.remove(0, it.shard.hasher().key(b"k"));
            for _ in 0..10 {
                while it.shard.maintain(Pace::Tick) {}
            }
            assert_eq!(budget.used(), 0);
        }
    }

    /// Growth and shrinkage take turns, and it ends on growth.
    fn should_grow(&mut self) -> bool {
        self.rng.u32(..10) < [8, 1, 8][self.step * 3 / STEPS]
    }

    fn is_time_for_a_full_check(&self) -> bool {
        self.step < 400 || self.step.is_multiple_of(2000)
    }

    fn text(&mut self, variety: u32) -> Vec<u8> {
        match self.rng.u32(..variety) {
            0 => Vec::new(),
            n if n % 101 == 7 => format!("{n:0>width$}", width = 100 + n as usize % 6000).into(),
            n => n.to_string().into(),
        }
    }

    fn ranks(&mut self, len: usize) -> Range<usize> {
        let longest = if self.rng.u32(..1000) == 0 { len / 3 } else { 2 };
        let count = self.rng.usize(..=longest).min(len);
        let start = [0, len - count, self.rng.usize(..=len - count)][self.rng.usize(..3)];
        start..start + count
    }

    fn edit<T>(&mut self, edit: impl FnOnce(&mut Collection) -> T) -> T {
        self.shard.edit(0, self.shard.hasher().key(b"k"), self.kind, edit).unwrap().0
    }

    fn contents(&mut self) -> Contents<'_> {
        let entry = self.shard.get(0, self.shard.hasher().key(b"k"));
        let contents = entry.map(|entry| entry.value.contents());
        assert!(!contents.is_some_and(Contents::is_empty), "an emptied collection disappears");
        contents.unwrap_or_default()
    }
}

#[test]
fn a_hash_matches_a_map() {
    Fixture::run(Kind::Hash, |it, model: &mut BTreeMap<Vec<u8>, Vec<u8>>| {
        let (field, value) = (it.text(20_000), it.text(500));
        assert_eq!(Map(it.contents()).get(&field), model.get(&field).map(Vec::as_slice));
        if it.should_grow() {
            let is_new = it.edit(|hash| MapMut(hash).insert(&field, &value));
            assert_eq!(is_new, model.insert(field, value).is_none());
        } else {
            let field = Map(it.contents()).random().map_or(field, |(field, _)| field.to_vec());
            assert_eq!(it.edit(|hash| MapMut(hash).remove(&field)), model.remove(&field).is_some());
        }
        assert_eq!(it.contents().len(), model.len());
        if it.is_time_for_a_full_check() {
            let mut pairs: Vec<_> = Map(it.contents()).pairs().collect();
            pairs.sort();
            assert!(
                pairs.into_iter().eq(model.iter().map(|(field, value)| (&field[..], &value[..])))
            );
        }
    });
}

#[test]
fn a_list_matches_a_deque() {
    Fixture::run(Kind::List, |it, model: &mut VecDeque<Vec<u8>>| {
        let (item, ranks) = (it.text(300), it.ranks(model.len()));
        if it.should_grow() {
            let rank = if it.rng.bool() { ranks.start } else { ranks.end };
            it.edit(|list| ListMut(list).insert(rank, &item));
            model.insert(rank, item);
        } else if ranks.is_empty() || it.rng.u32(..4) > 0 {
            it.edit(|list| ListMut(list).remove(ranks.clone()));
            model.drain(ranks);
        } else if it.rng.u32(..10) > 0 {
            it.edit(|list| ListMut(list).replace(ranks.start, &item));
            model[ranks.start] = item;
        } else {
            let (item, ranks) =
                (model[ranks.start].clone(), ranks.start..model.len().min(ranks.end + 900));
            it.edit(|list| ListMut(list).remove_equal(ranks.clone(), &item));
            let mut rank = 0..;
            model.retain(|other| !(ranks.contains(&rank.next().unwrap()) && *other == item));
        }
        let ranks =
            if it.is_time_for_a_full_check() { 0..model.len() } else { it.ranks(model.len()) };
        let list = List(it.contents());
        assert_eq!(list.len(), model.len());
        assert!(list.range(ranks.clone(), false).eq(model.range(ranks.clone())));
        assert!(list.range(ranks.clone(), true).eq(model.range(ranks).rev()));
    });
}

#[test]
fn a_sorted_set_matches_a_sorted_vector() {
    type Model = (Vec<(f64, Vec<u8>)>, BTreeMap<Vec<u8>, f64>);
    Fixture::run(Kind::SortedSet, |it, (order, scores): &mut Model| {
        let (member, ranks) = (it.text(20_000), it.ranks(order.len()));
        let score =
            [0.0, f64::INFINITY, f64::from(it.rng.i16(..)), it.step as f64][it.rng.usize(..4)];
        let rank_in = |order: &[(f64, Vec<u8>)], score| {
            order.partition_point(|(s, m)| (*s, m) < (score, &member))
        };
        let previous = scores.get(&member).map(|&score| (rank_in(order, score), score));
        assert_eq!(SortedSet(it.contents()).rank(&member), previous);
        let below = order.partition_point(|other| other.0 < score);
        assert_eq!(SortedSet(it.contents()).partition(|other| other.0 < score), below);
        if it.should_grow() {
            it.edit(|set| SortedSetMut(set).set(&member, score, previous.map(|it| it.1)));
            previous.map(|(rank, _)| order.remove(rank));
            order.insert(rank_in(order, score), (score, member.clone()));
            scores.insert(member, score);
        } else {
            it.edit(|set| SortedSetMut(set).remove_ranks(ranks.clone()));
            order.drain(ranks).for_each(|(_, member)| _ = scores.remove(&member));
        }
        let ranks =
            if it.is_time_for_a_full_check() { 0..order.len() } else { it.ranks(order.len()) };
        let expected = order[ranks.clone()].iter().map(|(score, member)| (*score, &member[..]));
        let set = SortedSet(it.contents());
        assert_eq!(set.len(), order.len());
        assert!(set.range(ranks.clone(), false).eq(expected.clone()));
        assert!(set.range(ranks, true).eq(expected.rev()));
    });
}

fn set_of(members: impl IntoIterator<Item = impl ToString>) -> Collection {
    let mut set = Collection::new(Kind::Set);
    members.into_iter().for_each(|member| _ = MapMut(&mut set).add(member.to_string().as_bytes()));
    set
}

#[test]
fn a_small_set_of_integers_is_in_numeric_order() {
    let set = set_of([10, -2, 9, 0, i64::MIN, -10, 100]);
    let names: Vec<_> = Map(set.contents()).names().map(String::from_utf8_lossy).collect();
    assert_eq!(names, ["-9223372036854775808", "-10", "-2", "0", "9", "10", "100"]);
    assert!(!set_of(["1", "01"]).contents().is_packed_integers());
}

#[test]
fn a_scan_finds_every_lasting_member_while_the_set_grows_and_shrinks() {
    let (mut set, mut seen, mut cursor) = (set_of(0..2000), BTreeSet::new(), 0);
    for round in 0.. {
        cursor = Map(set.contents()).scan(cursor, |(member, _)| _ = seen.insert(member.to_vec()));
        if cursor == 0 {
            assert!(round > 400);
            break;
        }
        for member in (0..300).map(|n| format!("passing {} {n}", round % 100).into_bytes()) {
            let mut set = MapMut(&mut set);
            assert!(if round / 100 % 2 == 0 { set.add(&member) } else { set.remove(&member) });
        }
    }
    assert!((0..2000).all(|member| seen.contains(member.to_string().as_bytes())));
}

#[test]
fn random_picks_are_even_and_samples_are_distinct() {
    fastrand::seed(1);
    for len in [100, 1500] {
        let (set, mut counts) = (set_of(0..len), BTreeMap::<_, usize>::new());
        let set = Map(set.contents());
        set.draws().take(len * 400).for_each(|(member, _)| *counts.entry(member).or_default() += 1);
        assert!(counts.len() == len && counts.values().all(|count| (220..580).contains(count)));
        for count in [0, 7, len - 1, len, len + 1] {
            assert_eq!(
                set.sample(count).into_iter().collect::<BTreeSet<_>>().len(),
                count.min(len)
            );
        }
    }
}

#[test]
fn the_size_of_a_large_collection_follows_its_contents_down_again() {
    let mut set = Collection::new(Kind::SortedSet);
    (0..100_000).for_each(|n| {
        SortedSetMut(&mut set).set(format!("member{n:010}").as_bytes(), f64::from(n % 977), None)
    });
    assert!((50 * 100_000..85 * 100_000).contains(&set.size()), "{}", set.size());
    (200..100_000)
        .for_each(|n| assert!(SortedSetMut(&mut set).remove(format!("member{n:010}").as_bytes())));
    assert!((50 * 200..150 * 200).contains(&set.size()), "{}", set.size());
}
