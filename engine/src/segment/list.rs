//! Doubly linked lists of pages, without allocation for each member.

use crate::pool::Page;

#[derive(Clone, Copy, Default)]
struct Link {
    older: Option<Page>,
    newer: Option<Page>,
}

/// `N` lists. A page is in one of them at most.
pub(super) struct Lists<const N: usize> {
    links: Vec<Link>,
    oldest: [Option<Page>; N],
    newest: [Option<Page>; N],
    /// How far a walk from old to new has come. It moves on if its page is removed.
    pub hand: Option<Page>,
}

impl<const N: usize> Lists<N> {
    pub fn new() -> Self {
        Self { links: Vec::new(), oldest: [None; N], newest: [None; N], hand: None }
    }

    pub fn oldest(&self, list: usize) -> Option<Page> {
        self.oldest[list]
    }

    #[inline]
    pub fn newest(&self, list: usize) -> Option<Page> {
        self.newest[list]
    }

    pub fn newer(&self, page: Page) -> Option<Page> {
        self.links[page as usize].newer
    }

    pub fn older(&self, page: Page) -> Option<Page> {
        self.links[page as usize].older
    }

    pub fn push(&mut self, list: usize, page: Page) {
        if self.links.len() <= page as usize {
            self.links.resize(page as usize + 1, Link::default());
        }
        let older = self.newest[list].replace(page);
        self.links[page as usize] = Link { older, newer: None };
        match older {
            Some(older) => self.links[older as usize].newer = Some(page),
            None => self.oldest[list] = Some(page),
        }
    }

    pub fn remove(&mut self, list: usize, page: Page) {
        let Link { older, newer } = self.links[page as usize];
        if self.hand == Some(page) {
            self.hand = newer;
        }
        match older {
            Some(older) => self.links[older as usize].newer = newer,
            None => self.oldest[list] = newer,
        }
        match newer {
            Some(newer) => self.links[newer as usize].older = older,
            None => self.newest[list] = older,
        }
    }
}
