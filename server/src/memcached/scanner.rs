//! Finds lines and blocks of data in a growing buffer. Any split costs linear time, and nothing is
//! allocated for a length that is only claimed.

use std::ops::Range;

use super::errors::{BINARY_HEADER, BINARY_REQUEST, Fault};
use super::grammar::{self, Intent, Line, Sequel};
use super::table::Verb;
use crate::protocol::{ProtocolError, Requests};

const MAX_LINE: usize = 16 << 10;
/// For the commands that take any number of keys.
const MAX_LINE_OF_KEYS: usize = 4 << 20;
const MAX_LINE_OF_STRANGER: usize = 2 << 10;
const CRLF: &[u8] = b"\r\n";

pub struct Scanner {
    max_item_size: usize,
    /// Where the next request starts.
    start: usize,
    /// How much of it is known to have no line feed.
    searched: usize,
    /// How much of it must have arrived, if it waits for its block.
    awaited: usize,
    /// How much is left of a block that nobody wants.
    ignored: usize,
    has_begun: bool,
}

impl Scanner {
    pub fn new(max_item_size: usize) -> Self {
        Self { max_item_size, start: 0, searched: 0, awaited: 0, ignored: 0, has_begun: false }
    }

    /// Replaces the requests of the last call with the next ones, `limit` at most. Bad input
    /// becomes a request too, so that its error has its place among the replies.
    pub fn scan(
        &mut self,
        requests: &mut Requests,
        limit: usize,
        is_stranger: bool,
    ) -> Result<(), ProtocolError> {
        requests.forget();
        while !requests.is_full(limit) && self.scan_request(requests, is_stranger).is_some() {
            (self.searched, self.awaited, self.has_begun) = (0, 0, true);
        }
        Ok(())
    }

    /// Drops the input of the requests that have been run.
    pub fn compact(&mut self, requests: &mut Requests) {
        requests.forget();
        // Moving no more than is dropped keeps this linear when much input is waiting.
        if self.start >= requests.bytes.len() - self.start {
            requests.bytes.drain(..std::mem::take(&mut self.start));
        }
    }

    /// Adds the next request, if it has all arrived.
    /// Where the request that is arriving will lie, going by what the client has stated.
    pub fn awaited(&self) -> Range<usize> {
        self.start..self.start + self.awaited + 1
    }

    #[inline]
    fn scan_request(&mut self, requests: &mut Requests, is_stranger: bool) -> Option<()> {
        let skipped = self.ignored.min(requests.bytes.len() - self.start);
        (self.start, self.ignored) = (self.start + skipped, self.ignored - skipped);
        let input = Some(&requests.bytes[self.start..]).filter(|it| it.len() > self.awaited)?;
        let len = match self.measure_line(input, is_stranger)? {
            Ok(len) => len,
            Err(fault) => {
                self.abandon(requests, fault);
                return Some(());
            }
        };
        let has_return = len > 0 && input[len - 1] == b'\r';
        let text = self.start..self.start + len - usize::from(has_return);
        requests.begin_line(text.clone());
        let line = match is_stranger {
            true => grammar::read_from_stranger(requests.unfinished()),
            false => grammar::read(requests.unfinished(), self.max_item_size),
        };
        self.take_sequel(requests, line, text, self.start + len + 1)
    }

    /// The length of the first line, up to its line feed. `None` until that can be told.
    #[inline]
    fn measure_line(&mut self, input: &[u8], is_stranger: bool) -> Option<Result<usize, Fault>> {
        if !self.has_begun && input[0] == BINARY_REQUEST {
            return (input.len() >= BINARY_HEADER).then_some(Err(Fault::Binary));
        }
        let end = memchr::memchr(b'\n', &input[self.searched..]).map(|it| it + self.searched);
        self.searched = end.unwrap_or(input.len());
        if self.searched > MAX_LINE_OF_STRANGER && self.searched > max_line(input, is_stranger) {
            return Some(Err(Fault::LongLine));
        }
        end.map(Ok)
    }

