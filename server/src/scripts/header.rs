//! The `#!lua` line, and the flags that a script or a function declares.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::commands::{Error, Result};
use crate::config::Tunable;
use crate::protocol::words;
use crate::server::Server;

const MAX_HEADER: usize = 64 << 10;

pub const BAD_NAME: &str = "ERR Library names can only contain letters, numbers, or underscores(_) \
    and must be at least one character long";

#[derive(Clone, Copy, Default)]
pub struct Flags(u8);

impl Flags {
    pub const NO_WRITES: Self = Self(1);
    pub const ALLOW_OOM: Self = Self(1 << 1);
    pub const NO_CLUSTER: Self = Self(1 << 3);
    pub const ALLOW_CROSS_SLOT_KEYS: Self = Self(1 << 4);
    /// In the order of their bits.
    const NAMES: [&str; 5] =
        ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    /// These flags and the one named, if there is such a flag.
    pub fn with(self, name: &[u8]) -> Option<Self> {
        let bit = Self::NAMES.iter().position(|it| it.as_bytes() == name)?;
        Some(Self(self.0 | 1 << bit))
    }

    #[inline]
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
        (0..).zip(Self::NAMES).filter(move |(bit, _)| self.0 >> bit & 1 == 1).map(|(_, name)| name)
    }
}

/// What is known of a script or a function before it runs.
pub struct Conduct {
    /// A script without a header has none, and is held to older rules.
    pub flags: Option<Flags>,
    promises_keys: bool,
    has_strayed: AtomicBool,
}

impl Conduct {
    pub fn of_script(flags: Option<Flags>) -> Self {
        Self { flags, promises_keys: flags.is_some(), has_strayed: false.into() }
    }

    pub fn of_function(flags: Flags) -> Self {
        Self { flags: Some(flags), promises_keys: false, has_strayed: false.into() }
    }

    #[inline]
    pub fn has(&self, flag: Flags) -> bool {
        self.flags.is_some_and(|flags| flags.has(flag))
    }

    #[inline]
    pub fn keeps_to_keys(&self, server: &Server) -> bool {
        (self.promises_keys || all_keep_to_keys(server))
            && !self.has(Flags::ALLOW_CROSS_SLOT_KEYS)
            && !self.has_strayed.load(Relaxed)
    }

    pub fn note_straying(&self) {
        self.has_strayed.store(true, Relaxed);
    }
}

#[inline]
pub fn all_keep_to_keys(server: &Server) -> bool {
    server.tunables.get(Tunable::ScriptsKeepToKeys) != 0
}

/// The source without its header. The line break stays, so that lines keep their numbers.
pub fn code(source: &[u8]) -> &[u8] {
    &source[first_line(source).map_or(0, <[u8]>::len)..]
}

/// The header, if there is one that ends.
fn first_line(source: &[u8]) -> Option<&[u8]> {
    let start = source.starts_with(b"#!").then(|| &source[..source.len().min(MAX_HEADER)])?;
    let end = memchr::memchr2(b'\n', 0, start).filter(|&end| start[end] == b'\n')?;
    Some(&start[..end])
}

/// The flags in a script's header, if it has a header.
pub fn script_flags(source: &[u8]) -> Result<Option<Flags>> {
    if !source.starts_with(b"#!") {
        return Ok(None);
    }
    let line = first_line(source).ok_or(Error::Fixed("ERR Invalid script shebang"))?;
    let words = words(line).ok_or(Error::Fixed("ERR Invalid engine in script shebang"))?;
    if words[0] != b"#!lua" {
        return Err(Error::quoting("ERR Unexpected engine in script shebang: ", &words[0], ""));
    }
    let mut flags = Flags::default();
    for option in &words[1..] {
        let unknown = || Error::quoting("ERR Unknown lua shebang option: ", option, "");
        let list = option.strip_prefix(b"flags=").ok_or_else(unknown)?;
        for name in list.split(|&byte| byte == b',').filter(|_| !list.is_empty()) {
            let unexpected = || Error::quoting("ERR Unexpected flag in script shebang: ", name, "");
            flags = flags.with(name).ok_or_else(unexpected)?;
        }
    }
    Ok(Some(flags))
}

pub struct LibraryHeader {
    pub name: Box<[u8]>,
}

impl LibraryHeader {
    pub fn parse(source: &[u8]) -> Result<Self> {
        const TWO_NAMES: &str =
            "ERR Invalid metadata value, name argument was given multiple times";
        if !source.starts_with(b"#!") {
            return Err(Error::Fixed("ERR Missing library metadata"));
        }
        let words = first_line(source).and_then(words);
        let words = words.ok_or(Error::Fixed("ERR Invalid library metadata"))?;
        let mut name = None;
        for option in &words[1..] {
            let parts = option.split_at_checked("name=".len());
            let Some((_, value)) = parts.filter(|(key, _)| key.eq_ignore_ascii_case(b"name="))
            else {
                return Err(Error::quoting("ERR Invalid metadata value given: ", option, ""));
            };
            if name.replace(value).is_some() {
                return Err(Error::Fixed(TWO_NAMES));
            }
        }
        let (name, engine) =
            (name.ok_or(Error::Fixed("ERR Library name was not given"))?, &words[0][2..]);
        if !is_valid_name(name) {
            return Err(Error::Fixed(BAD_NAME));
        }
        if !engine.eq_ignore_ascii_case(b"lua") {
            return Err(Error::quoting("ERR Engine '", engine, "' not found"));
        }
        Ok(Self { name: name.into() })
    }
}

pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}
