//! A queue for each key that is held or waited for.
//!
//! A claim joins the queues of all its keys at once, and is granted when it heads them all. Claims
//! arrive in the same order at every shard, so a claim only ever waits for earlier ones.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use ahash::AHashMap;

/// Names a claim. Later claims have higher tickets.
pub type Ticket = u64;

struct Claim {
    /// Keys are known by their hashes: two that collide only wait for each other needlessly.
    keys: Vec<u64>,
    /// In how many queues it is not at the head.
    behind: usize,
}

#[derive(Default)]
pub struct Claims {
    queues: AHashMap<u64, VecDeque<Ticket>>,
    claims: AHashMap<Ticket, Claim>,
    granted: VecDeque<Ticket>,
    issued: Ticket,
}

/// The most entries that the maps keep room for once they are empty.
const RETAINED: usize = 1024;

impl Claims {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    pub fn covers(&self, key: u64) -> bool {
        self.queues.contains_key(&key)
    }

    /// Queues a claim. It is granted at once if none of its keys [is covered](Self::covers).
    pub fn enqueue(&mut self, mut keys: Vec<u64>) -> Ticket {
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
        self.claims.insert(self.issued, Claim { keys, behind });
        self.issued
    }

    /// Ends a claim that was granted.
    pub fn release(&mut self, ticket: Ticket) {
        for key in self.claims.remove(&ticket).into_iter().flat_map(|claim| claim.keys) {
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
        let [a, ab, b] = [vec![1], vec![1, 2, 1], vec![2]].map(|keys| claims.enqueue(keys));
        assert!(claims.covers(2) && !claims.covers(3));
        for (released, granted) in [(a, Some(ab)), (ab, Some(b)), (b, None)] {
            claims.release(released);
            assert_eq!((claims.next_granted(), claims.next_granted()), (granted, None));
        }
        assert!(claims.is_empty() && !claims.covers(1));
    }
}
