//! Writes replies straight into the bytes that will be sent.

use std::num::NonZeroU32;
use std::sync::Arc;

use bytes::Bytes;
use shale_engine::internal::{Blob, Value};

use super::spell_double;

/// A stored value this long is sent from where it is, not copied.
const SHARE_FROM: usize = 16 << 10;
/// The most copied bytes in the replies to one batch. Past it, the client is closed.
const MAX_COPIED: usize = 1 << 30;
const MIN_CAPACITY: usize = 8;
/// The most memory that a reply keeps once another has absorbed it.
const MAX_ABSORBED: usize = 4 << 10;

/// For each small number the bytes of its line, after a gap for the type. The last byte is the length.
static SHORT_LINES: [u64; 1000] = {
    let (mut lines, mut number) = ([0; 1000], 0);
    while number < lines.len() {
        let [a, b, c] = [(number / 100) as u8, (number / 10 % 10) as u8, (number % 10) as u8];
        lines[number] = u64::from_le_bytes(match [b'0' + a, b'0' + b, b'0' + c] {
            [b'0', b'0', c] => [0, c, b'\r', b'\n', 0, 0, 0, 4],
            [b'0', b, c] => [0, b, c, b'\r', b'\n', 0, 0, 5],
            [a, b, c] => [0, a, b, c, b'\r', b'\n', 0, 6],
        });
        number += 1;
    }
    lines
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Resp {
    #[default]
    Two = 2,
    Three = 3,
}

/// A point in a [`Reply`].
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    bytes: u32,
    shared: u32,
}

/// Encoded replies.
#[derive(Default)]
pub struct Reply {
    /// The protocol of what is written next.
    pub resp: Resp,
    bytes: Vec<u8>,
    /// Large values, each with the offset in `bytes` that it belongs at.
    shared: Vec<(usize, Bytes)>,
    overflowed: bool,
    /// The most copied bytes, if that is less than [`MAX_COPIED`].
    ceiling: Option<NonZeroU32>,
}

struct SharedBlob(Arc<Blob>);

impl AsRef<[u8]> for SharedBlob {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Reply {
    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    pub fn status(&mut self, text: &str) {
        self.line(b'+', text.as_bytes());
    }

    /// A status that need not be UTF-8.
    pub fn status_bytes(&mut self, text: &[u8]) {
        self.line(b'+', text);
    }

    /// An error, its code first.
    pub fn error(&mut self, text: &[u8]) {
        self.line(b'-', text);
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(count) => self.count(count),
            Err(_) => self.line(b':', itoa::Buffer::new().format(value).as_bytes()),
        }
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.header(b':', count);
    }

    pub fn count_or_null(&mut self, count: Option<usize>) {
        match count {
            Some(count) => self.count(count),
            None => self.null(),
        }
    }

    #[inline]
    pub fn boolean(&mut self, value: bool) {
        self.count(value.into());
    }

    #[inline]
    pub fn null(&mut self) {
        match self.resp {
            Resp::Two => self.raw(b"$-1\r\n"),
            Resp::Three => self.raw(b"_\r\n"),
        }
    }

    pub fn null_array(&mut self) {
        match self.resp {
            Resp::Two => self.raw(b"*-1\r\n"),
            Resp::Three => self.null(),
        }
    }

    #[inline]
    pub fn double(&mut self, value: f64) {
        let text = spell_double(value);
        match self.resp {
            Resp::Two => self.bulk(text),
            Resp::Three => self.line(b',', &text),
        }
    }

    /// RESP3's own boolean, which commands do not use.
    pub fn truth(&mut self, value: bool) {
        match self.resp {
            Resp::Two => self.boolean(value),
            Resp::Three => self.line(b'#', if value { b"t" } else { b"f" }),
        }
    }

    /// A number that is spelled already: a double for the `kind` `,` and a big number for `(`.
    pub fn numeral(&mut self, kind: u8, text: &[u8]) {
        match self.resp {
            Resp::Two => self.bulk(text),
            Resp::Three => self.line(kind, text),
        }
    }

    /// [`Reply::verbatim`] with any format.
    pub fn formatted(&mut self, format: [u8; 3], text: &[u8]) {
        if self.resp == Resp::Two {
            return self.bulk(text);
        }
        self.header(b'=', format.len() + 1 + text.len());
        [&format[..], b":", text, b"\r\n"].iter().for_each(|it| self.raw(it));
    }

    /// Starts an array of pairs, which RESP3 nests. Call [`Reply::pair`] before each.
    pub fn pairs(&mut self, len: usize) {
        self.array(if self.resp == Resp::Two { len * 2 } else { len });
    }

    #[inline]
    pub fn pair(&mut self) {
        if self.resp == Resp::Three {
            self.array(2);
        }
    }

