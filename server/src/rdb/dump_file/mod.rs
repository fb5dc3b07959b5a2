//! Reads dump.rdb from start to end, a key at a time. Values are left for [`load`](super::load).
//!
//! ```text
//! REDIS0011 │ fields about the file │ libraries │ database │ deadline? tag key value │ ··· │ end │ checksum
//! ```

mod extent;
mod source;

use std::fs::File;
use std::io;

use shale_engine::internal::{Db, MAX_DATABASES, Millis};
use source::Source;

use super::opcode::*;
use super::payload::NEWEST_VERSION;

const FIRST_WITH_CHECKSUM: u16 = 5;

/// Why a file cannot be loaded.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it is not a Redis dump")]
    Foreign,
    #[error(
        "its format is version {0}, and this shale knows up to {NEWEST_VERSION}, which is that of \
        Redis 7.2 and Valkey 8"
    )]
    Newer(u16),
    #[error("it is cut short or damaged: what is at byte {0} goes past its end")]
    Short(u64),
    #[error("it is damaged at byte {0}")]
    Damaged(u64),
    #[error("it is damaged: its checksum does not match")]
    Checksum,
    #[error("it has data of the module type {0}, and Shale has no modules")]
    Module(String),
    #[error("it has functions in the format of Redis 7.0's release candidates")]
    EarlyLibrary,
    #[error("it has a database {0}, and --databases can be {MAX_DATABASES} at most")]
    Database(u64),
    #[error("it has a name or a library at byte {0} that is larger than --maxmemory")]
    TooLarge(u64),
}

type Result<T = ()> = std::result::Result<T, Fault>;

/// What a file says of itself.
#[derive(Clone, Copy, Default)]
pub struct About {
    /// When it was begun, to the second.
    pub second: Option<u64>,
    /// The same in milliseconds, which only Shale writes.
    pub time: Option<Millis>,
    /// The memory that its writer was using.
    pub memory: u64,
}

/// What goes before a value.
#[derive(Clone, Copy)]
pub struct Head {
    pub db: Db,
    pub deadline: Option<Millis>,
    pub tag: u8,
    /// memcached's, if it is a string.
    pub flags: u32,
    /// Where in the file the value starts.
    pub offset: u64,
}

pub enum Item<'a> {
    /// A value is `None` if it is over the limit.
    Key(Head, &'a [u8], Option<&'a mut Vec<u8>>),
    Library(Vec<u8>),
}

pub struct DumpFile {
    source: Source,
    version: u16,
    pub about: About,
    db: Db,
    flags: u32,
    key: Vec<u8>,
}

impl DumpFile {
    /// Reads as far as the first key. No more than `limit` bytes of a value are kept in memory.
    pub fn open(file: File, limit: usize) -> Result<Self> {
        let mut source = Source::new(file, limit)?;
        let version = version(source.array()?)?;
        let about = About::default();
        let mut dump = Self { source, version, about, db: 0, flags: 0, key: Vec::new() };
        while dump.source.peek()? == FIELD {
            dump.source.byte()?;
            dump.field()?;
        }
        Ok(dump)
    }

    pub fn len(&self) -> u64 {
        self.source.len
    }

    /// How much has been read.
    pub fn offset(&self) -> u64 {
        self.source.offset
    }

    /// Returns `None` at the end, if the checksum is right.
    pub fn next(&mut self) -> Result<Option<Item<'_>>> {
        let mut deadline = None;
        loop {
            match self.source.byte()? {
                DEADLINE => deadline = Some(i64::from_le_bytes(self.source.array()?)),
                DEADLINE_IN_SECONDS => {
                    deadline = Some(i64::from(i32::from_le_bytes(self.source.array()?)) * 1000)
                }
                IDLE_TIME => _ = self.source.length()?,
                FREQUENCY => _ = self.source.byte()?,
                SIZE_HINT => self.source.skip_lengths(2)?,
                FIELD => self.field()?,
                DATABASE => match self.source.length()? {
                    db if db < MAX_DATABASES as u64 => self.db = db as Db,
                    db => return Err(Fault::Database(db)),
                },
                LIBRARY => return self.string().map(Item::Library).map(Some),
                EARLY_LIBRARY => return Err(Fault::EarlyLibrary),
                MODULE_FIELDS => return Err(extent::module(&mut self.source)),
                END => return self.check().map(|()| None),
                tag => return self.key(tag, deadline).map(Some),
            }
        }
    }

    fn key(&mut self, tag: u8, deadline: Option<i64>) -> Result<Item<'_>> {
        self.source.string(&mut self.key)?;
        // Redis has -1 for none.
        let deadline = deadline.filter(|&it| it != -1).map(|it| it.max(0) as Millis);
        let head = Head { db: self.db, deadline, tag, flags: self.flags, offset: self.offset() };
        let value = self.source.capture(|source| extent::pass_value(tag, source))?;
        Ok(Item::Key(head, &self.key, value))
    }

    fn string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.source.string(&mut string).map(|()| string)
    }

    fn field(&mut self) -> Result {
        let (name, value) = (self.string()?, self.string()?);
        let number = str::from_utf8(&value).ok().and_then(|it| it.parse().ok());
        match &name[..] {
            b"ctime" => self.about.second = number,
            b"shale-time-ms" => self.about.time = number,
            b"shale-flags" => self.flags = number.unwrap_or(0) as u32,
            b"used-mem" => self.about.memory = number.unwrap_or(0),
            _ => {}
        }
        Ok(())
    }

    fn check(&mut self) -> Result {
        if self.version < FIRST_WITH_CHECKSUM {
            return Ok(());
        }
        let actual = self.source.checksum();
        match u64::from_le_bytes(self.source.array()?) {
            // Its writer had `rdbchecksum no`.
            0 => Ok(()),
            stated if stated == actual => Ok(()),
            _ => Err(Fault::Checksum),
        }
    }
}

fn version(signature: [u8; 9]) -> Result<u16> {
    let number = |magic: &[u8]| {
        let digits = signature.strip_prefix(magic).filter(|it| it.iter().all(u8::is_ascii_digit));
        str::from_utf8(digits?).ok()?.parse().ok()
    };
    match (number(b"REDIS"), number(b"VALKEY")) {
        (Some(version @ 1..=NEWEST_VERSION), _) => Ok(version),
        (Some(version @ 1..), _) | (_, Some(version)) => Err(Fault::Newer(version)),
        _ => Err(Fault::Foreign),
    }
}
