//! Keyspace notifications.

use std::fmt;

use shale_engine::internal::{Db, Kind};

use super::{Sender, Topic};
use crate::config::Tunable;
use crate::server::Server;

/// The classes of events, which `notify-keyspace-events` turns on one by one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Expired,
    Evicted,
    Stream,
    New = 10,
    Miss = 13,
}

impl Class {
    pub fn of(kind: Kind) -> Self {
        match kind {
            Kind::String => Self::String,
            Kind::Hash => Self::Hash,
            Kind::List => Self::List,
            Kind::Set => Self::Set,
            Kind::SortedSet => Self::SortedSet,
            Kind::Stream => Self::Stream,
        }
    }
}

/// A letter for each bit, in the order that Redis prints them. `d` is for modules' events.
const LETTERS: &str = "g$lshzxetdnKEm";
/// What `A` stands for.
const ALL: u16 = (1 << Class::New as u16) - 1;
const KEYSPACE: u16 = 1 << 11;
const KEYEVENT: u16 = 1 << 12;
const LOSSES: u16 = 1 << Class::Expired as u16 | 1 << Class::Evicted as u16;

/// A set of classes, and of the two kinds of channel that they go to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Events(pub u16);

impl Events {
    pub fn parse(letters: &str) -> Option<Self> {
        let bits =
            |letter| if letter == 'A' { Some(ALL) } else { Some(1 << LETTERS.find(letter)?) };
        letters.chars().try_fold(0, |set, letter| Some(set | bits(letter)?)).map(Self)
    }

    /// Those that are turned on, unless nobody could hear them.
    #[inline]
    pub fn audible(server: &Server) -> Self {
        let set = server.tunables.get(Tunable::NotifyKeyspaceEvents) as u16;
        let is_heard = set & (KEYSPACE | KEYEVENT) != 0 && server.clients.channels.hears_events();
        Self(if is_heard { set } else { 0 })
    }

    #[inline]
    pub fn has(self, class: Class) -> bool {
        self.0 >> class as u16 & 1 == 1
    }

    pub fn has_losses(self) -> bool {
        self.0 & LOSSES != 0
    }

    /// Whether any are caused by commands.
    #[inline]
    pub fn has_actions(self) -> bool {
        self.0 & !(LOSSES | KEYSPACE | KEYEVENT) != 0
    }

    #[cold]
    pub fn send(self, from: Sender<'_>, event: &str, db: Db, key: &[u8]) {
        for (bit, kind, subject, message) in
            [(KEYSPACE, "space", key, event.as_bytes()), (KEYEVENT, "event", event.as_bytes(), key)]
        {
            if self.0 & bit != 0 {
                let channel = [format!("__key{kind}@{db}__:").as_bytes(), subject].concat();
                from.publish(Topic::Channel, &channel, message);
            }
        }
    }
}

impl fmt::Display for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (all, rest) = if self.0 & ALL == ALL { ("A", self.0 & !ALL) } else { ("", self.0) };
        let letters = LETTERS.char_indices().filter(|(bit, _)| rest >> bit & 1 == 1);
        write!(f, "{all}{}", letters.map(|(_, letter)| letter).collect::<String>())
    }
}
