//! A client with keys of all types, which nobody else touches.

use fastrand::Rng;
use shale_tests::{Value, encode};

use super::key::Key;
use crate::fault::{Fault, Outcome, ensure, items};
use crate::link::{Link, commands};
use crate::model::{Kind, Op, now};
use crate::plan::Room;
use crate::round::{Round, Shift};

const RELAY: &str = "return redis.call(unpack(ARGV))";

/// How a pipeline's commands are sent.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Manner {
    Plain,
    Transaction,
    Scripts,
    /// Reads of strings, as one MGET.
    Mget,
    /// Writes of strings, as one MSET.
    Mset,
}

/// A command for the key at an index.
type Step = (usize, Op);

#[derive(Clone)]
pub struct Owner {
    keys: Vec<Key>,
}

impl Owner {
    pub fn new(id: usize, bytes: usize, rng: &mut Rng) -> Self {
        let (mut keys, mut weight) = (Vec::new(), 0);
        while weight < bytes {
            let key = Key::new(format!("own:{id}:{}", keys.len()), bytes / 16, rng);
            weight += key.weight();
            keys.push(key);
        }
        Self { keys }
    }

    pub fn allow_for(&mut self, room: Room) {
        self.keys.iter_mut().for_each(|key| key.model.allow_for(room));
    }

    pub fn run(&mut self, round: &Round, shift: &mut Shift) -> Outcome {
        let mut link = round.link()?;
        if round.audits {
            self.audit(&mut link, round.room)?;
        }
        shift.repeat(|rng| {
            if rng.usize(..200) == 0 {
                link = round.link()?;
            }
            let (manner, steps) = self.choose(rng);
            self.exchange(&mut link, round.room, manner, &steps)?;
            Ok(steps.len() + if manner == Manner::Transaction { 2 } else { 0 })
        })
    }

    /// Reads every value and deadline, and sees that no key is there under its former name.
    fn audit(&mut self, link: &mut Link, room: Room) -> Outcome {
        for first in (0..self.keys.len()).step_by(32) {
            let some = first..self.keys.len().min(first + 32);
            let names: Vec<_> = self.keys[some.clone()].iter().map(Key::other_name).collect();
            link.demand(&format!("EXISTS {}", names.join(" ")), ":0")?;
            let steps: Vec<_> = some.flat_map(|it| [(it, Op::Read), (it, Op::Deadline)]).collect();
            self.exchange(link, room, Manner::Plain, &steps)?;
        }
        Ok(())
    }

    fn choose(&self, rng: &mut Rng) -> (Manner, Vec<Step>) {
        use Manner::*;
        let manner = [Plain, Plain, Plain, Plain, Transaction, Scripts, Mget, Mset][rng.usize(..8)];
        let mut steps: Vec<Step> = Vec::new();
        let longest = [1, 8, 48][rng.usize(..3)];
        while steps.len() < longest {
            // Some keys are hot, and stay in RAM.
            let index = (rng.f64().powi(3) * self.keys.len() as f64) as usize;
            let key = &self.keys[index];
            let op = match manner {
                Mget | Mset if key.model.kind != Kind::String => continue,
                Mget => Op::Read,
                Mset => Op::Write(key.value(rng), None),
                _ => key.choose(rng),
            };
            steps.push((index, op));
        }
        (manner, steps)
    }

    fn exchange(&mut self, link: &mut Link, room: Room, manner: Manner, steps: &[Step]) -> Outcome {
        let (request, sent_at) = (self.request(manner, steps), now());
        link.send(&request)?;
        let replies = replies(link, manner, steps.len())?;
        let time = sent_at..=now();
        ensure!(replies.len() == steps.len(), "{replies:?} came for {} commands", steps.len());
        for ((index, op), reply) in steps.iter().zip(replies) {
            let Key { name, model, .. } = &mut self.keys[*index];
            model.allow_for(room);
            model.check(op, reply, &time).map_err(|fault| {
                let command = op.request(model.kind, name)[0].escape_ascii().to_string();
                Fault::Wrong(format!("{command} {name} ({manner:?}, {room:?}, {time:?}): {fault}"))
            })?;
        }
        Ok(())
    }

    fn request(&mut self, manner: Manner, steps: &[Step]) -> Vec<u8> {
        let requests = steps.iter().map(|(index, op)| {
            let key = &mut self.keys[*index];
            let Op::Rename = op else {
                let words = op.request(key.model.kind, &key.name);
                if manner != Manner::Scripts {
                    return words;
                }
                return [["EVAL", RELAY, "1", &key.name].map(Vec::from).into(), words].concat();
            };
            let (new, mut words) = (key.other_name(), op.request(key.model.kind, &key.name));
            words.push(new.clone().into());
            key.name = new;
            words
        });
        let joined = |name: &str, requests: Vec<Vec<Vec<u8>>>| {
            let arguments = requests.into_iter().flat_map(|words| words.into_iter().skip(1));
            encode([name.into()].into_iter().chain(arguments))
        };
        let requests: Vec<_> = requests.collect();
        let pipeline = || requests.iter().map(encode).collect::<Vec<_>>().concat();
        match manner {
            Manner::Plain | Manner::Scripts => pipeline(),
            Manner::Transaction => [commands(["MULTI"]), pipeline(), commands(["EXEC"])].concat(),
            Manner::Mget => joined("MGET", requests),
            Manner::Mset => joined("MSET", requests),
        }
    }
}

/// A reply for each step.
fn replies(link: &mut Link, manner: Manner, count: usize) -> Outcome<Vec<Value>> {
    Ok(match manner {
        Manner::Plain | Manner::Scripts => link.replies(count)?,
        Manner::Transaction => items(&link.transaction_reply(count)?)?.to_vec(),
        Manner::Mget => items(&link.reply()?)?.to_vec(),
        Manner::Mset => vec![link.reply()?; count],
    })
}
