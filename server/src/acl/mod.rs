//! Users, their passwords and what they may do.
//!
//! ```text
//! Acl ─▶ Account (a name) ─▶ User (its rules now) ─▶ Selectors ─▶ commands, keys, channels
//! ```
//!
//! A [`User`] never changes: its account gets a new one, and the epoch rises. A session keeps the
//! user that it last saw, and looks again when the epoch has moved.

mod account;
mod command_set;
mod demand;
mod file;
mod log;
mod memcached;
mod password;
mod rules;
mod selector;
mod session;
mod settings;
mod user;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};

use account::Account;
pub use account::{Identity, Revoked};
pub use demand::Denial;
use demand::Reason;
pub use log::{Context, Entry, Log};
use password::Secret;
pub use password::random_hex;
pub use selector::Selector;
pub use session::Access;
pub use settings::{Flags, SETTINGS};
pub use user::User;

use crate::commands::{Error, Result};
use crate::config::{Config, Tunable};
use crate::locks::{lock, read, write};
use crate::server::Server;

pub const DEFAULT: &[u8] = b"default";
const MAX_USERS: usize = 100_000;

/// All users.
pub struct Acl {
    /// Every change is made under its write lock.
    accounts: RwLock<BTreeMap<Arc<[u8]>, Arc<Account>>>,
    default: Arc<Account>,
    epoch: AtomicU64,
    /// Whether the default user is on and has no password, so that nobody needs to authenticate.
    is_open: AtomicBool,
    /// As it was given, for CONFIG GET.
    requirepass: Mutex<Secret>,
    /// Whether new users and selectors start with all channels.
    grants_channels: AtomicBool,
    file: Option<PathBuf>,
    pub log: Log,
}

impl Acl {
    pub fn new(config: &Config) -> std::result::Result<Self, String> {
        let flags = &config.security;
        let default = Account::new(User::default_with(flags.requirepass.bytes()));
        let acl = Self {
            accounts: RwLock::new([(DEFAULT.into(), default.clone())].into()),
            default,
            epoch: AtomicU64::new(0),
            is_open: AtomicBool::new(false),
            requirepass: Mutex::new(flags.requirepass.clone()),
            grants_channels: flags.grants_channels().into(),
            file: flags.file(&config.dir),
            log: Log::default(),
        };
        let users = flags.users(acl.file.as_deref())?;
        if !flags.requirepass.bytes().is_empty() && users.iter().any(|it| *it.name == *DEFAULT) {
            tracing::warn!("requirepass is ignored, since the default user has rules of its own");
        }
        acl.replace_all(users);
        Ok(acl)
    }

    /// Whether someone on the admin port may see what INFO shows, with a name and password or none.
    pub fn may_observe(&self, server: &Server, credentials: Option<(&[u8], &[u8])>) -> bool {
        let user = match credentials {
            None => Some(self.default.user()).filter(|user| user.is_open()),
            Some((name, password)) => {
                let user = self.user(name);
                let is_valid = User::admits(user.as_deref(), password);
                if !is_valid {
                    self.log.note_wrong_password(server, None, Context::Request, (b"HTTP", name));
                }
                user.filter(|_| is_valid)
            }
        };
        user.zip(command_set::find(b"info")).is_some_and(|(user, info)| user.may_run(info))
    }

    /// Whether protected mode turns away clients from other machines.
    pub fn is_protected(&self, server: &Server) -> bool {
        server.tunables.get(Tunable::ProtectedMode) != 0 && self.default_takes_any_password()
    }

    pub fn default_takes_any_password(&self) -> bool {
        self.default.user().takes_any_password()
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        read(&self.accounts).contains_key(name)
    }

    pub fn user(&self, name: &[u8]) -> Option<Arc<User>> {
        read(&self.accounts).get(name).map(|account| account.user())
    }

    /// In the order of their names.
    pub fn users(&self) -> Vec<Arc<User>> {
        read(&self.accounts).values().map(|account| account.user()).collect()
    }

    /// Its fields in the Stats section of INFO.
    pub fn info(&self) -> Vec<(&'static str, String)> {
        self.log.totals().map(|(name, count)| (name, count.to_string())).into()
    }

