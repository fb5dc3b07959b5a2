//! The names that clients call commands by: their own, unless `rename-command` says otherwise.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::OnceLock;

use super::{Command, all, foreign};

const SLOTS: usize = 1024;

/// One process has one set of names, so that a lookup needs no pointer to the server.
static IN_FORCE: OnceLock<Slots> = OnceLock::new();

/// An open-addressed hash table.
type Slots = [Slot; SLOTS];

#[derive(Clone, Copy, Default)]
struct Slot {
    initials: u64,
    name: &'static [u8],
    command: Option<&'static Command>,
}

/// A line of `rename-command`, in lower case. The new name is often a secret.
#[derive(Clone)]
pub struct Rename {
    old: Vec<u8>,
    /// Empty removes the command.
    new: Vec<u8>,
}

impl FromStr for Rename {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let words = crate::protocol::words(text.as_bytes()).unwrap_or_default();
        let [old, new] = &words[..] else {
            return Err("expected a command and its new name, or \"\" to remove it");
        };
        Ok(Self { old: old.to_ascii_lowercase(), new: new.to_ascii_lowercase() })
    }
}

impl std::fmt::Debug for Rename {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rename").finish_non_exhaustive()
    }
}

/// Names in lower case. Those of Redis's commands that this server lacks have `None`.
pub struct Names(BTreeMap<Vec<u8>, Option<&'static Command>>);

impl Names {
    /// Applies the lines in order. The error has the position of the line, and Redis's words.
    pub fn after(renames: &[Rename]) -> Result<Self, (usize, &'static str)> {
        let lacked = foreign::commands().map(|name| (name.into(), None));
        let mut names: BTreeMap<Vec<u8>, _> =
            lacked.chain(all().map(|it| (it.name.into(), Some(it)))).collect();
        for (position, Rename { old, new }) in renames.iter().enumerate() {
            let command = names.remove(old).ok_or((position, "No such command"))?;
            if !new.is_empty() && names.insert(new.clone(), command).is_some() {
                return Err((position, "Target command name already exists"));
            }
        }
        Ok(Self(names))
    }

    fn into_slots(self) -> Slots {
        let mut slots = [Slot::default(); SLOTS];
        for (name, command) in self.0.into_iter().filter(|(_, command)| command.is_some()) {
            let initials = initials(&name);
            let mut probes = (slot(initials)..).map(|slot| slot % SLOTS);
            let free = probes.find(|&slot| slots[slot].command.is_none()).unwrap_or_default();
            slots[free] = Slot { initials, name: name.leak(), command };
        }
        slots
    }
}

fn slots_after(renames: &[Rename]) -> Slots {
    Names::after(renames).expect("the configuration has been checked").into_slots()
}

/// Goes before the first request.
pub fn put_in_force(renames: &[Rename]) {
    assert!(IN_FORCE.set(slots_after(renames)).is_ok(), "no name has been looked up yet");
}

#[inline(always)]
fn in_force() -> &'static Slots {
    IN_FORCE.get_or_init(|| slots_after(&[]))
}

/// The commands that have a name, in the table's order.
pub fn callable() -> Vec<&'static Command> {
    let mut commands: Vec<_> = in_force().iter().filter_map(|slot| slot.command).collect();
    commands.sort_unstable_by_key(|command| command.id);
    commands
}

/// The command that a client calls by this name.
#[inline(always)]
pub fn find(name: &[u8]) -> Option<&'static Command> {
    let (slots, wanted) = (in_force(), initials(name));
    let mut index = slot(wanted);
    loop {
        let (slot, command) = (&slots[index], slots[index].command?);
        if slot.initials == wanted
            && slot.name.len() == name.len()
            && (name.len() <= size_of::<u64>() || slot.name.eq_ignore_ascii_case(name))
        {
            return Some(command);
        }
        index = (index + 1) % SLOTS;
    }
}

/// The command whose own name this is. As in Redis, ACL rules go by those.
pub fn find_original(name: &[u8]) -> Option<&'static Command> {
    all().find(|command| command.name.as_bytes().eq_ignore_ascii_case(name))
}

/// The first eight bytes of a name in lower case, as a number. Those of a shorter name overlap.
#[inline(always)]
fn initials(name: &[u8]) -> u64 {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    let name = &name[..name.len().min(size_of::<u64>())];
    let word = match (name.first_chunk(), name.last_chunk(), name) {
        (Some(&first), Some(&last), _) => {
            u64::from(u32::from_le_bytes(first)) | u64::from(u32::from_le_bytes(last)) << 32
        }
        (.., &[a, b, c]) => u64::from(u32::from_le_bytes([a, b, c, 0])),
        _ => name.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    };
    // A sum's top bit tells whether the byte is at least `A`, and whether it is past `Z`.
    let low = word & (EACH_BYTE * 0x7f);
    let [from_a, past_z] = [b'A', b'Z' + 1].map(|it| low + EACH_BYTE * u64::from(0x80 - it));
    word | (from_a & !past_z & !word & (EACH_BYTE * 0x80)) >> 2
}

#[inline(always)]
fn slot(initials: u64) -> usize {
    (initials.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SLOTS.ilog2())) as usize
}
