//! A strict reader of replies, in RESP2 and RESP3.

use crate::protocol::integer;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Frame {
    /// Its first byte.
    pub kind: u8,
    pub text: Vec<u8>,
    pub items: Vec<Frame>,
}

impl Frame {
    /// Panics unless the bytes are whole replies.
    pub fn read_all(bytes: &[u8]) -> Vec<Self> {
        let (mut rest, mut frames) = (bytes, Vec::new());
        while !rest.is_empty() {
            let start = &rest[..rest.len().min(500)];
            let frame = Self::read(&mut rest);
            frames.push(frame.unwrap_or_else(|| panic!("a bad reply: {}", start.escape_ascii())));
        }
        frames
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let line = bytes.split_off(..memchr::memchr2(b'\r', b'\n', bytes)?)?;
        *bytes = bytes.strip_prefix(b"\r\n")?;
        let (&kind, mut text) = line.split_first()?;
        let (len, mut count) = (|| usize::try_from(integer(&line[1..])?).ok(), 0);
        match (kind, text) {
            (b'+' | b'-' | b'(', _) | (b'_', b"") | (b'#', b"t" | b"f") => {}
            (b'$' | b'*', b"-1") => {}
            (b':', _) => _ = integer(text)?,
            (b',', _) => _ = str::from_utf8(text).ok()?.parse::<f64>().ok()?,
            (b'$' | b'=', _) => {
                text = bytes.split_off(..len()?)?;
                *bytes = bytes.strip_prefix(b"\r\n")?;
            }
            (b'*' | b'~' | b'>', _) => count = len()?,
            (b'%', _) => count = 2 * len()?,
            _ => return None,
        }
        let items = (0..count).map(|_| Self::read(bytes)).collect::<Option<_>>()?;
        Some(Self { kind, text: text.into(), items })
    }

    pub fn is_error(&self) -> bool {
        self.kind == b'-'
    }
}

impl std::fmt::Debug for Frame {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}{:.200}", char::from(self.kind), self.text.escape_ascii().to_string())?;
        if self.items.is_empty() { Ok(()) } else { self.items.fmt(out) }
    }
}
