//! Lists, and the clients that wait for them.
//!
//! A blocking command is two events: the request, with no reply, and then [`AWAIT`], with it.

use std::collections::VecDeque;
use std::rc::Rc;

use super::{NULL, Name, Reply, Run, Value, WRONG_TYPE, array, bulk, integer};

pub const AWAIT: &str = "AWAIT";
const TIMED_OUT: &str = "*-1\r\n";

/// The keys that a blocking request waits on.
fn awaited(request: &str) -> Vec<&str> {
    let words: Vec<_> = request.split(' ').collect();
    words[1..if words[0] == "BLMOVE" { 2 } else { words.len() - 1 }].to_vec()
}

impl<'a> Run<'_, 'a> {
    fn list(&mut self, name: Name<'a>) -> Result<Rc<VecDeque<&'a str>>, &'static str> {
        match self.look(name).map(|item| item.value) {
            Some(Value::List(list)) => Ok(list),
            Some(_) => Err(WRONG_TYPE),
            None => Ok(Rc::default()),
        }
    }

    fn push(&mut self, name: Name<'a>, elements: &[&'a str]) -> Result<usize, &'static str> {
        let mut list = self.list(name)?;
        Rc::make_mut(&mut list).extend(elements);
        self.update(name, Value::List(list.clone()));
        Ok(list.len())
    }

    fn pop(&mut self, name: Name<'a>) -> Result<Option<Rc<str>>, &'static str> {
        let mut list = self.list(name)?;
        let element = Rc::make_mut(&mut list).pop_front();
        match element {
            Some(_) if list.is_empty() => self.write(name, None),
            Some(_) => self.update(name, Value::List(list)),
            None => {}
        }
        Ok(element.map(Rc::from))
    }

    /// Here the blocking commands do not block, as in a transaction.
    pub(super) fn on_lists(&mut self, db: u8, words: &[&'a str]) -> Reply {
        Ok(match *words {
            ["LLEN", key] => integer(self.list((db, key))?.len()),
            ["RPUSH", key, ref elements @ ..] => integer(self.push((db, key), elements)?),
            ["LPOP", key] => bulk(self.pop((db, key))?),
            ["BLPOP", ref keys @ .., _] => {
                for &key in keys {
                    if let Some(element) = self.pop((db, key))? {
                        return Ok(array(vec![bulk(Some(key.into())), bulk(Some(element))]));
                    }
                }
                TIMED_OUT.into()
            }
            ["BLMOVE", from, to, ..] => match self.list((db, from))?.front() {
                Some(&element) => {
                    self.push((db, to), &[element])?;
                    bulk(self.pop((db, from))?)
                }
                None => NULL.into(),
            },
            _ => panic!("the model lacks {words:?}"),
        })
    }

    pub(super) fn begin_waiting(&mut self, request: &'a str) -> String {
        let reply = self.outcome(&request.split(' ').collect::<Vec<_>>());
        if reply == NULL || reply == TIMED_OUT {
            self.model.blocked.push((self.client, request));
        } else {
            self.client().outcome = Some(reply);
        }
        String::new()
    }

    /// A client that has not been served times out, or hangs up.
    pub(super) fn await_outcome(&mut self) -> String {
        self.model.blocked.retain(|&(client, _)| client != self.client);
        self.client().outcome.take().unwrap_or(TIMED_OUT.into())
    }

    /// Follows each command, script or transaction: first come, first served.
    pub(super) fn serve(&mut self) {
        let writer = self.client;
        while !self.written.is_empty() && !self.model.blocked.is_empty() {
            let name @ (db, key) = self.written.remove(0);
            while self.list(name).is_ok_and(|list| !list.is_empty())
                && let Some(turn) = self.model.blocked.iter().position(|&(client, request)| {
                    self.model.clients[client].db == db && awaited(request).contains(&key)
                })
            {
                let request;
                (self.client, request) = self.model.blocked.remove(turn);
                self.client().outcome = Some(self.outcome(&request.split(' ').collect::<Vec<_>>()));
            }
        }
        self.client = writer;
    }
}
