//! The dump file, which is written under another name and then takes the place of the old one.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use shale_engine::internal::{Db, Entry};

use super::job::Moment;
use crate::admin::REDIS_VERSION;
use crate::config::Config;
use crate::rdb::{self, Writer, opcode};

/// Redis 7.0's version, the first with functions and with all of a stream's counters.
const MAGIC: &[u8] = b"REDIS0010";

/// A file that is removed unless it has been renamed.
pub struct Draft {
    path: PathBuf,
    file: File,
}

impl Draft {
    /// The name follows from the dump's, so the next save clears away what a crash has left.
    pub fn create(config: &Config) -> io::Result<Self> {
        let mut name = config.snapshots.dbfilename.clone().into_os_string();
        name.push(format!(".{}.unfinished", config.port));
        let path = config.dir.join(name);
        // If it is there and stays, the next step says so.
        let _ = fs::remove_file(&path);
        File::create_new(&path).map(|file| Self { path, file })
    }

    /// Two containers may have the same folder and the same port.
    fn has_its_name(&self) -> io::Result<bool> {
        Ok(fs::symlink_metadata(&self.path)?.ino() == self.file.metadata()?.ino())
    }

    fn replace(self, path: &Path) -> io::Result<()> {
        if !self.has_its_name()? {
            return Err(io::Error::other("another server is saving to the same file"));
        }
        fs::rename(&self.path, path)?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.has_its_name().unwrap_or(false) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

pub struct Dump {
    draft: Draft,
    output: Writer,
    selected: Option<Db>,
    /// memcached's flags, of the last key.
    flags: u32,
}

impl Dump {
    pub fn create(config: &Config, compresses: bool, moment: &Moment) -> io::Result<Self> {
        let draft = Draft::create(config)?;
        let file = draft.file.try_clone()?;
        let output = Writer::to_file(file, compresses, config.snapshots.rdbchecksum);
        let mut dump = Self { draft, output, selected: None, flags: 0 };
        dump.begin(moment);
        Ok(dump)
    }

    fn begin(&mut self, moment: &Moment) {
        self.output.raw(MAGIC);
        for (name, value) in [
            ("redis-ver", REDIS_VERSION.into()),
            ("redis-bits", usize::BITS.to_string()),
            ("ctime", (moment.time / 1000).to_string()),
            ("used-mem", moment.memory.to_string()),
            ("shale-ver", env!("CARGO_PKG_VERSION").into()),
            ("shale-time-ms", moment.time.to_string()),
        ] {
            self.field(name, &value);
        }
        for library in moment.functions.libraries() {
            self.output.byte(opcode::LIBRARY);
            self.output.string(&library.source);
        }
        for (&db, size) in &moment.sizes {
            self.select(db);
            self.output.byte(opcode::SIZE_HINT);
            [size.keys, size.expiring].into_iter().for_each(|it| self.output.length(it as u64));
        }
    }

    /// Redis passes over those that it does not know, wherever they are.
    fn field(&mut self, name: &str, value: &str) {
        self.output.byte(opcode::FIELD);
        [name, value].into_iter().for_each(|text| self.output.string(text.as_bytes()));
    }

    fn select(&mut self, db: Db) {
        if self.selected.replace(db) != Some(db) {
            self.output.byte(opcode::DATABASE);
            self.output.length(db.into());
        }
    }

    /// Says whether all is well so far. If not, [`Dump::commit`] gives the cause.
    pub fn add(&mut self, db: Db, key: &[u8], entry: Entry<'_>) -> bool {
        self.select(db);
        if std::mem::replace(&mut self.flags, entry.label.flags) != self.flags {
            self.field("shale-flags", &self.flags.to_string());
        }
        if let Some(deadline) = entry.deadline {
            self.output.byte(opcode::DEADLINE);
            self.output.raw(&deadline.to_le_bytes());
        }
        self.output.byte(rdb::tag_for(entry));
        self.output.string(key);
        rdb::save(entry, &mut self.output).and(self.output.check_size()).is_ok()
    }

    pub fn commit(mut self, config: &Config) -> io::Result<()> {
        self.output.byte(opcode::END);
        self.output.close()?;
        self.draft.replace(&config.dir.join(&config.snapshots.dbfilename))
    }
}
