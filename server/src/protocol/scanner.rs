//! Finds requests in a growing buffer. It resumes where it stopped, so any split costs linear
//! time, and it never allocates for a length that is only claimed.

use std::ops::Range;

use shale_engine::internal::MAX_LEN;

use super::requests::MAX_BATCH_ARGS;
use super::{DETACHED_LENS, Detached, Requests, inline, integer};

/// The longest inline command or length line.
const MAX_LINE: usize = 64 << 10;
const MAX_ARGS: usize = 16 << 20;
/// The most arguments, and the longest, from a client that has yet to authenticate.
const SMALL_COUNT: usize = 10;
const SMALL_LEN: usize = 16 << 10;
/// The most input that may wait to be run: room for the longest key with the longest value.
pub const MAX_BUFFERED: usize = 2 * MAX_LEN + (1 << 20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolError {
    /// Redis's words for what is wrong.
    Invalid(&'static str),
    ExpectedBulk(u8),
}

use ProtocolError::Invalid;

impl ProtocolError {
    pub fn message(self) -> Vec<u8> {
        let cause = match self {
            Invalid(cause) => cause.as_bytes().to_vec(),
            Self::ExpectedBulk(byte) => [b"expected '$', got '", &[byte][..], b"'"].concat(),
        };
        [b"ERR Protocol error: ", &cause[..]].concat()
    }
}

pub struct Scanner {
    /// The longest argument.
    pub max_len: usize,
    /// Where the unfinished request starts.
    start: usize,
    /// The first byte that has not been scanned.
    at: usize,
    /// How many arguments the unfinished request still lacks.
    missing: usize,
    /// The length of the one at `at` with its framing, if that has been stated.
    awaited: usize,
}

impl Default for Scanner {
    fn default() -> Self {
        Self { max_len: MAX_LEN, start: 0, at: 0, missing: 0, awaited: 0 }
    }
}

impl Scanner {
    /// Replaces the requests of the last call with the next ones, `limit` at most. After an error,
    /// those before it are still there to be run.
    pub fn scan(&mut self, requests: &mut Requests, limit: usize) -> Result<(), ProtocolError> {
        Self::forget_complete(requests);
        self.awaited = 0;
        if self.missing == 0 {
            self.scan_plain(requests, limit);
        }
        while self.at < requests.bytes.len() && !requests.is_full(limit) {
            if self.missing == 0 && !self.scan_start(requests)? {
                break;
            }
            let is_whole = self.scan_arguments(requests)?;
            if requests.spans.len() > MAX_ARGS && requests.unfinished().len() > MAX_ARGS {
                return Err(Invalid("too many arguments"));
            } else if !is_whole {
                break;
            }
            requests.finish();
            self.start = self.at;
            self.scan_plain(requests, limit);
        }
        Ok(())
    }

    /// Takes requests for as long as they are whole and all their numbers short, as nearly all are.
    fn scan_plain(&mut self, Requests { bytes, spans, ends, .. }: &mut Requests, limit: usize) {
        let (bytes, mut start) = (&bytes[..], self.at);
        'requests: while ends.len() < limit && spans.len() < MAX_BATCH_ARGS {
            let Some((count @ 1.., mut at)) = short_line(bytes, start, b'*') else { break };
            for taken in 0..count {
                let span = short_line(bytes, at, b'$').map(|(len, start)| start..start + len);
                let Some(span) = span.filter(|span| span.end + 2 <= bytes.len()) else {
                    spans.truncate(spans.len() - taken);
                    break 'requests;
                };
                at = span.end + 2;
                spans.push(span.into());
            }
            ends.push(spans.len() as u32);
            start = at;
        }
        (self.start, self.at) = (start, start);
    }

    /// Where the argument that is arriving will lie, going by what the client has stated.
    pub fn awaited(&self) -> Range<usize> {
        self.at..self.at + self.awaited
    }

    /// [`Scanner::scan`] for one request, from a client that has yet to authenticate.
    pub fn scan_small(&mut self, requests: &mut Requests) -> Result<(), ProtocolError> {
        let result = self.scan(requests, 1);
        if requests.spans.len() + self.missing > SMALL_COUNT {
            requests.ends.clear();
            return Err(Invalid("unauthenticated multibulk length"));
        }
        // The length of the argument that is arriving counts as soon as it is claimed.
        let line = (self.missing > 0).then(|| length_line(&requests.bytes, self.at, ""));
        let claimed = line.and_then(|line| line.ok()??.0).filter(|_| result.is_ok()).unwrap_or(0);
        let lengths = requests.args(0..requests.spans.len() as u32).iter().map(<[u8]>::len);
        if lengths.chain([claimed as usize]).any(|len| len > SMALL_LEN) {
            requests.ends.clear();
            return Err(Invalid("unauthenticated bulk length"));
        }
        result
    }

    /// Drops the input of the requests that have been run.
    pub fn compact(&mut self, requests: &mut Requests) {
        Self::forget_complete(requests);
        // Moving no more than is dropped keeps this linear when much input is waiting.
        if self.start == 0 || self.start < requests.bytes.len() - self.at {
            return;
        }
        requests.bytes.drain(..self.start);
        for span in &mut requests.spans {
            span.start -= self.start as u32;
            span.end -= self.start as u32;
        }
        (self.start, self.at) = (0, self.at - self.start);
    }

    /// The length of the argument that is arriving and what has come of it, if it can be received
    /// apart from the input. The requests before it must have been [dropped](Self::compact).
    #[inline]
    pub fn detachable<'a>(&self, requests: &'a Requests) -> Option<(usize, &'a [u8])> {
        // The first two are a name and a key, which no store takes as they are.
        if self.awaited < *DETACHED_LENS.start()
            || requests.detached.is_some()
            || requests.spans.len() < 2
        {
            return None;
        }
        let (len, start) = length_line(&requests.bytes, self.at, "").ok()??;
        let (len, received) = (len? as usize, &requests.bytes[start..]);
        (DETACHED_LENS.contains(&len) && received.len() < len / 2).then_some((len, received))
    }

    /// Takes all the bytes of that argument. The input goes on as if it were empty.
    pub fn attach(&mut self, requests: &mut Requests, bytes: Vec<u8>) {
        requests.bytes.truncate(self.at);
        requests.bytes.extend_from_slice(b"$0\r\n");
        (requests.detached, self.awaited) = (Some(Detached::new(requests.spans.len(), bytes)), 0);
    }

    #[inline(always)]
    fn forget_complete(requests: &mut Requests) {
        if requests.ends.is_empty() {
            return;
        }
        if let Some(detached) = requests.detached.take() {
            requests.spare = detached.into_spare().unwrap_or_default();
        }
        requests.spans.drain(..requests.complete_spans());
        requests.ends.clear();
    }

    /// Scans an array's header or a whole inline command, if it has all arrived.
    #[inline]
    fn scan_start(&mut self, requests: &mut Requests) -> Result<bool, ProtocolError> {
        if requests.bytes[self.at] != b'*' {
            return self.scan_inline(requests);
        }
        let line = length_line(&requests.bytes, self.at, "too big mbulk count string")?;
        let Some((count, next)) = line else { return Ok(false) };
        let count = count.filter(|&count| count <= i32::MAX.into());
        self.missing = count.ok_or(Invalid("invalid multibulk length"))?.max(0) as usize;
        self.at = next;
        Ok(true)
    }

    #[inline]
    fn scan_arguments(&mut self, requests: &mut Requests) -> Result<bool, ProtocolError> {
        let (bytes, spans) = (&requests.bytes[..], &mut requests.spans);
        let (mut at, mut missing) = (self.at, self.missing);
        while missing > 0 {
            let Some((len, start)) = length_line(bytes, at, "too big bulk count string")? else {
                break;
            };
            if bytes[at] != b'$' {
                return Err(ProtocolError::ExpectedBulk(bytes[at]));
            }
            let len = len.filter(|len| (0..=self.max_len as i64).contains(len));
            let end = start + len.ok_or(Invalid("invalid bulk length"))? as usize;
            if end + 2 > bytes.len() {
                self.awaited = end + 2 - at;
                break;
            }
            let is_detached = requests.detached.as_ref().is_some_and(|it| it.number == spans.len());
            spans.push((start + usize::from(is_detached)..end).into());
            (at, missing) = (end + 2, missing - 1);
        }
        (self.at, self.missing) = (at, missing);
        Ok(missing == 0)
    }

    #[cold]
    fn scan_inline(&mut self, requests: &mut Requests) -> Result<bool, ProtocolError> {
        let Some(end) = find_in_line(&requests.bytes, self.at, b'\n', "too big inline request")?
        else {
            return Ok(false);
        };
        inline::split(requests, self.at..end).ok_or(Invalid("unbalanced quotes in request"))?;
        self.at = end + 1;
        Ok(true)
    }
}

