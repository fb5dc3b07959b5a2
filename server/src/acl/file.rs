//! The file of users: a line for each, as ACL LIST shows them.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use ahash::AHashSet;

use super::rules::is_one_word;
use super::{MAX_USERS, User};
use crate::locks::lock;
use crate::protocol;

const MAX_SIZE: usize = 64 << 20;
/// Faults in further lines are not reported.
const MAX_FAULTS: usize = 16;

/// Users as they are read, each of which may be declared once.
pub struct Roster {
    pub users: Vec<User>,
    names: AHashSet<Arc<[u8]>>,
    grants_channels: bool,
}

impl Roster {
    pub fn new(grants_channels: bool) -> Self {
        Self { users: Vec::new(), names: AHashSet::new(), grants_channels }
    }

    /// Takes what follows `user` in a configuration file, where words may be quoted.
    pub fn add_quoted(&mut self, line: &[u8]) -> Result<(), String> {
        let words = protocol::words(line).ok_or("Unbalanced quotes")?;
        self.add(&words.iter().map(Vec::as_slice).collect::<Vec<_>>())
    }

    /// Takes a name and its rules. The error holds no password.
    fn add(&mut self, words: &[&[u8]]) -> Result<(), String> {
        let (name, rules) = words.split_first().ok_or("The user has no name")?;
        let mut user = User::new(name, self.grants_channels);
        if !is_one_word(name) {
            return Err("The username contains invalid characters".into());
        } else if !self.names.insert(user.name.clone()) {
            return Err(format!("Duplicate user '{}' found", name.escape_ascii()));
        } else if self.names.len() > MAX_USERS {
            return Err(format!("There may be {MAX_USERS} users at most"));
        }
        user.apply_all(rules, self.grants_channels).map_err(|fault| fault.to_discreet_text())?;
        self.users.push(user);
        Ok(())
    }
}

pub fn read(path: &Path, grants_channels: bool) -> Result<Vec<User>, String> {
    let (mut text, name) = (Vec::new(), path.display().to_string());
    File::open(path)
        .and_then(|file| file.take(MAX_SIZE as u64 + 1).read_to_end(&mut text))
        .map_err(|cause| format!("Error loading ACLs, opening file '{name}': {cause}"))?;
    parse(&text, &name, grants_channels).map_err(|faults| {
        faults
            + "WARNING: ACL errors detected, no change to the previously active ACL rules was performed"
    })
}

fn parse(text: &[u8], file: &str, grants_channels: bool) -> Result<Vec<User>, String> {
    if text.len() > MAX_SIZE {
        return Err(format!("{file} is larger than 64 MiB. "));
    }
    let mut roster = Roster::new(grants_channels);
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let lines = (1..).zip(text.split(|&byte| byte == b'\n'));
    let faults = lines.filter_map(|(number, line): (usize, _)| {
        let words: Vec<_> =
            line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
        match words[..] {
            [] | [[b'#', ..], ..] => None,
            [b"user", _, ..] => {
                roster.add(&words[1..]).err().map(|cause| format!("{file}:{number}: {cause}. "))
            }
            _ => Some(format!(
                "{file}:{number} should start with user keyword followed by the username. "
            )),
        }
    });
    let faults: String = faults.take(MAX_FAULTS).collect();
    if faults.is_empty() { Ok(roster.users) } else { Err(faults) }
}

/// Replaces the file in one step. Of two that save at once, the one with the newer users is last.
pub fn save(path: &Path, users: impl FnOnce() -> Vec<Arc<User>>) -> io::Result<()> {
    static SAVING: Mutex<()> = Mutex::new(());
    let _turn = lock(&SAVING);
    let users = users();
    let mut text = users.iter().map(|user| user.describe()).collect::<Vec<_>>().join(&b'\n');
    text.push(b'\n');
    // The format has no quoting, so a few names and patterns cannot be written in it.
    let read_back = parse(&text, "the new file", false).map_err(io::Error::other)?;
    if !read_back.iter().map(User::describe).eq(users.iter().map(|user| user.describe())) {
        return Err(io::Error::other("a user's rules would not be read back as they are"));
    }
    // A symbolic link stays one.
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let mut temporary = path.clone().into_os_string();
    temporary.push(format!(".tmp-{}-{:x}", std::process::id(), fastrand::u64(..)));
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary)?;
    let mut replace = || {
        if let Ok(old) = fs::metadata(&path) {
            file.set_permissions(old.permissions())?;
        }
        file.write_all(&text)?;
        file.sync_all()?;
        fs::rename(&temporary, &path)
    };
    replace().inspect_err(|_| _ = fs::remove_file(&temporary))?;
    path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
