//! Which keys are worth a copy: those that a core reads repeatedly, unless their copies die unused.

/// The table has an entry for this much of the replica memory.
const BYTES_PER_ENTRY: usize = 256;
const MAX_ENTRIES: usize = 4096;
/// The reads after its first that make a key hot.
const THRESHOLD: u8 = 3;
/// The reads that a copy must serve to have paid for itself.
const WORTHWHILE: u32 = 2;
/// The reads that a key must wait after its first, second and further useless copies in a row.
const PENALTIES: [u8; 3] = [16, 64, 255];
const MAX_GRIP: u8 = 7;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Warmth {
    Cold,
    Warm,
    Hot,
}

#[derive(Clone, Copy)]
struct Entry {
    tag: u16,
    /// The key's own reads raise it and those of other keys lower it. At zero the entry is free.
    grip: u8,
    /// The reads to go until the key is hot.
    wait: u8,
    strikes: u8,
}

pub struct Heat(Box<[Entry]>);

impl Heat {
    pub fn new(replica_memory: usize) -> Self {
        let entries = (replica_memory / BYTES_PER_ENTRY).min(MAX_ENTRIES).next_power_of_two();
        Self(vec![Entry { tag: 0, grip: 0, wait: THRESHOLD, strikes: 0 }; entries].into())
    }

    pub fn size(&self) -> usize {
        size_of_val(&*self.0)
    }

    #[inline]
    fn entry(&mut self, hash: u64) -> (&mut Entry, u16) {
        (&mut self.0[(hash >> 32) as usize & (self.0.len() - 1)], hash as u16)
    }

    #[inline]
    pub fn note_read(&mut self, hash: u64) -> Warmth {
        let (entry, tag) = self.entry(hash);
        if entry.tag != tag {
            match entry.grip.checked_sub(1) {
                Some(grip) => entry.grip = grip,
                None => *entry = Entry { tag, grip: 1, wait: THRESHOLD, strikes: 0 },
            }
            return Warmth::Cold;
        }
        entry.grip = (entry.grip + 1).min(MAX_GRIP);
        entry.wait = entry.wait.saturating_sub(1);
        if entry.wait > 0 {
            return if entry.strikes > 0 { Warmth::Cold } else { Warmth::Warm };
        }
        // Other connections read it too while the copy is on its way.
        entry.wait = PENALTIES[0];
        Warmth::Hot
    }

    /// Learns from a copy that has ended after serving `reads`, or that could not be made.
    pub fn note_outcome(&mut self, hash: u64, reads: u32) {
        let (entry, tag) = self.entry(hash);
        let strikes = if entry.tag == tag { entry.strikes } else { 0 };
        let (wait, strikes) = match PENALTIES.get(usize::from(strikes)) {
            _ if reads >= WORTHWHILE => (1, 0),
            Some(&penalty) => (penalty, strikes + 1),
            None => (u8::MAX, strikes),
        };
        *entry = Entry { tag, grip: entry.grip.max(1), wait, strikes };
    }
}
