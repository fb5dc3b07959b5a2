//! Pages that are cut into equal parts, for index tables that are smaller than a page.

use super::{LINE, Line, OutOfMemory, Page, Pool};
use crate::budget::MAX_PAGE;

/// The smallest part, in lines.
pub(crate) const MIN_PART: usize = MAX_PAGE / LINE / u128::BITS as usize;

pub(super) struct SharedPage {
    page: Page,
    /// The size of its parts.
    lines: usize,
    /// Its parts that are in use, a bit each.
    taken: u128,
}

impl Pool {
    pub fn lines_per_page(&self) -> usize {
        self.page_size() / LINE
    }

    /// Takes so many zeroed lines: a power of two from [`MIN_PART`] to a whole page.
    pub fn take_lines(&mut self, lines: usize) -> Result<Line, OutOfMemory> {
        let first = match self.lines_per_page() / lines {
            1 => self.take().map(|page| self.start(page) / LINE),
            parts => self.take_part(lines, parts),
        }?;
        self.lines_mut()[first..first + lines].fill([0; LINE]);
        Ok(first)
    }

    /// A database has one part at most, so the search is short.
    fn take_part(&mut self, lines: usize, parts: usize) -> Result<Line, OutOfMemory> {
        let has_room = |it: &SharedPage| it.lines == lines && it.taken.count_ones() < parts as u32;
        let at = match self.shared.iter().position(has_room) {
            Some(at) => at,
            None => {
                let page = self.take()?;
                self.shared.push(SharedPage { page, lines, taken: 0 });
                self.shared.len() - 1
            }
        };
        let SharedPage { page, taken, .. } = self.shared[at];
        self.shared[at].taken |= 1 << taken.trailing_ones();
        Ok(self.start(page) / LINE + taken.trailing_ones() as usize * lines)
    }

    /// Ends the use of lines that were taken. Returns their page if that can now be given back.
    #[must_use]
    pub fn release_lines(&mut self, first: Line, lines: usize) -> Option<Page> {
        let (page, lines_per_page) = (self.page_of(first * LINE), self.lines_per_page());
        if lines == lines_per_page {
            return Some(page);
        }
        let at = self.shared.iter().position(|it| it.page == page)?;
        self.shared[at].taken &= !(1 << (first % lines_per_page / lines));
        (self.shared[at].taken == 0).then(|| self.shared.swap_remove(at).page)
    }
}
