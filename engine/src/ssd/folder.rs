//! The tier's folder: locking it, and working out what an earlier run left in it.
//!
//! An *image* makes a segment file readable. It is written last at a stop, and removed before the
//! next run takes a write, so whatever an image describes is current.

mod reserve;

use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::FlockOperation;
use rustix::io::Errno;

use super::file::{SegmentFile, SsdBackend};
use super::header::{self, Domain, Header, Inspection};
use super::{Archive, Geometry};
use crate::Error;
use crate::expiry::Millis;
use crate::key::KeyHasher;

const SEGMENTS: &str = "ssd";
const IMAGE: &str = "image";
/// A file has this name until it is complete.
const UNFINISHED: &str = "unfinished";

/// What a shard finds when it starts.
pub(crate) enum Past {
    Nothing,
    /// The image of its own segment file.
    Image,
    /// Files of another shape, whose items must be copied.
    Archives(Vec<Archive>),
}

/// One shard's files.
pub struct Volume {
    pub file: Arc<SegmentFile>,
    pub(super) header: Header,
    pub(crate) path: PathBuf,
    pub(crate) past: Past,
}

impl Volume {
    pub fn geometry(&self) -> Geometry {
        self.header.geometry
    }

    pub(crate) fn image_path(&self) -> PathBuf {
        self.path.with_extension(IMAGE)
    }
}

/// A file that was there at the start.
struct Found {
    path: PathBuf,
    /// A new set of files has a new generation, so that it can be made beside the old one.
    generation: u64,
    header: Option<Header>,
}

impl Found {
    fn is(&self, extension: &str) -> bool {
        self.path.extension().is_some_and(|it| it == extension)
    }
}

/// What the last clean stop left.
#[derive(Clone, Copy)]
pub struct Images {
    /// By the file system.
    pub time: Millis,
    /// Whether each shard has one.
    pub are_complete: bool,
}

/// It is locked until it is dropped.
pub struct Folder {
    dir: PathBuf,
    handle: File,
    /// The images first, then segment files that are no longer used.
    outdated: Vec<PathBuf>,
    /// Whether the segment files are new.
    is_new: bool,
    pub hasher: KeyHasher,
    pub volumes: Vec<Volume>,
    /// How many files were found damaged.
    pub errors: u64,
}

pub(crate) fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    |cause| Error::Ssd { path: path.into(), cause }
}

/// Makes a file that appears whole or not at all, and only its owner can read.
fn create(path: &Path, fill: impl FnOnce(&File) -> io::Result<()>) -> Result<(), Error> {
    let unfinished = path.with_extension(UNFINISHED);
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&unfinished);
    let file = file.map_err(failed(&unfinished))?;
    let result =
        fill(&file).and_then(|()| file.sync_all()).and_then(|()| fs::rename(&unfinished, path));
    result.inspect_err(|_| drop(fs::remove_file(&unfinished))).map_err(failed(path))
}

impl Folder {
    /// Looks without changing anything. What is wrong with the folder is for [`Folder::open`] to say.
    pub fn images_in(dir: &Path) -> Option<Images> {
        let found = survey(dir).ok()?;
        let images = found.iter().filter(|file| file.is(IMAGE));
        let (newest, shards) = images
            .clone()
            .filter_map(|file| Some((file, file.header?.shards)))
            .max_by_key(|(file, _)| file.generation)?;
        let intact = images.filter(|it| it.generation == newest.generation && it.header.is_some());
        let metadata = newest.path.metadata().ok()?;
        let time = metadata.mtime().max(0) as u64 * 1000 + metadata.mtime_nsec() as u64 / 1_000_000;
        Some(Images { time, are_complete: intact.count() == shards })
    }

