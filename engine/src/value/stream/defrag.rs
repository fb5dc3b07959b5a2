//! The order in which a stream's parts [move](crate::value::defrag): blocks, then each group.

use super::ordered::Position;
use super::{Group, Stream};
use crate::value::defrag::{BLOCK_COST, Cost, advance, reallocate, reallocate_deque};

/// The next block or chunk of each kind.
#[derive(Default)]
pub(in crate::value) struct Progress {
    blocks: usize,
    groups: usize,
    group: Position,
    in_group: GroupProgress,
}

#[derive(Default)]
struct GroupProgress {
    pending: usize,
    consumers: usize,
    consumer: Position,
    /// Of that consumer's pending ids.
    ids: usize,
}

impl Stream {
    /// Moves the next part, if there is one.
    pub(in crate::value) fn defragment(&mut self, progress: &mut Progress) -> Option<Cost> {
        let blocks = &mut self.log.blocks;
        let move_block = |index| {
            let cost = reallocate(&mut blocks.get_mut(index)?.bytes);
            Some(cost + if index == 0 { reallocate_deque(blocks) } else { 0 })
        };
        advance(&mut progress.blocks, move_block)
            .or_else(|| advance(&mut progress.groups, |chunk| self.groups.defragment(chunk)))
            .or_else(|| {
                let (group, next) = self.groups.value_from(progress.group)?;
                let cost = group.defragment(&mut progress.in_group);
                if cost.is_none() {
                    (progress.group, progress.in_group) = (next, GroupProgress::default());
                }
                cost.or(Some(BLOCK_COST))
            })
    }
}

impl Group {
    fn defragment(&mut self, progress: &mut GroupProgress) -> Option<Cost> {
        advance(&mut progress.pending, |chunk| self.pending.defragment(chunk))
            .or_else(|| advance(&mut progress.consumers, |chunk| self.consumers.defragment(chunk)))
            .or_else(|| {
                let (consumer, next) = self.consumers.value_from(progress.consumer)?;
                let cost = advance(&mut progress.ids, |chunk| consumer.pending.defragment(chunk));
                if cost.is_none() {
                    (progress.consumer, progress.ids) = (next, 0);
                }
                cost.or(Some(BLOCK_COST))
            })
    }
}
