//! A queue for each key that is held or waited for.
//!
//! A claim joins the queues of all its keys at once, and is granted when it heads them all. Claims
//! arrive in the same order at every shard, so a claim only ever waits for earlier ones.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use ahash::AHashMap;

/// Names a claim. Later claims have higher tickets.
pub type Ticket = u64;

struct Claim {
    /// Keys are known by their hashes: two that collide only wait for each other needlessly.
    keys: Vec<u64>,
    /// In how many queues it is not at the head.
    behind: usize,
    /// If not, a part that needs the whole shard may go ahead of it.
    is_firm: bool,
}

#[derive(Default)]
pub struct Claims {
    queues: AHashMap<u64, VecDeque<Ticket>>,
    claims: BTreeMap<Ticket, Claim>,
    /// How many of them are firm.
    firm: usize,
    granted: VecDeque<Ticket>,
    issued: Ticket,
}

/// The most entries that the map of queues keeps room for once it is empty.
const RETAINED: usize = 1024;

impl Claims {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    #[inline]
    pub fn has_firm(&self) -> bool {
        self.firm > 0
    }

    /// The latest ticket so far.
    pub fn last(&self) -> Ticket {
        self.issued
    }

    /// Whether the claim with this ticket, or an earlier one, has yet to end.
    pub fn has_up_to(&self, ticket: Ticket) -> bool {
        self.claims.first_key_value().is_some_and(|(&oldest, _)| oldest <= ticket)
    }

    pub fn make_firm(&mut self, ticket: Ticket) {
        if let Some(claim) = self.claims.get_mut(&ticket) {
            self.firm += usize::from(!std::mem::replace(&mut claim.is_firm, true));
        }
    }

    pub fn covers(&self, key: u64) -> bool {
        self.queues.contains_key(&key)
    }

    /// Queues a claim. It is granted at once if none of its keys [is covered](Self::covers).
    pub fn enqueue(&mut self, mut keys: Vec<u64>, is_firm: bool) -> Ticket {
        self.issued += 1;
        let mut behind = 0;
        keys.retain(|&key| {
            let queue = self.queues.entry(key).or_default();
            let is_new = queue.back() != Some(&self.issued);
            if is_new {
                behind += usize::from(!queue.is_empty());
                queue.push_back(self.issued);
            }
            is_new
        });
        self.claims.insert(self.issued, Claim { keys, behind, is_firm });
        self.firm += usize::from(is_firm);
        self.issued
    }

    /// Ends a claim that was granted.
    pub fn release(&mut self, ticket: Ticket) {
        let Some(Claim { keys, is_firm, .. }) = self.claims.remove(&ticket) else { return };
        self.firm -= usize::from(is_firm);
        for key in keys {
            let Entry::Occupied(mut queue) = self.queues.entry(key) else { continue };
            let head = queue.get_mut().pop_front();
            debug_assert_eq!(head, Some(ticket));
            let Some(&next) = queue.get().front() else {
                queue.remove();
                continue;
            };
            if let Some(claim) = self.claims.get_mut(&next) {
                claim.behind -= 1;
                self.granted.extend((claim.behind == 0).then_some(next));
            }
        }
        if self.is_empty() {
            self.queues.shrink_to(RETAINED);
        }
    }

    /// A claim that had to wait and no longer does.
    #[inline]
    pub fn next_granted(&mut self) -> Option<Ticket> {
        self.granted.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_waits_for_earlier_ones_on_any_of_its_keys_even_if_they_wait_too() {
        let mut claims = Claims::default();
        let [a, ab, b] = [vec![1], vec![1, 2, 1], vec![2]].map(|keys| claims.enqueue(keys, true));
        assert!(claims.covers(2) && !claims.covers(3));
        for (released, granted) in [(a, Some(ab)), (ab, Some(b)), (b, None)] {
            claims.release(released);
            assert_eq!((claims.next_granted(), claims.next_granted()), (granted, None));
        }
        assert!(claims.is_empty() && !claims.covers(1));
    }
}