    /// There is a shard for each of the `domains`. Unless `is_warm` they start empty, and what was
    /// saved stays intact until [`Folder::begin_run`].
    pub fn open(
        dir: &Path,
        backend: SsdBackend,
        (domains, planned): (&[Domain], Geometry),
        is_warm: bool,
    ) -> Result<Self, Error> {
        let mut folder = Self::lock(dir)?;
        let (generation, files, images) = folder.tidy_up(survey(dir)?)?;
        let has_image = |file: &Found| images.iter().any(|image| image.header == file.header);
        let suits = |it: Header| {
            it.shards == domains.len()
                && it.domain == domains[it.shard]
                && it.geometry.serves_for(planned)
        };
        let headers = || files.iter().filter_map(|file| Some((file, file.header?)));
        folder.outdated.extend(images.iter().map(|image| image.path.clone()));
        let is_reusable = is_warm || images.is_empty();
        if is_reusable && files.len() == domains.len() && headers().all(|(_, it)| suits(it)) {
            for (file, header) in headers() {
                let past = if has_image(file) { Past::Image } else { Past::Nothing };
                folder.mend_length(&file.path, header.geometry)?;
                folder.add_volume(file.path.clone(), header, backend, past)?;
            }
        } else {
            let (old, useless): (Vec<_>, Vec<_>) = headers().partition(|(file, _)| has_image(file));
            useless.iter().try_for_each(|(file, _)| {
                fs::remove_file(&file.path).map_err(failed(&file.path))
            })?;
            let archive = |&(file, header): &(&Found, _)| {
                Archive::new(&file.path, file.path.with_extension(IMAGE), header)
            };
            let archives: Vec<_> = old.iter().filter(|_| is_warm).map(archive).collect();
            folder.start_anew(generation + 1, domains, planned, backend, &archives)?;
            folder.outdated.extend(old.iter().map(|(file, _)| file.path.clone()));
        }
        match files.iter().filter(|file| is_warm && !has_image(file)).count() {
            0 => {}
            lost => tracing::warn!(
                "{lost} of {} SSD files were not closed in order, and start empty",
                files.len()
            ),
        }
        Ok(folder)
    }

    fn lock(dir: &Path) -> Result<Self, Error> {
        let handle = File::open(dir).map_err(failed(dir))?;
        match rustix::fs::flock(&handle, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => Err(io::Error::other("another shale is using it")),
            result => result.map_err(Into::into),
        }
        .map_err(failed(dir))?;
        Ok(Self {
            dir: dir.to_owned(),
            handle,
            outdated: Vec::new(),
            is_new: false,
            hasher: KeyHasher::default(),
            volumes: Vec::new(),
            errors: 0,
        })
    }

    /// Removes all but one generation's intact files. Returns it, its segment files and its images.
    fn tidy_up(&mut self, found: Vec<Found>) -> Result<(u64, Vec<Found>, Vec<Found>), Error> {
        let intact = found.iter().filter(|file| file.header.is_some());
        let chosen = intact.max_by_key(|file| (file.is(IMAGE), file.generation));
        let (generation, seed) =
            chosen.map_or((0, None), |it| (it.generation, it.header.map(|it| it.seed)));
        let (kept, others): (Vec<_>, Vec<_>) = found.into_iter().partition(|file| {
            file.generation == generation && file.header.is_some_and(|it| Some(it.seed) == seed)
        });
        for file in others {
            if file.header.is_none() && !file.is(UNFINISHED) {
                self.errors += 1;
                tracing::warn!("{:?} is damaged, and its keys are dropped", file.path);
            }
            fs::remove_file(&file.path).map_err(failed(&file.path))?;
        }
        let (images, files) = kept.into_iter().partition(|file| file.is(IMAGE));
        Ok((generation, files, images))
    }

    fn mend_length(&mut self, path: &Path, geometry: Geometry) -> Result<(), Error> {
        let file = OpenOptions::new().write(true).open(path).map_err(failed(path))?;
        if file.metadata().map_err(failed(path))?.len() < SegmentFile::START + geometry.bytes() {
            self.errors += 1;
            tracing::warn!("{path:?} was cut short, and the keys at its end are lost");
            SegmentFile::allocate(&file, geometry).map_err(failed(path))?;
        }
        Ok(())
    }

