//! Reads configuration files and those that they include.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::directive::Directive;
use super::encoding;
use crate::commands::glob;
use crate::protocol;

/// For all files together.
const MAX_BYTES: usize = 4 << 20;
const MAX_FILES: usize = 1024;
const MAX_NESTING: usize = 16;

#[derive(Default)]
pub struct Reader {
    /// In the order in which they take effect, with no `include` left.
    pub directives: Vec<Directive>,
    /// The files that are being read, outermost first.
    open: Vec<PathBuf>,
    /// The last `dir`, from which Redis looks for the files that are included after it.
    dir: PathBuf,
    bytes: usize,
    files: usize,
}

impl Reader {
    pub fn read_file(&mut self, path: &Path) -> Result<(), String> {
        self.read_matches(path, &|cause| cause)
    }

    pub fn read_stdin(&mut self) -> Result<(), String> {
        let text = self.load(io::stdin());
        self.parse(&text.map_err(|cause| format!("cannot read standard input: {cause}"))?, "stdin")
    }

    pub fn add(&mut self, directive: Directive) -> Result<(), String> {
        let path = || PathBuf::from(OsString::from_vec(directive.value()));
        match directive.name.as_str() {
            "include" if directive.words.len() != 1 => return Err(directive.wrong_count()),
            "include" => return self.read_matches(&path(), &|cause| directive.fault(cause)),
            "dir" => self.dir = path(),
            _ => {}
        }
        self.directives.push(directive);
        Ok(())
    }

    /// `blame` says who asked for a file that cannot be read.
    fn read_matches(
        &mut self,
        pattern: &Path,
        blame: &dyn Fn(String) -> String,
    ) -> Result<(), String> {
        let cannot = |path: &Path, cause| blame(format!("cannot read {path:?}: {cause}"));
        let paths = matches(&self.dir, pattern).map_err(|cause| cannot(pattern, cause))?;
        if paths.is_empty() && self.files == 0 {
            return Err(cannot(pattern, io::Error::other("no file matches")));
        }
        for path in paths {
            let text = self.enter(&path).map_err(|cause| cannot(&path, cause))?;
            self.parse(&text, &path.to_string_lossy())?;
            self.open.pop();
        }
        Ok(())
    }

    fn enter(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        // A pipe has no canonical name.
        let identity = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        if self.open.contains(&identity) {
            return Err(io::Error::other("it includes itself"));
        }
        if self.open.len() == MAX_NESTING {
            return Err(io::Error::other(format!("files nest more than {MAX_NESTING} deep")));
        }
        self.open.push(identity);
        self.load(File::open(path)?)
    }

    fn load(&mut self, source: impl Read) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.bytes += source.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        self.files += 1;
        if self.bytes > MAX_BYTES {
            return Err(io::Error::other(format!("the limit is {} MiB in all", MAX_BYTES >> 20)));
        }
        if self.files > MAX_FILES {
            return Err(too_many_files());
        }
        encoding::decode(bytes).map_err(io::Error::other)
    }

    fn parse(&mut self, text: &[u8], file: &str) -> Result<(), String> {
        for (number, line) in (1..).zip(encoding::lines(text)) {
            if line.starts_with(b"#") {
                continue;
            }
            let place = format!("{file}:{number}");
            let words = protocol::words(line);
            let mut words = words.ok_or_else(|| format!("{place}: unbalanced quotes"))?.into_iter();
            if let Some(name) = words.next() {
                self.add(Directive::new(&name, words.collect(), Some(place)))?;
            }
        }
        Ok(())
    }
}

fn too_many_files() -> io::Error {
    io::Error::other(format!("the limit is {MAX_FILES} files in all"))
}

/// What a shell would make of a pattern in `dir`, sorted. A plain path need not exist.
fn matches(dir: &Path, pattern: &Path) -> io::Result<Vec<PathBuf>> {
    let (mut paths, mut is_plain) = (vec![dir.to_owned()], true);
    for part in pattern {
        if !part.as_bytes().iter().any(|byte| b"*?[".contains(byte)) {
            paths.iter_mut().for_each(|path| path.push(part));
            continue;
        }
        let part = part.to_string_lossy().replace("[!", "[^");
        let folders = std::mem::take(&mut paths);
        for folder in folders {
            paths.extend(entries(&folder, part.as_bytes())?.iter().map(|name| folder.join(name)));
            if paths.len() > MAX_FILES {
                return Err(too_many_files());
            }
        }
        is_plain = false;
    }
    paths.retain(|path| is_plain || path.try_exists().unwrap_or_else(|it| !is_absent(&it)));
    Ok(paths)
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// A folder that may not be listed is an error, since it may hold the password.
fn entries(folder: &Path, pattern: &[u8]) -> io::Result<Vec<OsString>> {
    let listing = match fs::read_dir(Path::new(".").join(folder)) {
        Err(error) if is_absent(&error) => return Ok(Vec::new()),
        listing => listing?,
    };
    let mut names = Vec::new();
    for entry in listing {
        let name = entry?.file_name();
        let is_hidden = name.as_bytes().starts_with(b".") && !pattern.starts_with(b".");
        if !is_hidden && glob::matches(pattern, name.as_bytes()) {
            names.push(name);
        }
    }
    names.sort();
    Ok(names)
}
