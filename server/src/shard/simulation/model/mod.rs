//! The commands of a plan, on one keyspace, one at a time. It shares no code with the server.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

pub use queues::AWAIT;

use super::plan::is_blocking;

mod queues;

const OK: &str = "+OK\r\n";
const NULL: &str = "$-1\r\n";
const WRONG_TYPE: &str = "-WRONGTYPE Operation against a key holding the wrong kind of value\r\n";

/// A database and a key.
type Name<'a> = (u8, &'a str);
type Set<'a> = Rc<BTreeSet<&'a str>>;
type Reply = Result<String, &'static str>;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Value<'a> {
    Text(Rc<str>),
    Set(Set<'a>),
    List(Rc<VecDeque<&'a str>>),
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Item<'a> {
    value: Value<'a>,
    deadline: Option<u64>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
struct Client<'a> {
    db: u8,
    queue: Option<Vec<&'a str>>,
    /// With whether the key existed.
    watches: Vec<(Name<'a>, bool)>,
    is_dirty: bool,
    /// The reply to its blocking command, once there is one.
    outcome: Option<String>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Model<'a> {
    pub now: u64,
    items: BTreeMap<Name<'a>, Item<'a>>,
    clients: Vec<Client<'a>>,
    /// In the order that they came, each with its request.
    blocked: Vec<(usize, &'a str)>,
}

/// One request on its way through the model.
pub struct Run<'m, 'a> {
    model: &'m mut Model<'a>,
    client: usize,
    /// A bit for each look at a key that exists: whether it has just been evicted.
    evictions: u32,
    pub looks: u32,
    /// The keys that blocked clients have yet to hear of.
    written: Vec<Name<'a>>,
}

fn integer(number: impl TryInto<i64>) -> String {
    format!(":{}\r\n", number.try_into().ok().unwrap())
}

fn bulk(text: Option<Rc<str>>) -> String {
    text.map_or(NULL.into(), |text| format!("${}\r\n{text}\r\n", text.len()))
}

fn array(replies: Vec<String>) -> String {
    format!("*{}\r\n{}", replies.len(), replies.concat())
}

impl<'a> Model<'a> {
    pub fn new(clients: usize) -> Self {
        Self {
            now: 0,
            items: BTreeMap::new(),
            clients: vec![Client::default(); clients],
            blocked: Vec::new(),
        }
    }

    pub fn at<'m>(&'m mut self, now: u64, client: usize, evictions: u32) -> Run<'m, 'a> {
        self.now = now;
        self.items.retain(|_, item| item.deadline.is_none_or(|deadline| now <= deadline));
        Run { model: self, client, evictions, looks: 0, written: Vec::new() }
    }

    /// Whether a request changes nothing that other clients' requests depend on.
    pub fn is_passive(&self, client: usize, request: &str) -> bool {
        let name = request.split(' ').next().unwrap();
        let reads = ["GET", "MGET", "EXISTS", "SCARD", "SINTERCARD", "LLEN", "PTTL", "DBSIZE"];
        let is_queued = self.clients[client].queue.is_some() && name != "EXEC";
        is_queued || reads.contains(&name) || ["MULTI", "SELECT"].contains(&name)
    }
}

impl<'a> Run<'_, 'a> {
    pub fn reply(&mut self, request: &'a str) -> String {
        let words: Vec<_> = request.split(' ').collect();
        match &mut self.client().queue {
            Some(queue) if request != "EXEC" => {
                queue.push(request);
                "+QUEUED\r\n".into()
            }
            _ if request == AWAIT => self.await_outcome(),
            _ => {
                let reply = if is_blocking(request) {
                    self.begin_waiting(request)
                } else {
                    self.outcome(&words)
                };
                self.serve();
                reply
            }
        }
    }

    fn outcome(&mut self, words: &[&'a str]) -> String {
        self.execute(words).unwrap_or_else(String::from)
    }

    fn client(&mut self) -> &mut Client<'a> {
        &mut self.model.clients[self.client]
    }

    fn look(&mut self, name: Name<'a>) -> Option<Item<'a>> {
        self.model.items.get(&name)?;
        self.looks += 1;
        if self.evictions.checked_shr(self.looks - 1).is_some_and(|bits| bits & 1 == 1) {
            self.model.items.remove(&name);
        }
        self.model.items.get(&name).cloned()
    }

    fn text(&mut self, name: Name<'a>) -> Result<Option<Rc<str>>, &'static str> {
        match self.look(name).map(|item| item.value) {
            Some(Value::Text(text)) => Ok(Some(text)),
            Some(_) => Err(WRONG_TYPE),
            None => Ok(None),
        }
    }

    fn set(&mut self, name: Name<'a>) -> Result<Set<'a>, &'static str> {
        match self.look(name).map(|item| item.value) {
            Some(Value::Set(set)) => Ok(set),
            Some(_) => Err(WRONG_TYPE),
            None => Ok(Set::default()),
        }
    }

    fn write(&mut self, name: Name<'a>, item: Option<Item<'a>>) {
        for client in &mut self.model.clients {
            client.is_dirty |= client.watches.iter().any(|&(watched, _)| watched == name);
        }
        self.written.push(name);
        self.model.items.remove(&name);
        self.model.items.extend(item.map(|item| (name, item)));
    }

    fn store(&mut self, name: Name<'a>, text: &str, deadline: Option<u64>) {
        self.write(name, Some(Item { value: Value::Text(text.into()), deadline }));
    }

    /// Changes a value and keeps its deadline.
    fn update(&mut self, name: Name<'a>, value: Value<'a>) {
        let deadline = self.model.items.get(&name).and_then(|item| item.deadline);
        self.write(name, Some(Item { value, deadline }));
    }

    fn take(&mut self, name: Name<'a>) -> Option<Item<'a>> {
        self.look(name).inspect(|_| self.write(name, None))
    }

    fn execute(&mut self, words: &[&'a str]) -> Reply {
        let db = self.client().db;
        match *words {
            ["MULTI"] => self.client().queue = Some(Vec::new()),
            ["EXEC"] => return Ok(self.exec()),
            ["EVAL", _, count, ref rest @ ..] => {
                let words =
                    rest[count.parse().unwrap()..].iter().copied().filter(|&word| word != "SPIN");
                let words: Vec<_> = words.collect();
                let calls = words.split(|&word| word == ";").filter(|call| !call.is_empty());
                return Ok(array(calls.map(|call| self.outcome(call)).collect()));
            }
            ["SELECT", db] => self.client().db = db.parse().unwrap(),
            ["WATCH", ref keys @ ..] => {
                for &key in keys {
                    let watch = ((db, key), self.look((db, key)).is_some());
                    self.client().watches.push(watch);
                }
            }
            ["FLUSHALL"] => self.model.items.clear(),
            ["FLUSHDB"] => self.model.items.retain(|name, _| name.0 != db),
            ["SWAPDB", ..] => {
                let names: Vec<_> = self.model.items.keys().copied().collect();
                let items: Vec<_> = names.into_iter().map(|it| (it, self.take(it))).collect();
                let found = items.into_iter().filter(|(_, item)| item.is_some());
                found.for_each(|((db, key), item)| self.write((1 - db, key), item));
            }
            _ => return self.on_keys(db, words),
        }
        Ok(OK.into())
    }

    fn exec(&mut self) -> String {
        let fresh = Client { db: self.client().db, ..Client::default() };
        let Client { queue, watches, is_dirty, .. } = std::mem::replace(self.client(), fresh);
        if is_dirty || watches.iter().any(|&(name, existed)| self.look(name).is_some() != existed) {
            return "*-1\r\n".into();
        }
        array(
            queue
                .unwrap()
                .into_iter()
                .map(|it| self.outcome(&it.split(' ').collect::<Vec<_>>()))
                .collect(),
        )
    }

    fn on_keys(&mut self, db: u8, words: &[&'a str]) -> Reply {
        let now = self.model.now;
        let after = |ttl: &str| Some(now + ttl.parse::<u64>().unwrap());
        Ok(match *words {
            ["DBSIZE"] => integer(self.model.items.keys().filter(|name| name.0 == db).count()),
            ["EXISTS", ref keys @ ..] => {
                integer(keys.iter().filter_map(|&key| self.look((db, key))).count())
            }
            ["DEL", ref keys @ ..] => {
                integer(keys.iter().filter_map(|&key| self.take((db, key))).count())
            }
            ["RENAME", from, to] => {
                let item = self.look((db, from)).ok_or("-ERR no such key\r\n")?;
                if from != to {
                    self.write((db, from), None);
                    self.write((db, to), Some(item));
                }
                OK.into()
            }
            ["MOVE", _, to] if to.parse() == Ok(db) => {
                return Err("-ERR source and destination objects are the same\r\n");
            }
            ["MOVE", key, _] => {
                let item =
                    self.look((1 - db, key)).is_none().then(|| self.take((db, key))).flatten();
                integer(item.map(|item| self.write((1 - db, key), Some(item))).is_some())
            }
            ["PTTL", key] => {
                integer(self.look((db, key)).map_or(-2, |item| {
                    item.deadline.map_or(-1, |deadline| (deadline - now) as i64)
                }))
            }
            ["PEXPIRE" | "PERSIST", key, ref ttl @ ..] => {
                let deadline = ttl.first().and_then(|ttl| after(ttl));
                let item = self.look((db, key)).filter(|item| item.deadline.or(deadline).is_some());
                let item = item.map(|item| Item { deadline, ..item });
                integer(item.map(|item| self.write((db, key), Some(item))).is_some())
            }
            ["SET", key, value, ref ttl @ ..] => {
                self.store((db, key), value, ttl.last().and_then(|ttl| after(ttl)));
                OK.into()
            }
            _ => return self.on_values(db, words),
        })
    }

    fn on_values(&mut self, db: u8, words: &[&'a str]) -> Reply {
        Ok(match *words {
            ["GET", key] => bulk(self.text((db, key))?),
            ["MGET", ref keys @ ..] => {
                array(keys.iter().map(|&key| bulk(self.text((db, key)).unwrap_or(None))).collect())
            }
            [name @ ("MSET" | "MSETNX"), first, value, second, _] => {
                let keys = [(db, first), (db, second)];
                if name == "MSETNX" && keys.iter().any(|&key| self.look(key).is_some()) {
                    return Ok(integer(0));
                }
                keys.into_iter().for_each(|key| self.store(key, value, None));
                if name == "MSET" { OK.into() } else { integer(1) }
            }
            ["APPEND", key, tail] => {
                let text = format!("{}{tail}", self.text((db, key))?.unwrap_or_default());
                self.update((db, key), Value::Text(text.as_str().into()));
                integer(text.len())
            }
            ["SCARD", key] => integer(self.set((db, key))?.len()),
            ["SINTERCARD", _, first, second] => {
                integer(self.set((db, first))?.intersection(&*self.set((db, second))?).count())
            }
            ["SADD", key, ref members @ ..] => {
                let mut set = self.set((db, key))?;
                let added = members.iter().filter(|it| Rc::make_mut(&mut set).insert(it)).count();
                if added > 0 {
                    self.update((db, key), Value::Set(set));
                }
                integer(added)
            }
            ["SUNIONSTORE", key, ref sources @ ..] => {
                let mut union = BTreeSet::new();
                for &source in sources {
                    union.extend(self.set((db, source))?.iter().copied());
                }
                let len = union.len();
                match len {
                    0 => drop(self.take((db, key))),
                    _ => self.write(
                        (db, key),
                        Some(Item { value: Value::Set(union.into()), deadline: None }),
                    ),
                }
                integer(len)
            }
            _ => return self.on_lists(db, words),
        })
    }
}
