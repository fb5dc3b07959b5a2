//! What a start brings back: the dump file or the SSD tier's images, whichever is newer.
//!
//! ```text
//! dump.rdb ─▶ feed: one thread splits and sums it ─ batches ─▶ import: a thread for each shard
//! ```
//!
//! Nothing on disk is changed until all of it has loaded. `admin/storage.rs` runs the threads.

mod feed;
mod import;
mod last_stop;
mod libraries;

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;
use std::{fs, io};

pub use feed::{Batch, feed};
pub use import::Import;
use last_stop::{Age, DumpMark, LastStop};
use shale_engine::internal::{Db, Folder, Millis, wall_clock};
use tracing::{info, warn};

use crate::admin::StartError;
use crate::config::{Config, DEFAULT_DATABASES};
use crate::locks::lock;
use crate::rdb::{DumpFile, Fault};
use crate::server::Server;

pub struct Loading {
    path: PathBuf,
    /// If it is to be read, until that begins.
    dump: Mutex<Option<DumpFile>>,
    /// Its size, and the memory that its writer was using.
    sizes: Option<(u64, u64)>,
    /// Whether it has the same keys as the images, which are loaded in their place.
    /// Then only its functions are read.
    has_twin: bool,
    /// For images that came without a note of their stop.
    unnoted_stop: Option<LastStop>,
    started: (Instant, Millis),
    bytes: AtomicU64,
    pub keys: AtomicUsize,
}

impl Loading {
    /// Chooses what to load.
    pub fn new(config: &Config) -> Result<Self, StartError> {
        let path = dump_path(config);
        let found = open(&path, config.maxmemory).map_err(|fault| failure(&path, fault))?;
        let (noted, images) = (LastStop::read(&config.dir), Folder::images_in(&config.dir));
        let unnoted_stop = images.filter(|_| noted.is_none()).map(|it| LastStop::at(it.time));
        let stop = noted.as_ref().or(unnoted_stop.as_ref());
        let are_images_usable = config.ssd_size > 0 && images.is_some_and(|it| it.are_complete);
        let is_chosen = |mark: &DumpMark| match stop.map_or(Age::Newer, |it| it.age_of(mark)) {
            Age::Newer if config.ssd_size > 0 && images.is_some() => {
                info!("{path:?} is newer than the SSD tier's keys, and replaces them");
                true
            }
            Age::Newer => true,
            Age::Same => !are_images_usable,
            Age::Older => {
                warn!(
                    "{path:?} is not loaded, since it is older than the SSD tier's last clean \
                    stop. To load it, remove the files shale-* beside it"
                );
                false
            }
        };
        let is_same = |(_, mark): &(_, _)| stop.is_some_and(|it| it.age_of(mark) == Age::Same);
        let has_twin = are_images_usable && found.as_ref().is_some_and(is_same);
        let dump = found.filter(|(_, mark)| has_twin || is_chosen(mark)).map(|(dump, _)| dump);
        Ok(Self {
            path,
            sizes: dump.as_ref().filter(|_| !has_twin).map(|dump| (dump.len(), dump.about.memory)),
            dump: Mutex::new(dump),
            has_twin,
            unnoted_stop,
            started: (Instant::now(), wall_clock()),
            bytes: AtomicU64::new(0),
            keys: AtomicUsize::new(0),
        })
    }

    /// The dump file, if that is what is loaded.
    pub fn source(&self) -> Option<&Path> {
        self.sizes.map(|_| &*self.path)
    }

    /// Follows damage to the tier. The next snapshot would replace a dump that has the lost keys.
    pub fn accept_losses(&self) -> Result<(), StartError> {
        if !self.has_twin {
            return Ok(());
        }
        let cause = format!(
            "it is damaged. {:?} has the same keys: to load it, remove the files shale-* beside it",
            self.path
        );
        Err(StartError::cannot("load the SSD tier")(io::Error::other(cause)))
    }

    /// Goes before the images are removed, so that an older dump cannot come back after a crash.
    pub fn keep_time_of_images(&self, config: &Config) -> io::Result<()> {
        let noted = self.unnoted_stop.as_ref().map_or(Ok(()), |stop| stop.write(&config.dir));
        // Without a dump, a full disk is no reason not to start.
        if self.path.exists() { noted } else { Ok(()) }
    }

