//! An owner on the memcached port, with flags and CAS tokens.

use fastrand::Rng;

use super::text;
use crate::fault::{Outcome, ensure};
use crate::link::Link;
use crate::plan::Room;
use crate::round::{Round, Shift};

const LONGEST: usize = 2000;

#[derive(Clone, Default)]
struct Item {
    /// Its flags and its data.
    value: Option<(u32, String)>,
    may_be_evicted: bool,
    /// The token of an earlier value, which must never work again.
    stale_token: Option<String>,
}

#[derive(Clone)]
pub struct Memcached {
    items: Vec<Item>,
}

impl Memcached {
    pub fn new(bytes: usize) -> Self {
        Self { items: vec![Item::default(); bytes / (LONGEST / 2)] }
    }

    pub fn allow_for(&mut self, room: Room) {
        self.items.iter_mut().for_each(|item| item.may_be_evicted |= room.may_evict(false));
    }

    pub fn run(&mut self, round: &Round, shift: &mut Shift) -> Outcome {
        let (link, room) = (&mut Link::open(round.memcached_port, round.tally)?, round.room);
        if round.audits {
            for (index, item) in self.items.iter_mut().enumerate() {
                item.read(link, room, &format!("memcached:{index}"))?;
            }
        }
        shift.repeat(|rng| {
            let index = rng.usize(..self.items.len());
            let (key, item) = (format!("memcached:{index}"), &mut self.items[index]);
            let token = item.read(link, room, &key)?;
            item.change(link, room, &key, token, rng).map(|()| 5)
        })
    }
}

impl Item {
    /// Checks the item, and returns its token.
    fn read(&mut self, link: &mut Link, room: Room, key: &str) -> Outcome<Option<String>> {
        let may_be_gone = std::mem::take(&mut self.may_be_evicted) || room.may_evict(false);
        link.send(format!("gets {key}\r\n").as_bytes())?;
        let head = link.reply()?.to_string();
        let Some((flags, data)) = self.value.as_ref().filter(|_| head != "END") else {
            let is_right = head == "END" && (self.value.take().is_none() || may_be_gone);
            ensure!(is_right, "gets {key} gave {head}");
            return Ok(None);
        };
        let token = head.strip_prefix(&format!("VALUE {key} {flags} {} ", data.len()));
        ensure!(token.is_some(), "{head} came for flags {flags} and {} bytes", data.len());
        link.expect(data)?;
        link.expect("END")?;
        Ok(token.map(String::from))
    }

    fn change(
        &mut self,
        link: &mut Link,
        room: Room,
        key: &str,
        token: Option<String>,
        rng: &mut Rng,
    ) -> Outcome {
        let flags = rng.u32(..) * u32::from(rng.bool());
        let data = text(rng.usize(1..LONGEST), rng).escape_ascii().to_string();
        let store = |verb: &str, token: &str| {
            format!("{verb} {key} {flags} 0 {}{token}\r\n{data}\r\n", data.len())
        };
        let (old, new) = (self.value.clone(), Some((flags, data.clone())));
        // The request, then the reply and the value if the item is there, and the reply if it is not.
        let (request, reply, value, miss) = match (rng.usize(..6), &token, &self.stale_token) {
            (0, ..) => (format!("delete {key}\r\n"), "DELETED", None, "NOT_FOUND"),
            (1 | 2, Some(it), _) => (store("cas", &format!(" {it}")), "STORED", new, "NOT_FOUND"),
            (3, _, Some(it)) => (store("cas", &format!(" {it}")), "EXISTS", old, "NOT_FOUND"),
            (4, ..) => {
                let longer = old.map(|(flags, start)| (flags, start + &data));
                (store("append", ""), "STORED", longer, "NOT_STORED")
            }
            _ => (store("set", ""), "STORED", new, "STORED"),
        };
        link.send(request.as_bytes())?;
        let answer = link.reply()?;
        let may_miss = token.is_none() || room.may_evict(false);
        let is_right = answer == reply && token.is_some() || answer == miss && may_miss;
        ensure!(is_right, "{answer:?} came for {:?}", request.lines().next());
        self.value = value.filter(|_| answer == reply);
        if answer != "EXISTS" && token.is_some() {
            self.stale_token = token;
        }
        Ok(())
    }
}
