//! The order of a large sorted set: a B+ tree with packed leaves, which counts its members so that
//! it finds ranks as fast as scores.

use std::ops::Range;

use super::defrag::{Cost, reallocate};
use super::run::{Pair, Pairs, Run};
use super::sorted_set::{Scored, scored};

const MAX_CHILDREN: usize = 32;
const MAX_LEAF_PAIRS: usize = 48;
const MAX_LEAF_BYTES: usize = 2048;
/// A child's record, with the room that its parent keeps for more.
const CHILD_SIZE: usize = size_of::<Child>() * 7 / 4;

#[derive(Clone)]
enum Node {
    Leaf(Run),
    Branch(Vec<Child>),
}

/// A node that is not empty, under a bound that is above all earlier members and not above its
/// own. The bound of a branch's first child is not used.
#[derive(Clone)]
struct Child {
    score: f64,
    member: Box<[u8]>,
    len: usize,
    node: Node,
}

impl Child {
    fn size(&self) -> usize {
        CHILD_SIZE + self.member.len() + self.node.own_size()
    }
}

/// The child in which `is_before` turns false.
#[inline]
fn descend(children: &[Child], is_before: &impl Fn(Scored<'_>) -> bool) -> usize {
    children[1..].partition_point(|child| is_before((child.score, &child.member)))
}

impl Node {
    fn own_size(&self) -> usize {
        if let Self::Leaf(run) = self { run.size() } else { 0 }
    }

    /// Adds a member. Returns the later half of the node if that made it too large.
    fn insert(&mut self, pair: Pair<'_>, size: &mut usize) -> Option<Child> {
        let (before, target) = (self.own_size(), scored(pair));
        let later = match self {
            Self::Leaf(run) => {
                run.splice(run.pairs().partition(|other| scored(other) < target), Some(pair));
                let is_over = run.len > MAX_LEAF_PAIRS || run.bytes.len() > MAX_LEAF_BYTES;
                (is_over && run.len > 1).then(|| split_leaf(run))
            }
            Self::Branch(children) => {
                let index = descend(children, &|bound| bound <= target);
                children[index].len += 1;
                let later = children[index].node.insert(pair, size)?;
                children[index].len -= later.len;
                children.insert(index + 1, later);
                (children.len() == MAX_CHILDREN).then(|| split_branch(children, size))
            }
        };
        *size = *size + self.own_size() + later.as_ref().map_or(0, Child::size) - before;
        later
    }

    /// Removes the members at `ranks`, showing each to `removed`.
    fn remove(
        &mut self,
        ranks: Range<usize>,
        size: &mut usize,
        removed: &mut impl FnMut(Pair<'_>),
    ) {
        let children = match self {
            Self::Branch(children) => children,
            Self::Leaf(run) => {
                run.pairs().without_first(ranks.start).take(ranks.len()).for_each(removed);
                *size -= run.size();
                run.splice(run.pairs().span(ranks), None);
                run.trim();
                *size += run.size();
                return;
            }
        };
        let (mut first, mut touched) = (0, 0);
        for (index, child) in children.iter_mut().enumerate() {
            let own = ranks.start.saturating_sub(first)..(ranks.end - first).min(child.len);
            first += child.len;
            if own.is_empty() {
                touched = index + 1;
                continue;
            }
            child.len -= own.len();
            child.node.remove(own, size, removed);
            if first >= ranks.end {
                break;
            }
        }
        // Of those touched, only the first and the last can be left, and they become neighbours.
        let start = touched + usize::from(children[touched].len > 0);
        let emptied = children[start..].iter().take_while(|child| child.len == 0).count();
        *size -= children.drain(start..start + emptied).map(|child| child.size()).sum::<usize>();
        merge_if_thin(children, touched + 1, size);
        merge_if_thin(children, touched, size);
    }

    /// Moves the leaf that holds `rank` to a new allocation, with the branches and bounds that
    /// begin at that rank. Also returns how many members the leaf has from there on.
    fn defragment(&mut self, mut rank: usize) -> (Cost, usize) {
        let children = match self {
            Self::Leaf(run) => return (reallocate(&mut run.bytes), run.len - rank),
            Self::Branch(children) => children,
        };
        let mut cost = if rank == 0 { reallocate(children) } else { 0 };
        let mut index = 0;
        while children[index].len <= rank {
            rank -= children[index].len;
            index += 1;
        }
        let child = &mut children[index];
        if rank == 0 {
            let mut member = std::mem::take(&mut child.member).into_vec();
            cost += reallocate(&mut member);
            child.member = member.into();
        }
        let (below, members) = child.node.defragment(rank);
        (cost + below, members)
    }

    /// Frees the last leaf, and says whether the node is empty now.
    fn shed(&mut self, size: &mut usize) -> bool {
        let Self::Branch(children) = self else { return true };
        if let Some(last) = children.pop_if(|last| last.node.shed(size)) {
            *size -= last.size();
        }
        children.is_empty()
    }
}

/// The new bound has no more of a member than it takes to tell the halves apart.
fn split_leaf(run: &mut Run) -> Child {
    let later = run.halve();
    let [(last_score, last), (score, first)] =
        [run.pairs().last(), later.pairs().next()].map(|pair| pair.map(scored).unwrap_or_default());
    let shared = last.iter().zip(first).take_while(|(a, b)| a == b).count();
    let member = if last_score < score { &[] } else { &first[..=shared] };
    Child { score, member: member.into(), len: later.len, node: Node::Leaf(later) }
}

fn split_branch(children: &mut Vec<Child>, size: &mut usize) -> Child {
    let mut later = children.split_off(children.len() / 2);
    let (score, member) = (later[0].score, std::mem::take(&mut later[0].member));
    *size -= member.len();
    Child {
        score,
        member,
        len: later.iter().map(|child| child.len).sum(),
        node: Node::Branch(later),
    }
}

/// Merges the child at `index` into the one before, if together they are half full at most.
fn merge_if_thin(children: &mut Vec<Child>, index: usize, size: &mut usize) {
    let Some([left, right]) = children.get_mut(index.wrapping_sub(1)..index + 1) else { return };
    let before = left.size() + right.size();
    match (&mut left.node, &mut right.node) {
        (Node::Leaf(run), Node::Leaf(later))
            if run.len + later.len <= MAX_LEAF_PAIRS / 2
                && run.bytes.len() + later.bytes.len() <= MAX_LEAF_BYTES / 2 =>
        {
            run.append(later.pairs());
        }
        (Node::Branch(own), Node::Branch(later)) if own.len() + later.len() <= MAX_CHILDREN / 2 => {
            *size = *size + right.member.len() - later[0].member.len();
            (later[0].score, later[0].member) = (right.score, std::mem::take(&mut right.member));
            own.append(later);
        }
        _ => return,
    }
    left.len += right.len;
    *size = *size + left.size() - before;
    children.remove(index);
}

#[derive(Clone)]
pub(super) struct Tree {
    root: Node,
    pub len: usize,
    pub size: usize,
}

impl Tree {
    pub fn new() -> Self {
        Self { root: Node::Leaf(Run::default()), len: 0, size: 0 }
    }

    /// How many members `is_before` is true for. It must turn false once, and stay so.
    #[inline]
    pub fn partition(&self, is_before: impl Fn(Scored<'_>) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(run) => {
                    return rank + run.pairs().take_while(|&pair| is_before(scored(pair))).count();
                }
                Node::Branch(children) => {
                    let index = descend(children, &is_before);
                    rank += children[..index].iter().map(|child| child.len).sum::<usize>();
                    node = &children[index].node;
                }
            }
        }
    }

    /// The leaf that holds a rank, and the rank of its first member.
    pub fn run_at(&self, rank: usize) -> (Pairs<'_>, usize) {
        let (mut node, mut first) = (&self.root, 0);
        loop {
            let children = match node {
                Node::Leaf(run) => return (run.pairs(), first),
                Node::Branch(children) => children,
            };
            let mut index = 0;
            while first + children[index].len <= rank {
                first += children[index].len;
                index += 1;
            }
            node = &children[index].node;
        }
    }

    /// Adds a member that is not there.
    pub fn insert(&mut self, pair: Pair<'_>) {
        self.len += 1;
        if let Some(later) = self.root.insert(pair, &mut self.size) {
            let node = std::mem::replace(&mut self.root, Node::Branch(Vec::new()));
            let earlier =
                Child { score: 0.0, member: Box::default(), len: self.len - later.len, node };
            self.root = Node::Branch(vec![earlier, later]);
            self.size += CHILD_SIZE;
        }
    }

    /// Removes the members at `ranks`, of which there are some, showing each to `removed`.
    pub fn remove(&mut self, ranks: Range<usize>, mut removed: impl FnMut(Pair<'_>)) {
        self.len -= ranks.len();
        self.root.remove(ranks, &mut self.size, &mut removed);
        while let Node::Branch(children) = &mut self.root
            && children.len() <= 1
        {
            let Some(only) = children.pop() else { return *self = Self::new() };
            self.size -= CHILD_SIZE + only.member.len();
            self.root = only.node;
        }
    }

    /// Moves the leaf that holds `rank`, if there is one, and sets `rank` past it.
    pub fn defragment(&mut self, rank: &mut usize) -> Option<Cost> {
        let (cost, members) = (*rank < self.len).then(|| self.root.defragment(*rank))?;
        *rank += members;
        Some(cost)
    }

    /// Frees one leaf of a tree that is no longer used, and says whether there are more.
    pub fn shed(&mut self) -> bool {
        !self.root.shed(&mut self.size)
    }
}
