//! A stream against a plain model, through growth, shrinking and freeing.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use shale_engine::internal::*;

const STEPS: usize = 30_000;
const GROUP: &[u8] = b"group";

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Default)]
struct Model {
    entries: BTreeMap<StreamId, Fields>,
    pending: BTreeMap<StreamId, (Vec<u8>, Delivery)>,
    marks: Marks,
}

fn owned(entry: StreamEntry<'_>) -> (StreamId, Fields) {
    (entry.id, entry.fields().map(|(name, value)| (name.into(), value.into())).collect())
}

impl Model {
    /// One that is or was in use, or is near one.
    fn some_id(&self, rng: &mut Rng) -> StreamId {
        let reach = rng.choice([5, 500, 20_000]).unwrap();
        StreamId { ms: self.marks.last_id.ms.saturating_sub(rng.u64(..reach)), seq: rng.u64(..2) }
    }

    fn append(&mut self, stream: &mut Stream, rng: &mut Rng, limits: BlockLimits) {
        let last = self.marks.last_id;
        let later = StreamId { ms: last.ms + 1, seq: rng.choice([0, 0, 0, 1 << 63]).unwrap() };
        let id = if rng.bool() { later } else { last.next().unwrap() };
        let names = rng.choice([&["a", "b"][..], &["a", "b"], &["a"], &["a", "b", ""]]).unwrap();
        let longest = if rng.u32(..100) == 0 { 9000 } else { 12 };
        let field = |name: &&str| (name.as_bytes().into(), vec![rng.u8(..); rng.usize(..longest)]);
        let fields: Fields = names.iter().map(field).collect();
        stream.append(id, fields.iter().map(|(name, value)| (&name[..], &value[..])), limits);
        self.entries.insert(id, fields);
        (self.marks.last_id, self.marks.entries_added) = (id, self.marks.entries_added + 1);
    }

    fn trim(&mut self, stream: &mut Stream, rng: &mut Rng) {
        let excess = rng.usize(..300).min(self.entries.len());
        let threshold = match self.entries.keys().nth(excess) {
            Some(&id) if rng.bool() => Threshold::MinId(id),
            _ => Threshold::MaxLen(self.entries.len() - excess),
        };
        let limit = rng.bool().then(|| rng.usize(..300));
        let count = stream.trim(Trim { threshold, limit });
        assert!(limit.map_or(count == excess, |limit| count <= excess.min(limit)));
        (0..count).for_each(|_| drop(self.entries.pop_first()));
    }

    fn change_group(&mut self, group: &mut Group, rng: &mut Rng) {
        let (id, name) = (self.some_id(rng), rng.u32(..100).to_string().into_bytes());
        match rng.u32(..100) {
            0 => {
                let before = self.pending.len();
                self.pending.retain(|_, (owner, _)| *owner != name);
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), before - self.pending.len());
            }
            1..30 => assert_eq!(group.acknowledge(id), self.pending.remove(&id).is_some()),
            _ => {
                let delivery = Delivery { at: rng.u64(..), count: rng.u64(..) };
                group.see(&name, 0);
                group.assign(id, &name, delivery);
                self.pending.insert(id, (name, delivery));
            }
        }
    }

    fn change(&mut self, stream: &mut Stream, rng: &mut Rng, limits: BlockLimits) {
        match rng.u32(..1000) {
            0..2 => self.trim(stream, rng),
            2..100 => {
                let id = self.some_id(rng);
                let was_there = self.entries.remove(&id).is_some();
                assert_eq!(stream.remove(id), was_there);
                if was_there {
                    self.marks.max_deleted_id = self.marks.max_deleted_id.max(id);
                }
            }
            100..500 => stream.edit_group(GROUP, |group, _| self.change_group(group, rng)).unwrap(),
            _ => self.append(stream, rng, limits),
        }
    }

    /// Compares up to `count` items of each list.
    fn check(&self, stream: &Stream, [first, last]: [StreamId; 2], count: usize) {
        let (log, group) = (stream.log(), stream.group(GROUP).unwrap());
        assert_eq!((log.len(), log.marks()), (self.entries.len(), self.marks));
        let entries = || self.entries.range(first..=last).map(|(&id, fields)| (id, fields.clone()));
        assert!(log.range(first, last).map(owned).take(count).eq(entries().take(count)));
        let backwards = log.reverse_range(first, last).map(owned);
        assert!(backwards.take(count).eq(entries().rev().take(count)));

        assert_eq!(group.pending_count(), self.pending.len());
        let pending = group.pending_from(first).map(|(id, it)| (id, it.consumer(), it.delivery));
        let expected = self.pending.range(first..).map(|(&id, it)| (id, &it.0[..], it.1));
        assert!(pending.take(count).eq(expected.take(count)));
    }

    fn check_all(&self, stream: &Stream) {
        self.check(stream, [StreamId::MIN, StreamId::MAX], usize::MAX);
        let mut owners = BTreeMap::new();
        for (name, consumer) in stream.group(GROUP).unwrap().consumers() {
            for id in consumer.pending_from(StreamId::MIN) {
                assert!(owners.insert(id, name).is_none());
            }
        }
        assert!(owners.into_iter().eq(self.pending.iter().map(|(&id, it)| (id, &it.0[..]))));
    }
}

