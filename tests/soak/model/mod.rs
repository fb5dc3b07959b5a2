//! What a key may hold, given all that its owner has sent and been told.
//!
//! Eviction and expiry are not announced, and some replies do not betray them: `HSET` of a new field
//! answers 1 either way. So a key has a list of *possible* states. A command is applied to each, and
//! those that would have given another reply are struck out. If none is left, the reply is wrong.

mod effect;
mod request;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::{SystemTime, UNIX_EPOCH};

use shale_tests::Value;

use crate::fault::{Outcome, ensure};
use crate::plan::Room;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    String,
    Hash,
    List,
    Set,
    Integers,
    Sorted,
    Stream,
}

#[derive(Clone, Copy, Debug)]
pub enum End {
    Left,
    Right,
}

/// A command, for any kind of key that has one like it. Times are Unix milliseconds.
pub enum Op {
    Write(Vec<u8>, Option<i64>),
    Append(Vec<u8>),
    Patch(usize, Vec<u8>),
    /// Fields and their values, members and their scores, or members alone.
    Put(Vec<(i64, Vec<u8>)>),
    Remove(i64),
    Pick(i64),
    Push(End, Vec<Vec<u8>>),
    Pop(End, usize),
    /// Adds an entry to a stream, and keeps so many.
    Log(i64, Vec<u8>, usize),
    Count,
    Read,
    Expire(i64),
    Persist,
    Deadline,
    Delete,
    /// To a free name, which the owner adds to the request.
    Rename,
}

/// Every kind is a map from numbers: fields, members, positions or ids. A string is its element 0.
#[derive(Clone, Default, PartialEq)]
struct State {
    /// None are left when the key is absent.
    elements: BTreeMap<i64, Vec<u8>>,
    deadline: Option<i64>,
}

#[derive(Clone)]
pub struct Model {
    pub kind: Kind,
    possible: Vec<State>,
}

pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).expect("it is after 1970").as_millis() as i64
}

impl Model {
    pub fn new(kind: Kind) -> Self {
        Self { kind, possible: vec![State::default()] }
    }

    /// The most elements that it may have, or bytes for a string.
    pub fn size(&self) -> usize {
        self.possible.iter().map(|state| state.size(self.kind)).max().unwrap_or(0)
    }

    /// Allows for an eviction, if there may be one with so much room.
    pub fn allow_for(&mut self, room: Room) {
        if self.possible.iter().any(|state| room.may_evict(state.deadline.is_some())) {
            self.admit(State::default());
        }
    }

    /// Checks the reply to a command that ran at some moment of `time`.
    pub fn check(&mut self, op: &Op, reply: Value, time: &RangeInclusive<i64>) -> Outcome {
        let is_over_by = |state: &State, time: i64| state.deadline.is_some_and(|it| it <= time);
        if self.possible.iter().any(|state| is_over_by(state, *time.end())) {
            self.admit(State::default());
            self.possible.retain(|state| !is_over_by(state, time.start() - 1));
        }
        let (reply, mut others) = (effect::canonical(self.kind, op, reply), Vec::new());
        for mut state in std::mem::take(&mut self.possible) {
            match state.apply(self.kind, op) {
                expected if expected == reply => self.admit(state),
                expected => others.push(expected),
            }
        }
        ensure!(!self.possible.is_empty(), "{reply:?} came, where only {others:?} could");
        Ok(())
    }

    fn admit(&mut self, state: State) {
        if !self.possible.contains(&state) {
            self.possible.push(state);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::effect::{bulk, integer, line, null};
    use super::*;

    /// A string that was "old", and is "new" until the time 100.
    fn rewritten() -> Model {
        let mut model = Model::new(Kind::String);
        for op in [Op::Write(b"old".into(), None), Op::Write(b"new".into(), Some(100))] {
            model.check(&op, line("+OK"), &(0..=0)).unwrap();
        }
        model
    }

    fn may_read(room: Room, reply: Value, time: RangeInclusive<i64>) -> bool {
        let mut model = rewritten();
        model.allow_for(room);
        model.check(&Op::Read, reply, &time).is_ok()
    }

    #[test]
    fn a_stale_value_is_never_allowed_and_absence_only_with_a_cause() {
        assert!(may_read(Room::Ample, bulk("new"), 1..=2));
        assert!(!may_read(Room::Tight, bulk("old"), 1..=2));
        assert!(!may_read(Room::Ample, null(), 1..=99));
        assert!(may_read(Room::Volatile, null(), 1..=2));
        assert!(may_read(Room::Ample, null(), 1..=101));
    }

    #[test]
    fn a_key_may_be_seen_through_its_deadline_and_no_longer() {
        assert!(may_read(Room::Ample, bulk("new"), 100..=200));
        assert!(!may_read(Room::Ample, bulk("new"), 101..=200));
    }

    #[test]
    fn a_key_that_was_seen_to_be_gone_may_not_come_back() {
        let mut model = rewritten();
        model.allow_for(Room::Tight);
        model.check(&Op::Count, integer(0), &(1..=1)).unwrap();
        assert!(model.check(&Op::Read, bulk("new"), &(2..=2)).is_err());
    }
}