    /// Makes a new set of segment files, or none.
    fn start_anew(
        &mut self,
        generation: u64,
        domains: &[Domain],
        geometry: Geometry,
        backend: SsdBackend,
        archives: &[Archive],
    ) -> Result<(), Error> {
        let [high, low] = [0, 1].map(|half| u128::from(RandomState::new().hash_one(half)));
        let (dir, shards) = (self.dir.clone(), domains.len());
        self.is_new = true;
        self.remove_reserves();
        let path = |shard| dir.join(format!("shale-{generation}-{shard}.{SEGMENTS}"));
        let result = (0..shards).try_for_each(|shard| {
            let (seed, domain) = (high << 64 | low, domains[shard]);
            let header = Header { shard, shards, geometry, seed, domain };
            create(&path(shard), |mut file| {
                file.write_all(&header.encode(header::SEGMENTS))?;
                SegmentFile::allocate(file, geometry)
            })?;
            let sources: Vec<_> =
                archives.iter().filter(|it| it.overlaps(header)).cloned().collect();
            let past = if sources.is_empty() { Past::Nothing } else { Past::Archives(sources) };
            self.add_volume(path(shard), header, backend, past)
        });
        result.inspect_err(|_| (0..shards).for_each(|shard| drop(fs::remove_file(path(shard)))))
    }

    fn add_volume(
        &mut self,
        path: PathBuf,
        header: Header,
        backend: SsdBackend,
        past: Past,
    ) -> Result<(), Error> {
        let file = Arc::new(SegmentFile::open(&path, backend).map_err(failed(&path))?);
        self.hasher = KeyHasher::portable(header.seed);
        self.volumes.push(Volume { file, header, path, past });
        Ok(())
    }

    /// Whether saved items are copied to files of another shape.
    pub fn is_copying(&self) -> bool {
        self.volumes.iter().any(|volume| matches!(volume.past, Past::Archives(_)))
    }

    /// Removes the files that were made for a run that does not begin.
    pub fn abandon(&self) {
        // The next start would remove them too.
        self.volumes.iter().filter(|_| self.is_new).for_each(|it| drop(fs::remove_file(&it.path)));
    }

    /// Call it once all shards are restored, and before the first write.
    pub fn begin_run(&self) -> Result<(), Error> {
        self.outdated.iter().try_for_each(|path| fs::remove_file(path).map_err(failed(path)))?;
        self.sync()
    }

    /// Makes the files that have come and gone do so for good.
    pub fn sync(&self) -> Result<(), Error> {
        self.handle.sync_all().map_err(failed(&self.dir))
    }
}

/// Lists the tier's files, unless one of them must be left alone.
fn survey(dir: &Path) -> Result<Vec<Found>, Error> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir).map_err(failed(dir))? {
        let path = entry.map_err(failed(dir))?.path();
        let Some((generation, extension)) = parse_name(&path) else { continue };
        let magic = if extension == IMAGE { header::IMAGE } else { header::SEGMENTS };
        let inspection = File::open(&path).and_then(|file| Header::inspect(&file, magic));
        let header = match inspection.map_err(failed(&path))? {
            _ if extension == UNFINISHED => None,
            Inspection::Intact(header) => Some(header),
            Inspection::Damaged => None,
            Inspection::Foreign(cause) => return Err(failed(&path)(io::Error::other(cause))),
        };
        found.push(Found { path, generation, header });
    }
    found.sort_by_key(|file| file.header.map(|header| header.shard));
    Ok(found)
}

/// The generation and the extension in `shale-{generation}-{shard}.{extension}`.
fn parse_name(path: &Path) -> Option<(u64, &'static str)> {
    let (stem, extension) = path.file_name()?.to_str()?.strip_prefix("shale-")?.split_once('.')?;
    let (generation, shard) = stem.split_once('-')?;
    let extension = [SEGMENTS, IMAGE, UNFINISHED].into_iter().find(|&it| it == extension)?;
    shard.parse::<u16>().ok().and(Some((generation.parse::<u32>().ok()?.into(), extension)))
}