fn shard_with_stream() -> (Arc<Budget>, Shard) {
    let budget = Arc::new(Budget::new(256 << 20, 1).unwrap());
    let mut shard =
        Shard::new(0, budget.clone(), KeyHasher::default(), Tuning::default(), None).unwrap();
    let mut stream = Stream::default();
    stream.add_group(GROUP, Group::default());
    shard.edit(0, shard.hasher().key(b"k"), Kind::Stream, |it| *it = stream.into()).unwrap();
    (budget, shard)
}

/// Also says whether that was a change.
fn edit<T>(shard: &mut Shard, edit: impl FnOnce(&mut Stream) -> T) -> (T, bool) {
    let key = shard.hasher().key(b"k");
    shard.edit(0, key, Kind::Stream, |it| it.edit_stream(edit).unwrap()).unwrap()
}

#[test]
fn a_stream_agrees_with_its_model_and_is_freed_in_steps() {
    for (seed, (entries, bytes)) in (0..).zip([(100, 4096), (3, 0), (0, 0)]) {
        let (budget, mut shard) = shard_with_stream();
        let (mut model, mut rng) = (Model::default(), Rng::with_seed(seed));
        let key = shard.hasher().key(b"k");
        for step in 0..STEPS {
            // While a record shares the stream, a change is made to a copy.
            let shared = (step % 3000 == 0).then(|| shard.get(0, key).unwrap().to_record());
            edit(&mut shard, |stream| {
                model.change(stream, &mut rng, BlockLimits { entries, bytes });
                if step % 20 == 0 {
                    let mut bounds = [model.some_id(&mut rng), model.some_id(&mut rng)];
                    bounds.sort();
                    model.check(stream, bounds, 3);
                }
                shared.inspect(|_| model.check_all(stream));
            });
            if step % 8 == 0 {
                shard.defragment();
            }
        }
        let size = edit(&mut shard, |stream| stream.size()).0;
        shard.remove(0, key);
        assert!(size > 500_000 && budget.used() >= size);
        for _ in 0..10 {
            while shard.maintain(Pace::Tick) {}
        }
        assert_eq!(budget.used(), 0);
    }
}

#[test]
fn an_emptied_stream_stays_a_key_and_gives_its_memory_back() {
    let (_, mut shard) = shard_with_stream();
    let (mut model, mut rng) = (Model::default(), Rng::with_seed(1));
    let limits = BlockLimits { entries: 100, bytes: 4096 };
    edit(&mut shard, |stream| (0..10_000).for_each(|_| model.change(stream, &mut rng, limits)));
    let empty = |stream: &mut Stream| {
        stream.remove_group(GROUP);
        stream.trim(Trim { threshold: Threshold::MaxLen(0), limit: None });
        (stream.size() < Stream::default().size() + 500, stream.log().marks())
    };
    assert_eq!(edit(&mut shard, empty), ((true, model.marks), true));
    assert_eq!(edit(&mut shard, empty), ((true, model.marks), false));
}