    pub fn reset_stats(&self) {
        self.log.reset_totals();
    }

    /// Creates or changes a user, by all of the rules or none.
    pub fn set_user(&self, name: &[u8], rules: &[&[u8]]) -> Result<Revoked> {
        if !rules::is_one_word(name) {
            return Err(Error::Fixed("ERR Usernames can't contain spaces or null characters"));
        }
        let grants_channels = self.grants_channels.load(SeqCst);
        let (mut accounts, mut revoked) = (write(&self.accounts), Revoked::default());
        let mut user = match accounts.get(name) {
            Some(account) => User::clone(&account.user()),
            None if accounts.len() < MAX_USERS => User::new(name, grants_channels),
            None => return Err(Error::Fixed("ERR there may be 100000 users at most")),
        };
        user.apply_all(rules, grants_channels).map_err(|fault| fault.to_error())?;
        match accounts.get(name) {
            Some(account) => account.change(user, &mut revoked),
            None => _ = accounts.insert(user.name.clone(), Account::new(user)),
        }
        self.publish();
        Ok(revoked)
    }

    /// Also counts the users that there were.
    pub fn delete_users(&self, names: &[&[u8]]) -> Result<(usize, Revoked)> {
        if names.contains(&DEFAULT) {
            return Err(Error::Fixed("ERR The 'default' user cannot be removed"));
        }
        let (mut accounts, mut revoked) = (write(&self.accounts), Revoked::default());
        let before = accounts.len();
        names.iter().filter_map(|it| accounts.remove(*it)).for_each(|it| it.close(&mut revoked));
        self.publish();
        Ok((before - accounts.len(), revoked))
    }

    /// Replaces all users with those of the file, unless it has a fault.
    pub fn load(&self) -> Result<Revoked> {
        let users = file::read(self.path()?, self.grants_channels.load(SeqCst));
        Ok(self.replace_all(users.map_err(|it| Error::quoting("ERR ", it.as_bytes(), ""))?))
    }

    pub fn save(&self) -> Result {
        let path = self.path()?;
        file::save(path, || self.users()).map_err(|cause| {
            tracing::warn!("could not save the users to {}: {cause}", path.display());
            Error::Fixed(
                "ERR There was an error trying to save the ACLs. Please check the server logs for \
                more information",
            )
        })
    }

    fn path(&self) -> Result<&PathBuf> {
        self.file.as_ref().ok_or(Error::Fixed(
            "ERR This Redis instance is not configured to use an ACL file. You may want to specify \
            users via the ACL SETUSER command and then issue a CONFIG REWRITE (assuming you have a \
            Redis configuration file set) in order to store users in the Redis configuration.",
        ))
    }

    /// Only the accounts of the default user, and of users that stay as they are, go on.
    fn replace_all(&self, users: Vec<User>) -> Revoked {
        let (mut accounts, mut revoked) = (write(&self.accounts), Revoked::default());
        let mut old = std::mem::take(&mut *accounts);
        let mut default = User::default_with(lock(&self.requirepass).bytes());
        accounts.extend(old.remove_entry(DEFAULT));
        for user in users {
            if *user.name == *DEFAULT {
                default = user;
                continue;
            }
            let name = user.name.clone();
            let is_same = old.get(&name).is_some_and(|it| it.user().describe() == user.describe());
            let kept = is_same.then(|| old.remove(&name)).flatten();
            accounts.insert(name, kept.unwrap_or_else(|| Account::new(user)));
        }
        self.default.change(default, &mut revoked);
        old.values().for_each(|account| account.close(&mut revoked));
        self.publish();
        revoked
    }

    fn set_requirepass(&self, password: Secret) {
        let _accounts = write(&self.accounts);
        let mut user = User::clone(&self.default.user());
        user.require(password.bytes());
        self.default.change(user, &mut Revoked::default());
        *lock(&self.requirepass) = password;
        self.publish();
    }

    /// Ends a change, while `accounts` is still locked.
    fn publish(&self) {
        self.is_open.store(self.default.user().is_open(), SeqCst);
        self.epoch.fetch_add(1, SeqCst);
    }
}