/// A line's number if it is one, and where the next line starts. `None` until it has all arrived.
type LengthLine = Option<(Option<i64>, usize)>;

/// Reads the number after the type byte at `at`. Like Redis, it takes any byte after the CR.
fn length_line(
    bytes: &[u8],
    at: usize,
    too_long: &'static str,
) -> Result<LengthLine, ProtocolError> {
    if let Some((number, next)) = short_line(bytes, at, b'$') {
        return Ok(Some((Some(number as i64), next)));
    }
    let end = find_in_line(bytes, at, b'\r', too_long)?.filter(|end| end + 2 <= bytes.len());
    Ok(end.map(|end| (bytes.get(at + 1..end).and_then(integer), end + 2)))
}

/// The same without a search, for up to three digits with enough bytes after them.
#[inline(always)]
fn short_line(bytes: &[u8], at: usize, kind: u8) -> Option<(usize, usize)> {
    let &[first, a, b, c, d, _] = bytes.get(at..at + 6)? else { return None };
    let digit = |byte: u8| Some(usize::from(byte).wrapping_sub(b'0'.into())).filter(|&it| it < 10);
    let a = digit(a).filter(|_| first == kind)?;
    if b == b'\r' {
        return Some((a, at + 4));
    }
    let b = digit(b).filter(|_| a != 0)?;
    if c == b'\r' {
        return Some((a * 10 + b, at + 5));
    }
    digit(c).filter(|_| d == b'\r').map(|c| (a * 100 + b * 10 + c, at + 6))
}