    /// Ends a request whose line is `text`, with what follows from `next` on.
    #[inline]
    fn take_sequel(
        &mut self,
        requests: &mut Requests,
        Line { mut intent, words, sequel }: Line,
        text: Range<usize>,
        mut next: usize,
    ) -> Option<()> {
        requests.keep_words(words);
        match sequel {
            Sequel::Nothing => {}
            Sequel::IgnoredBlock(len) => self.ignored = len + CRLF.len(),
            Sequel::Block(len) => {
                let block = next..next + len;
                next = block.end + CRLF.len();
                let Some(ending) = requests.bytes.get(block.end..next) else {
                    self.awaited = next - self.start - 1;
                    requests.keep_words(0);
                    return None;
                };
                intent.verb = match intent.verb {
                    verb if ending == CRLF => verb,
                    Ok(Verb::Auth) => Err(Fault::UnterminatedCredentials),
                    _ => Err(Fault::Chunk),
                };
                requests.push(block);
            }
        }
        if intent.verb.is_err() {
            requests.keep_words(0);
            requests.push(text);
        }
        requests.finish_as(intent);
        self.start = next;
        Some(())
    }

    /// Drops all that is left. Its start becomes a request that will end the connection.
    #[cold]
    fn abandon(&mut self, requests: &mut Requests, fault: Fault) {
        let end = requests.bytes.len();
        let start = std::mem::replace(&mut self.start, end);
        requests.push(start..end.min(start + BINARY_HEADER));
        requests.finish_as(Intent { verb: Err(fault), is_quiet: false });
        self.ignored = usize::MAX;
    }
}

#[cold]
fn max_line(input: &[u8], is_stranger: bool) -> usize {
    let start = input[..MAX_LINE_OF_STRANGER].trim_ascii_start();
    match start.split(|&byte| byte == b' ').next().and_then(Verb::named) {
        _ if is_stranger => MAX_LINE_OF_STRANGER,
        Some(Verb::Get | Verb::Gets | Verb::Gat | Verb::Gats) => MAX_LINE_OF_KEYS,
        _ => MAX_LINE,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Found = (Intent, Vec<Vec<u8>>);

    /// Also returns the most input that was held.
    fn scan_in_pieces(input: &[u8], piece: usize, is_stranger: bool) -> (Vec<Found>, usize) {
        let (mut scanner, mut requests) = (Scanner::new(4), Requests::default());
        let (mut found, mut held) = (Vec::new(), 0);
        for piece in input.chunks(piece) {
            requests.bytes.extend_from_slice(piece);
            held = requests.bytes.len().max(held);
            let mut may_hold_more = true;
            while may_hold_more {
                scanner.scan(&mut requests, 2, is_stranger).unwrap();
                may_hold_more = requests.len() == 2;
                found.extend(requests.intents.iter().enumerate().map(|(nth, &intent)| {
                    (intent, requests.args(requests.range(nth)).iter().map(Vec::from).collect())
                }));
                scanner.compact(&mut requests);
            }
        }
        (found, held)
    }

    #[test]
    fn noise_scans_the_same_at_any_split() {
        let tokens = "get |gat |set k 0 0 |cas k 0 0 2 |ms k |0|1|2|9| |k|noreply|\r\n|\r\n|\r|\n";
        let (tokens, mut rng): (Vec<_>, _) =
            (tokens.split('|').collect(), fastrand::Rng::with_seed(1));
        for round in 0..500 {
            let input: String = (0..40).map(|_| tokens[rng.usize(..tokens.len())]).collect();
            let scan = |piece| scan_in_pieces(input.as_bytes(), piece, round % 4 == 0).0;
            assert!([1, rng.usize(2..20)].iter().all(|&it| scan(it) == scan(1000)), "{input:?}");
        }
    }

    #[test]
    fn a_value_that_is_too_large_is_not_held_and_not_run() {
        let input = format!("add k 0 0 110000\r\n{}\r\nget k\r\n", "flush_all\r\n".repeat(10_000));
        let (found, held) = scan_in_pieces(input.as_bytes(), 100, false);
        let verbs: Vec<_> = found.iter().map(|(intent, _)| intent.verb).collect();
        assert_eq!((verbs, held), (vec![Err(Fault::TooLarge), Ok(Verb::GetOne)], 100));
    }

    #[test]
    fn a_line_has_a_limit_whether_or_not_it_ends() {
        for (start, is_stranger, limit) in
            [("get ", false, MAX_LINE_OF_KEYS), ("set ", false, MAX_LINE), ("get ", true, 2048)]
        {
            for (len, ending) in [(limit, "\n"), (limit + 1, "\n"), (limit + 1, "")] {
                let input = [start, &"k".repeat(len - start.len()), ending].concat();
                let (found, _) = scan_in_pieces(input.as_bytes(), 50_000, is_stranger);
                assert_eq!(found[0].0.verb == Err(Fault::LongLine), len > limit);
            }
        }
    }
}
