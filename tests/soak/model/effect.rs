//! What each command does to a key, and answers.

use shale_tests::Value;

use super::{End, Kind, Op, State};

pub fn line(text: &str) -> Value {
    Value::Line(text.into())
}

pub fn integer(number: i64) -> Value {
    line(&format!(":{number}"))
}

pub fn null() -> Value {
    line("$-1")
}

pub fn bulk(bytes: impl Into<Vec<u8>>) -> Value {
    Value::Bulk(b'$', bytes.into())
}

fn list(items: impl IntoIterator<Item = Value>) -> Value {
    Value::List(b'*', items.into_iter().collect())
}

/// A reply without what the server is free to choose: the order of a table, and the kind of null.
pub fn canonical(kind: Kind, op: &Op, reply: Value) -> Value {
    match (kind, op, reply) {
        (.., reply) if reply.is_null() => null(),
        (Kind::Hash, Op::Read, Value::List(_, items)) => {
            let mut pairs: Vec<_> = items.chunks(2).collect();
            pairs.sort_unstable();
            list(pairs.concat())
        }
        (Kind::Set | Kind::Integers, Op::Read, Value::List(_, mut items)) => {
            items.sort_unstable();
            list(items)
        }
        (.., reply) => reply,
    }
}

impl State {
    pub(super) fn size(&self, kind: Kind) -> usize {
        match kind {
            Kind::String => self.elements.get(&0).map_or(0, Vec::len),
            _ => self.elements.len(),
        }
    }

    pub(super) fn apply(&mut self, kind: Kind, op: &Op) -> Value {
        let exists = !self.elements.is_empty();
        let reply = match op {
            Op::Write(value, deadline) => {
                *self = Self { elements: [(0, value.clone())].into(), deadline: *deadline };
                line("+OK")
            }
            Op::Append(value) => self.patch(self.size(kind), value),
            Op::Patch(at, value) => self.patch(*at, value),
            Op::Put(elements) => {
                let before = self.elements.len();
                self.elements.extend(elements.iter().cloned());
                integer((self.elements.len() - before) as i64)
            }
            Op::Remove(id) => integer(self.elements.remove(id).is_some().into()),
            Op::Pick(id) => self.pick(kind, *id),
            Op::Push(end, values) => self.push(*end, values),
            Op::Pop(..) if !exists => null(),
            Op::Pop(end, count) => list((0..*count).map_while(|_| self.pop(*end)).map(bulk)),
            Op::Log(id, value, most) => {
                self.elements.insert(*id, value.clone());
                (*most..self.elements.len()).for_each(|_| _ = self.pop(End::Left));
                bulk(format!("{id}-0"))
            }
            Op::Count => integer(self.size(kind) as i64),
            Op::Read => self.read(kind),
            Op::Expire(at) => {
                self.deadline = Some(*at);
                integer(exists.into())
            }
            Op::Persist => integer(self.deadline.take().is_some().into()),
            Op::Deadline => integer(self.deadline.unwrap_or(if exists { -1 } else { -2 })),
            Op::Delete => {
                self.elements.clear();
                integer(exists.into())
            }
            Op::Rename => line(if exists { ":1" } else { "-ERR no such key" }),
        };
        if self.elements.is_empty() {
            self.deadline = None;
        }
        reply
    }

    fn patch(&mut self, at: usize, value: &[u8]) -> Value {
        let string = self.elements.entry(0).or_default();
        string.resize(string.len().max(at + value.len()), 0);
        string[at..][..value.len()].copy_from_slice(value);
        integer(string.len() as i64)
    }

    fn pick(&self, kind: Kind, id: i64) -> Value {
        let first = self.elements.keys().next().filter(|_| kind == Kind::List).unwrap_or(&0);
        let value = self.elements.get(&(first + id));
        match kind {
            Kind::Set | Kind::Integers => integer(value.is_some().into()),
            _ => value.cloned().map_or_else(null, bulk),
        }
    }

    fn push(&mut self, end: End, values: &[Vec<u8>]) -> Value {
        for value in values {
            let position = match end {
                End::Left => self.elements.keys().next().map(|first| first - 1),
                End::Right => self.elements.keys().next_back().map(|last| last + 1),
            };
            self.elements.insert(position.unwrap_or(0), value.clone());
        }
        integer(self.elements.len() as i64)
    }

    fn pop(&mut self, end: End) -> Option<Vec<u8>> {
        let element = match end {
            End::Left => self.elements.pop_first(),
            End::Right => self.elements.pop_last(),
        };
        element.map(|(_, value)| value)
    }

    fn read(&self, kind: Kind) -> Value {
        let elements = self.elements.iter();
        let pair = |(id, value): (&i64, &Vec<u8>)| [bulk(kind.member(*id)), bulk(&value[..])];
        match kind {
            Kind::String => self.pick(kind, 0),
            Kind::Hash => list(elements.flat_map(pair)),
            Kind::List => list(elements.map(|(_, value)| bulk(&value[..]))),
            Kind::Set | Kind::Integers => {
                canonical(kind, &Op::Read, list(elements.map(|(id, _)| bulk(kind.member(*id)))))
            }
            Kind::Sorted => {
                // Scores are natural numbers, and the sort keeps the order of names for equal ones.
                let mut members: Vec<_> = elements.collect();
                members.sort_by_key(|(_, score)| (score.len(), *score));
                list(members.into_iter().flat_map(pair))
            }
            Kind::Stream => list(elements.map(|(id, value)| {
                list([bulk(format!("{id}-0")), list([bulk("f"), bulk(&value[..])])])
            })),
        }
    }
}
