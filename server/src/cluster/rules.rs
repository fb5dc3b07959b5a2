//! Which requests a node takes.

use super::{Cluster, Slot};
use crate::clients::Door;
use crate::commands::{Command, Error, Run};
use crate::protocol::{self, Args};
use crate::server::slot;
use crate::shard::Session;

pub const CROSS_SLOT: Error = Error::Fixed("CROSSSLOT Keys in request don't hash to the same slot");
const NOT_LOCAL: Error =
    Error::Fixed("ERR Script attempted to access a non local key in a cluster node");

/// The slots that a running script may touch, of those that its node has.
#[derive(Clone, Copy, Default)]
pub enum ScriptSlot {
    #[default]
    Any,
    /// The first that it touches.
    One(Option<Slot>),
}

impl ScriptSlot {
    pub fn of_declared(keys: Args<'_>) -> Self {
        Self::One(keys.get(0).map(slot))
    }
}

impl Session {
    /// Only such requests need the slow way into a batch for a cluster's sake.
    #[inline]
    pub fn is_misdirected(&self, command: &Command, args: Args<'_>) -> bool {
        self.server.cluster.as_ref().is_some_and(|it| it.objection(self, command, args).is_some())
    }
}

impl Cluster {
    /// Why a request is not for the session's node.
    #[inline(never)]
    pub fn objection(&self, session: &Session, command: &Command, args: Args<'_>) -> Option<Error> {
        let peer = &session.client.peer;
        let found = match command.run {
            _ if session.access.is_vouched_for => return None,
            Run::Exec => {
                only_slot(session.transaction.queued().flat_map(|(it, args)| slots(it, args)))
            }
            _ => slot_of(command, args),
        };
        match found {
            Err(error) => Some(error),
            Ok(Some(slot)) if !self.is_served_at(peer.door, slot) => {
                let node = &self.nodes[usize::from(self.owners[usize::from(slot)])];
                let moved = format!("MOVED {slot} {}:{}", node.host_for(peer), node.port);
                Some(Error::Composed(moved.into_bytes().into()))
            }
            Ok(_) => prohibition(command, args),
        }
    }

    /// Checks a request of a script, whose client came in at `door`.
    pub fn admit_from_script(
        &self,
        door: Door,
        allowed: &mut ScriptSlot,
        command: &Command,
        args: Args<'_>,
    ) -> Result<(), Error> {
        if let Some(slot) = slot_of(command, args).or(Err(NOT_LOCAL))? {
            if !self.is_served_at(door, slot) {
                return Err(NOT_LOCAL);
            }
            if let ScriptSlot::One(only) = allowed
                && *only.get_or_insert(slot) != slot
            {
                return Err(Error::Fixed(
                    "ERR Script attempted to access keys that do not hash to the same slot",
                ));
            }
        }
        prohibition(command, args).map_or(Ok(()), Err)
    }

    #[inline]
    fn is_served_at(&self, door: Door, slot: Slot) -> bool {
        self.shard_of(slot).is_some_and(|shard| door.node().is_none_or(|node| node == shard))
    }
}

fn slots(command: &Command, args: Args<'_>) -> impl Iterator<Item = Slot> {
    command.key_positions(args).map(move |position| slot(args.at(position)))
}

#[inline]
fn slot_of(command: &Command, args: Args<'_>) -> Result<Option<Slot>, Error> {
    match command.single_key() {
        Some(position) => Ok(Some(slot(&args[position]))),
        None => only_slot(slots(command, args)),
    }
}

fn only_slot(mut slots: impl Iterator<Item = Slot>) -> Result<Option<Slot>, Error> {
    let first = slots.next();
    if slots.all(|slot| Some(slot) == first) { Ok(first) } else { Err(CROSS_SLOT) }
}

/// What would reach another database, or keys that it does not name.
#[inline]
fn prohibition(command: &Command, args: Args<'_>) -> Option<Error> {
    let message = match (command.name, command.run) {
        ("select", _) if protocol::integer(&args[1]).is_some_and(|db| db != 0) => {
            "ERR SELECT is not allowed in cluster mode"
        }
        ("swapdb", _) => "ERR SWAPDB is not allowed in cluster mode",
        ("move", _) => "ERR MOVE is not allowed in cluster mode",
        ("copy", _) if (command.other_db?)(args)? != 0 => {
            "ERR Copying to another database is not allowed in cluster mode"
        }
        ("sort" | "sort_ro", Run::KeysOrAll(_, looks_keys_up)) if looks_keys_up(args) => {
            let mut options = args.skip(2).iter().zip(args.skip(3).iter());
            match options.find(|(_, pattern)| pattern.contains(&b'*')) {
                Some((option, _)) if option.eq_ignore_ascii_case(b"by") => {
                    "ERR BY option of SORT denied in Cluster mode."
                }
                _ => "ERR GET option of SORT denied in Cluster mode.",
            }
        }
        _ => return None,
    };
    Some(Error::Fixed(message))
}
