//! A note of when the SSD tier was last saved, by which a dump is found older or newer.
//!
//! It outlives the images. Otherwise a dump that had lost to them would win after a crash.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use shale_engine::internal::{Millis, wall_clock};

use crate::rdb::About;

const NAME: &str = "shale-last.stop";
const UNFINISHED: &str = "shale-last.new";
/// The start of its one line, with the version of the format.
const HEADER: &str = "SHALESTOP 1 ";

/// Of a dump's data, beside the tier's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Age {
    Older,
    Same,
    Newer,
}

/// What tells a dump from others, wherever it is copied to.
pub struct DumpMark {
    time: Millis,
    is_ours: bool,
    fingerprint: String,
}

impl DumpMark {
    pub fn of(file: &File, about: About) -> io::Result<Self> {
        let (metadata, mut checksum) = (file.metadata()?, [0; 8]);
        file.read_exact_at(&mut checksum, metadata.len().saturating_sub(8))?;
        let second = about.second.unwrap_or(0);
        // A copy has a new file time, so that counts only within the second that the dump states.
        let is_original = metadata.mtime() as u64 == second;
        let fraction = if is_original { metadata.mtime_nsec() as u64 / 1_000_000 } else { 0 };
        let stated = about.time.unwrap_or(second.saturating_mul(1000));
        Ok(Self {
            time: about.time.unwrap_or(stated.saturating_add(fraction)),
            is_ours: about.time.is_some(),
            fingerprint: format!("{stated}-{}-{:x}", metadata.len(), u64::from_le_bytes(checksum)),
        })
    }
}

pub struct LastStop {
    time: Millis,
    /// The dump that was there then, which cannot be newer whatever its writer's clock said.
    dump: Option<(Age, String)>,
}

impl LastStop {
    pub fn at(time: Millis) -> Self {
        Self { time, dump: None }
    }

    /// A stop that is under way, and has had no writes from `quiet_since` on.
    pub fn beside(dump: Option<DumpMark>, quiet_since: Millis) -> Self {
        let time = wall_clock();
        let aged = |dump: DumpMark| {
            let is_same = dump.is_ours && (quiet_since..=time).contains(&dump.time);
            (if is_same { Age::Same } else { Age::Older }, dump.fingerprint)
        };
        Self { time, dump: dump.map(aged) }
    }

    pub fn age_of(&self, dump: &DumpMark) -> Age {
        match &self.dump {
            Some((age, fingerprint)) if *fingerprint == dump.fingerprint => *age,
            _ if dump.time > self.time => Age::Newer,
            _ => Age::Older,
        }
    }

    pub fn read(dir: &Path) -> Option<Self> {
        let path = dir.join(NAME);
        let text = match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
            text => text.unwrap_or_default(),
        };
        let stop = Self::parse(&text);
        if stop.is_none() {
            tracing::warn!("{path:?} cannot be read, so the images' file times count");
        }
        stop
    }

    fn parse(text: &str) -> Option<Self> {
        let words: Vec<_> = text.strip_prefix(HEADER)?.strip_suffix('\n')?.split(' ').collect();
        let dump = match words[1..] {
            [] => None,
            ["same", fingerprint] => Some((Age::Same, fingerprint.into())),
            ["older", fingerprint] => Some((Age::Older, fingerprint.into())),
            _ => return None,
        };
        Some(Self { time: words[0].parse().ok()?, dump })
    }

    pub fn write(&self, dir: &Path) -> io::Result<()> {
        let dump = match &self.dump {
            None => String::new(),
            Some((Age::Same, fingerprint)) => format!(" same {fingerprint}"),
            Some((_, fingerprint)) => format!(" older {fingerprint}"),
        };
        let line = format!("{HEADER}{}{dump}\n", self.time);
        // Emptying it first would give up its room.
        let mut file =
            File::options().write(true).create(true).truncate(false).open(dir.join(UNFINISHED))?;
        file.write_all(line.as_bytes())?;
        file.set_len(line.len() as u64)?;
        file.sync_all()?;
        fs::rename(dir.join(UNFINISHED), dir.join(NAME))?;
        File::open(dir)?.sync_all()
    }

    /// Takes a block of the disk for the next [`LastStop::write`], if there is one.
    pub fn reserve(dir: &Path) {
        let _ = fs::write(dir.join(UNFINISHED), "\n");
    }

    /// As far as that is possible.
    pub fn remove(dir: &Path) {
        [NAME, UNFINISHED].iter().for_each(|name| drop(fs::remove_file(dir.join(name))));
    }
}
