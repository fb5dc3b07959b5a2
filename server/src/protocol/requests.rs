//! Scanned requests. Their arguments stay where they were received.

use std::ops::{Index, Range};

use super::Detached;
use crate::memcached::Intent;

/// No request joins a batch that has this many arguments, since each may become a step.
pub(super) const MAX_BATCH_ARGS: usize = 64 << 10;

/// Where an argument lies in the input. That of a [`Detached`] one ends before it starts.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub start: u32,
    pub end: u32,
}

impl From<Range<usize>> for Span {
    #[inline]
    fn from(range: Range<usize>) -> Self {
        Self { start: range.start as u32, end: range.end as u32 }
    }
}

/// A connection's input, and the requests found in it.
#[derive(Clone, Default)]
pub struct Requests {
    pub bytes: Vec<u8>,
    /// The arguments of the complete requests, then those of the one that is still arriving.
    pub(super) spans: Vec<Span>,
    /// Where each complete request ends in `spans`.
    pub(super) ends: Vec<u32>,
    /// One for each complete request, if they are memcached's.
    pub intents: Vec<Intent>,
    /// An argument of the first request.
    pub detached: Option<Box<Detached>>,
    /// What the last such argument left behind.
    pub spare: Vec<u8>,
}

impl Requests {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Whether the complete requests are all that one batch may take, given its limit of `max`.
    #[inline]
    pub fn is_full(&self, max: usize) -> bool {
        self.len() >= max || self.complete_spans() >= MAX_BATCH_ARGS
    }

    /// The numbers of a request's arguments, of which there is at least one.
    #[inline]
    pub fn range(&self, request: usize) -> Range<u32> {
        request.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[request]
    }

    /// The range of the request that has argument `number`.
    pub fn range_around(&self, number: u32) -> Range<u32> {
        self.range(self.ends.partition_point(|&end| end <= number))
    }

    #[inline]
    pub fn args(&self, range: Range<u32>) -> Args<'_> {
        Args { requests: self, spans: &self.spans[range.start as usize..range.end as usize] }
    }

    #[inline]
    pub fn arg(&self, number: u32) -> &[u8] {
        self.args(number..number + 1).at(0)
    }

    #[inline]
    pub fn push(&mut self, arg: Range<usize>) {
        self.spans.push(arg.into());
    }

    #[cold]
    fn detached_bytes(&self) -> &[u8] {
        &self.detached.as_ref().expect("any other argument lies in the input").value
    }

    /// Ends a request, unless it is empty.
    #[inline]
    pub(super) fn finish(&mut self) {
        if self.spans.len() > self.complete_spans() {
            self.ends.push(self.spans.len() as u32);
        }
    }

    /// Starts a request with the words that spaces divide a line into.
    #[inline]
    pub fn begin_line(&mut self, line: Range<usize>) {
        let mut start = line.start;
        for word in self.bytes[line].split(|&byte| byte == b' ') {
            if !word.is_empty() {
                self.spans.push((start..start + word.len()).into());
            }
            start += word.len() + 1;
        }
    }

    /// The words so far of the request that has not been ended.
    #[inline]
    pub fn unfinished(&self) -> Args<'_> {
        Args { requests: self, spans: &self.spans[self.complete_spans()..] }
    }

    /// Drops all but its first words.
    #[inline]
    pub fn keep_words(&mut self, count: usize) {
        self.spans.truncate(self.complete_spans() + count);
    }

    /// Ends one of memcached's requests, which has at least one word.
    #[inline]
    pub fn finish_as(&mut self, intent: Intent) {
        self.ends.push(self.spans.len() as u32);
        self.intents.push(intent);
    }

    /// Drops the requests, and keeps the input.
    #[inline]
    pub fn forget(&mut self) {
        self.spans.clear();
        self.ends.clear();
        self.intents.clear();
    }

    #[inline]
    pub(super) fn complete_spans(&self) -> usize {
        self.ends.last().map_or(0, |&end| end as usize)
    }

    /// Adds a copy of a request.
    pub fn append<'a>(&mut self, words: impl Iterator<Item = &'a [u8]>) {
        for word in words {
            self.push(self.bytes.len()..self.bytes.len() + word.len());
            self.bytes.extend_from_slice(word);
        }
        self.finish();
    }

    /// Adds a copy of one argument.
    #[inline]
    pub fn append_word(&mut self, word: &[u8]) {
        self.push(self.bytes.len()..self.bytes.len() + word.len());
        self.bytes.extend_from_slice(word);
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.forget();
    }

    /// The memory that it takes.
    pub fn size(&self) -> usize {
        self.bytes.len() + self.spans.len() * size_of::<Span>()
    }

    /// Frees the lists if a huge request has left them large.
    pub fn trim(&mut self, max_args: usize) {
        self.spans.shrink_to(max_args);
        self.ends.shrink_to(max_args);
    }
}

/// The words of one request, the command's name first.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    requests: &'a Requests,
    spans: &'a [Span],
}

impl<'a> Args<'a> {
    #[inline]
    pub fn len(self) -> usize {
        self.spans.len()
    }

    #[inline(always)]
    pub fn at(self, index: usize) -> &'a [u8] {
        let span = self.spans[index];
        let bytes = self.requests.bytes.get(span.start as usize..span.end as usize);
        bytes.unwrap_or_else(|| self.requests.detached_bytes())
    }

    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        (index < self.len()).then(|| self.at(index))
    }

    /// The words from `start` on.
    #[inline]
    pub fn skip(self, start: usize) -> Self {
        Self { spans: &self.spans[start.min(self.len())..], ..self }
    }

    #[inline]
    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        (0..self.len()).map(move |index| self.at(index))
    }

    /// The first `len` words.
    pub fn take(self, len: usize) -> Self {
        Self { spans: &self.spans[..len.min(self.len())], ..self }
    }

    /// The bytes from the first word to the last: a little more than storing them would take.
    #[inline]
    pub fn size(self) -> usize {
        let ends = self.spans.first().zip(self.spans.last());
        let detached = self.requests.detached.as_ref();
        let detached = detached.filter(|_| self.spans.iter().any(|span| span.end < span.start));
        ends.map_or(0, |(a, z)| z.end.saturating_sub(a.start) as usize)
            + detached.map_or(0, |it| it.value.len())
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    #[inline(always)]
    fn index(&self, index: usize) -> &[u8] {
        self.at(index)
    }
}