fn find_in_line(
    bytes: &[u8],
    at: usize,
    terminator: u8,
    too_long: &'static str,
) -> Result<Option<usize>, ProtocolError> {
    let line = &bytes[at..bytes.len().min(at + MAX_LINE + 1)];
    match memchr::memchr(terminator, line) {
        None if line.len() > MAX_LINE => Err(Invalid(too_long)),
        found => Ok(found.map(|offset| at + offset)),
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use redis_protocol::resp2::decode::decode;
    use redis_protocol::resp2::types::OwnedFrame;

    use super::*;

    type Words = Vec<Vec<u8>>;

    fn scan_in_pieces(input: &[u8], piece: usize) -> (Vec<Words>, Option<ProtocolError>) {
        let (mut scanner, mut requests, mut found) =
            (Scanner::default(), Requests::default(), vec![]);
        for piece in input.chunks(piece) {
            requests.bytes.extend_from_slice(piece);
            loop {
                let result = scanner.scan(&mut requests, 2);
                let count = requests.len();
                let words =
                    |nth| requests.args(requests.range(nth)).iter().map(Vec::from).collect();
                found.extend((0..count).map(words));
                if result.is_err() {
                    return (found, result.err());
                }
                scanner.compact(&mut requests);
                if count < 2 {
                    break;
                }
            }
        }
        (found, None)
    }

    fn decode_with_library(mut input: &[u8]) -> Vec<Words> {
        let mut found = Vec::new();
        while let Ok(Some((OwnedFrame::Array(frames), len))) = decode(input) {
            let word = |frame| match frame {
                OwnedFrame::BulkString(word) => word,
                other => panic!("{other:?}"),
            };
            found.push(frames.into_iter().map(word).collect());
            input = &input[len..];
        }
        found
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn it_agrees_with_the_library_at_any_split_and_truncation(
            requests in vec(vec(prop_oneof![vec(any::<u8>(), 0..12), vec(any::<u8>(), 90..1100)], 1..12), 0..6),
            piece in 1usize..300,
            cut in 0usize..20,
        ) {
            let mut input = Vec::new();
            for words in &requests {
                input.extend(format!("*{}\r\n", words.len()).bytes());
                for word in words {
                    input.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
                }
            }
            input.truncate(input.len().saturating_sub(cut));
            prop_assert_eq!(scan_in_pieces(&input, piece), (decode_with_library(&input), None));
        }

        #[test]
        fn noise_scans_the_same_whole_or_byte_by_byte(
            tokens in vec(prop::sample::select(vec!["*", "$", "1", "0", "-", "\r\n", "\r", "\n", " ", "\"", "'", "\\", "x", "\0"]), 0..30),
        ) {
            let input = tokens.concat().into_bytes();
            prop_assert_eq!(scan_in_pieces(&input, 1), scan_in_pieces(&input, 1000));
        }
    }

    #[test]
    fn long_requests_come_a_few_at_a_time() {
        let (mut scanner, mut requests) = (Scanner::default(), Requests::default());
        requests.bytes = format!("*40000\r\n{}", "$1\r\nk\r\n".repeat(40_000)).repeat(5).into();
        let counts = [(); 4].map(|()| scanner.scan(&mut requests, 256).map(|()| requests.len()));
        assert_eq!(counts, [2, 2, 1, 0].map(Ok));
    }

    #[test]
    fn a_detached_argument_reads_and_weighs_as_any_other() {
        let (mut scanner, mut requests) = (Scanner::default(), Requests::default());
        let value = vec![b'v'; 200_000];
        requests.bytes = b"PING\r\n*4\r\n$3\r\nSET\r\n$1\r\nk\r\n$200000\r\nvvv".into();
        scanner.scan(&mut requests, 256).unwrap();
        scanner.compact(&mut requests);
        assert_eq!(scanner.detachable(&requests), Some((value.len(), &b"vvv"[..])));
        scanner.attach(&mut requests, value.clone());
        for piece in [&b"\r"[..], b"\n$2\r\nN", b"X\r\n*3\r\n$1\r\na\r\n$1\r\nb\r\n$0\r\n\r\n"] {
            scanner.compact(&mut requests);
            requests.bytes.extend(piece);
            scanner.scan(&mut requests, 256).unwrap();
        }
        let [first, second] = [0, 1].map(|nth| requests.args(requests.range(nth)));
        assert!(first.iter().eq([&b"SET"[..], b"k", &value, b"NX"]));
        assert!(second.iter().eq([&b"a"[..], b"b", b""]));
        let sizes = [first, first.skip(2).take(1), first.skip(3), second].map(|it| it.size() / 100);
        assert_eq!(sizes, [2000, 2000, 0, 0]);
        scanner.compact(&mut requests);
        assert!(requests.detached.is_none() && requests.spare == value);
    }

    #[test]
    fn inline_commands_take_quotes_and_escapes() {
        let (found, error) =
            scan_in_pieces(b"\r\n set a\"b c\\x41\\n\"  'it\\'s' \"\"\r\nget \"a\"b\n", 3);
        assert_eq!(found, [[&b"set"[..], b"ab cA\n", b"it's", b""]]);
        assert_eq!(error, Some(Invalid("unbalanced quotes in request")));
    }
}