    #[inline(always)]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        self.bulk_bytes(bytes.as_ref());
    }

    #[inline(never)]
    fn bulk_bytes(&mut self, bytes: &[u8]) {
        self.header(b'$', bytes.len());
        self.raw(bytes);
        self.raw(b"\r\n");
    }

    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// A stored string, or null.
    #[inline(always)]
    pub fn value(&mut self, value: Option<Value<'_>>) {
        match value {
            Some(Value::Blob(blob)) if blob.len() >= SHARE_FROM => self.share(blob),
            Some(value) => self.bulk(value.bytes()),
            None => self.null(),
        }
    }

    fn share(&mut self, blob: &Arc<Blob>) {
        self.header(b'$', blob.len());
        self.refer_to(blob);
        self.raw(b"\r\n");
    }

    fn refer_to(&mut self, blob: &Arc<Blob>) {
        self.shared.push((self.bytes.len(), Bytes::from_owner(SharedBlob(blob.clone()))));
    }

    /// Bytes without RESP's framing, as are those of the next two.
    #[inline(always)]
    pub fn raw(&mut self, bytes: &[u8]) {
        if self.has_room(bytes.len()) {
            self.bytes.extend_from_slice(bytes);
        }
    }

    /// A space and a number.
    #[inline(always)]
    pub fn raw_number(&mut self, number: u64) {
        let digit = |place: u64| b'0' + (number / place % 10) as u8;
        match number {
            0..10 => self.raw(&[b' ', digit(1)]),
            10..100 => self.raw(&[b' ', digit(10), digit(1)]),
            100..1000 => self.raw(&[b' ', digit(100), digit(10), digit(1)]),
            _ => {
                self.raw(b" ");
                self.raw(itoa::Buffer::new().format(number).as_bytes());
            }
        }
    }

    #[inline]
    pub fn raw_value(&mut self, value: Value<'_>) {
        match value {
            Value::Blob(blob) if blob.len() >= SHARE_FROM => self.refer_to(blob),
            value => self.raw(value.bytes()),
        }
    }

    /// Text for people to read.
    pub fn verbatim(&mut self, text: &str) {
        if self.resp == Resp::Two {
            return self.bulk(text);
        }
        self.header(b'=', "txt:".len() + text.len());
        self.raw(["txt:", text, "\r\n"].concat().as_bytes());
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    /// An array of `len` bulk strings.
    #[inline]
    pub fn bulks<'a>(&mut self, len: usize, strings: impl Iterator<Item = &'a [u8]>) {
        self.array(len);
        strings.for_each(|string| self.bulk(string));
    }

    /// Starts a message that no request has asked for.
    pub fn push(&mut self, len: usize) {
        self.header(if self.resp == Resp::Two { b'*' } else { b'>' }, len);
    }

    /// Bulk strings, for [`Reply::encoded`] to add to many replies.
    pub fn encode(strings: &[&[u8]]) -> Bytes {
        let bytes = Vec::with_capacity(strings.iter().map(|string| string.len() + 16).sum());
        let mut reply = Self { bytes, ..Self::default() };
        for string in strings {
            reply.header(b'$', string.len());
            [string, &b"\r\n"[..]].iter().for_each(|it| reply.bytes.extend_from_slice(it));
        }
        reply.bytes.into()
    }

    #[inline]
    pub fn encoded(&mut self, bytes: &Bytes) {
        if bytes.len() < SHARE_FROM {
            self.raw(bytes)
        } else {
            self.shared.push((self.bytes.len(), bytes.clone()))
        }
    }

    pub fn set(&mut self, len: usize) {
        self.header(if self.resp == Resp::Two { b'*' } else { b'~' }, len);
    }

    pub fn map(&mut self, pairs: usize) {
        match self.resp {
            Resp::Two => self.header(b'*', pairs * 2),
            Resp::Three => self.header(b'%', pairs),
        }
    }

    /// An array of what `fill` writes and counts, for when the count is not known beforehand.
    pub fn array_of(&mut self, fill: impl FnOnce(&mut Self) -> usize) {
        let start = self.mark();
        let len = fill(self);
        self.put_in_front(start, |reply| reply.array(len));
    }

    /// Puts a header in front of all that was written since `start`.
    pub fn put_in_front(&mut self, start: Mark, write_header: impl FnOnce(&mut Self)) {
        let end = self.bytes.len();
        write_header(self);
        let header = self.bytes.len() - end;
        self.bytes[start.bytes as usize..].rotate_right(header);
        self.shared[start.shared as usize..].iter_mut().for_each(|(offset, _)| *offset += header);
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.raw(&[kind]);
        self.text(text);
    }

    /// Text, and the end of the line. Clients' words in it cannot end it sooner.
    pub fn text(&mut self, text: &[u8]) {
        if self.has_room(text.len()) {
            let tame = |&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
            self.bytes.extend(text.iter().map(tame));
        }
        self.raw(b"\r\n");
    }

    #[inline(always)]
    fn header(&mut self, kind: u8, number: usize) {
        match SHORT_LINES.get(number) {
            Some(&line) if self.bytes.capacity() - self.bytes.len() >= size_of_val(&line) => {
                // One store of the whole word is quicker than one of each length.
                let end = self.bytes.len() + (line >> 56) as usize;
                self.bytes.extend_from_slice(&(line | u64::from(kind)).to_le_bytes());
                self.bytes.truncate(end);
            }
            _ => self.long_header(kind, number),
        }
    }

    #[inline(never)]
    fn long_header(&mut self, kind: u8, number: usize) {
        self.raw(&[kind]);
        self.raw(itoa::Buffer::new().format(number).as_bytes());
        self.raw(b"\r\n");
    }

    /// Every write asks. It is the test that the vector would make anyway.
    #[inline(always)]
    fn has_room(&mut self, len: usize) -> bool {
        len <= self.bytes.capacity() - self.bytes.len() || self.grow(len)
    }

    #[cold]
    fn grow(&mut self, len: usize) -> bool {
        let needed = self.bytes.len() + len;
        let most = self.ceiling.map_or(MAX_COPIED, |it| it.get() as usize);
        let capacity = needed.max(2 * self.bytes.capacity()).max(MIN_CAPACITY).min(most);
        self.overflowed = self.overflowed
            || needed > most
            || self.bytes.try_reserve_exact(capacity - self.bytes.len()).is_err();
        !self.overflowed
    }

    /// Has it overflow at that many copied bytes, until it is cleared.
    pub fn set_ceiling(&mut self, bytes: Option<usize>) {
        self.ceiling =
            bytes.filter(|&it| it < MAX_COPIED).and_then(|it| NonZeroU32::new(it as u32));
    }

    pub fn has_hit_ceiling(&self) -> bool {
        self.overflowed && self.ceiling.is_some()
    }

    /// Frees it all, as if it had overflowed.
    pub fn abandon(&mut self) {
        *self = Self { overflowed: true, ..Self::default() };
    }

    /// Whether something was left out for its size. Such a reply must not be sent.
    pub fn has_overflowed(&self) -> bool {
        self.overflowed
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len() as u32, shared: self.shared.len() as u32 }
    }

    pub fn truncate(&mut self, mark: Mark) {
        self.bytes.truncate(mark.bytes as usize);
        self.shared.truncate(mark.shared as usize);
    }

    #[inline]
    pub fn clear(&mut self) {
        self.truncate(Mark::default());
        (self.overflowed, self.ceiling) = (false, None);
    }

    /// Appends what `other` holds between two marks.
    #[inline]
    pub fn append(&mut self, other: &Self, from: Mark, to: Mark) {
        self.overflowed |= other.overflowed;
        if !self.has_room((to.bytes - from.bytes) as usize) {
            return;
        }
        for (offset, value) in &other.shared[from.shared as usize..to.shared as usize] {
            self.shared.push((self.bytes.len() + offset - from.bytes as usize, value.clone()));
        }
        self.raw(&other.bytes[from.bytes as usize..to.bytes as usize]);
    }

    /// Moves all that `other` holds to the end.
    pub fn absorb(&mut self, other: &mut Self) {
        if self.is_empty() {
            std::mem::swap(&mut self.bytes, &mut other.bytes);
            std::mem::swap(&mut self.shared, &mut other.shared);
            self.overflowed |= other.overflowed;
        } else {
            self.append(other, Mark::default(), other.mark());
        }
        other.clear();
        if other.capacity() > MAX_ABSORBED {
            (other.bytes, other.shared) = Default::default();
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The number of bytes to send.
    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared.iter().map(|(_, value)| value.len()).sum::<usize>()
    }

    #[inline]
    pub fn len_since(&self, mark: Mark) -> usize {
        let shared = self.shared[mark.shared as usize..].iter().map(|(_, value)| value.len());
        self.bytes.len() - mark.bytes as usize + shared.sum::<usize>()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity() + self.shared.capacity() * size_of::<(usize, Bytes)>()
    }

    /// The bytes to send, if they are all in one piece.
    #[inline]
    pub fn contiguous(&mut self) -> Option<&mut Vec<u8>> {
        self.shared.is_empty().then_some(&mut self.bytes)
    }

    /// The bytes to send, in order.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        let tail = &self.bytes[self.shared.last().map_or(0, |&(offset, _)| offset)..];
        (self.shared.iter())
            .flat_map(move |(end, value)| {
                [&self.bytes[std::mem::replace(&mut start, *end)..*end], value]
            })
            .chain([tail])
    }
}