    /// Its fields in the Persistence section of INFO, while it goes on.
    pub fn info(&self) -> Vec<(&'static str, String)> {
        let mut fields = vec![("loading_start_time", (self.started.1 / 1000).to_string())];
        if let Some((total, memory)) = self.sizes {
            let bytes = self.bytes.load(Relaxed);
            let part = bytes as f64 / total as f64;
            let seconds = self.started.0.elapsed().as_secs_f64();
            let eta = if bytes == 0 { 1.0 } else { seconds / part - seconds };
            fields.extend([
                ("loading_total_bytes", total.to_string()),
                ("loading_rdb_used_mem", memory.to_string()),
                ("loading_loaded_bytes", bytes.to_string()),
                ("loading_loaded_perc", format!("{:.2}", 100.0 * part)),
                ("loading_eta_seconds", format!("{eta:.0}")),
            ]);
        }
        fields
    }

    fn take_dump(&self) -> Option<DumpFile> {
        lock(&self.dump).take()
    }

    fn failure(&self, cause: impl ToString) -> StartError {
        failure(&self.path, cause)
    }
}

/// Keeps room for the note of the next stop, in case the disk is full by then.
pub fn reserve_note_of_stop(config: &Config) {
    LastStop::reserve(&config.dir);
}

/// Has `save` write the images, and notes when. The last request ended at `quiet_since`.
pub fn with_note_of_stop<T>(config: &Config, quiet_since: Millis, save: impl FnOnce() -> T) -> T {
    let (dir, earlier) = (&config.dir, LastStop::read(&config.dir));
    let dump = open(&dump_path(config), config.maxmemory).ok().flatten();
    // First, so that no crash leaves new images with an old note.
    let noted = LastStop::beside(dump.map(|(_, mark)| mark), quiet_since).write(dir);
    let outcome = save();
    match (noted, Folder::images_in(dir), earlier) {
        (Err(error), Some(_), _) => {
            warn!("cannot note the time of this stop, so the images' file times count: {error}");
            LastStop::remove(dir);
        }
        // Without images it was no better than a crash. Should this fail, no dump so far is loaded.
        (Ok(()), None, Some(earlier)) => _ = earlier.write(dir),
        (Ok(()), None, None) => LastStop::remove(dir),
        (Ok(()), Some(_), _) | (Err(_), None, _) => {}
    }
    outcome
}

/// Lets clients reach the saved keys in `db`, or says why those stop the start.
pub fn admit_database(server: &Server, db: Db) -> Result<(), String> {
    let (count, needed) = (server.databases(), usize::from(db) + 1);
    let cause = if server.cluster.is_some() && db > 0 {
        "cluster mode has only database 0".into()
    } else if needed <= count {
        return Ok(());
    } else if needed <= DEFAULT_DATABASES {
        // Older releases served that many under any lower setting, and their files must open.
        warn!(
            "--databases is {count}, but there are saved keys in database {db}: \
            serving {DEFAULT_DATABASES} databases"
        );
        server.databases.store(DEFAULT_DATABASES, Relaxed);
        return Ok(());
    } else {
        format!("--databases is {}", server.config.databases)
    };
    Err(format!("it has keys in database {db}, and {cause}"))
}

fn dump_path(config: &Config) -> PathBuf {
    config.dir.join(&config.snapshots.dbfilename)
}

fn open(path: &Path, limit: usize) -> Result<Option<(DumpFile, DumpMark)>, Fault> {
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        // Opening a pipe would wait for ever.
        Ok(it) if !it.is_file() => return Err(io::Error::other("it is not a file").into()),
        _ => {}
    }
    let file = fs::File::open(path)?;
    let dump = DumpFile::open(file.try_clone()?, limit)?;
    let mark = DumpMark::of(&file, dump.about)?;
    Ok(Some((dump, mark)))
}

fn failure(path: &Path, cause: impl ToString) -> StartError {
    StartError::cannot(format!("load {path:?}"))(io::Error::other(cause.to_string()))
}
