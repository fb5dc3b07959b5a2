//! The flags and settings about passwords and users.

use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgAction, ValueEnum};

use super::file::{self, Roster};
use super::{Secret, User};
use crate::config::Custom;
use crate::locks::lock;

/// Passwords and users.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The default user's password. An empty one is none
    #[arg(long, value_name = "PASSWORD", default_value = "", hide_default_value = true)]
    #[arg(allow_hyphen_values = true, value_parser = secret())]
    pub(super) requirepass: Secret,

    /// A user's name and its rules as in ACL SETUSER, separated by spaces. It may be repeated
    #[arg(long, value_name = "RULES", action = ArgAction::Append, value_parser = secret().try_map(check_user))]
    user: Vec<Secret>,

    /// The file that has the users, in place of --user. A relative path starts at --dir
    #[arg(long, value_name = "FILE", value_parser = OsStringValueParser::new().map(PathBuf::from))]
    aclfile: Option<PathBuf>,

    /// The channels that a new user starts with
    #[arg(long, value_name = "CHANNELS", default_value = "resetchannels", ignore_case = true)]
    acl_pubsub_default: Channels,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Channels {
    Allchannels,
    Resetchannels,
}

fn secret() -> impl TypedValueParser<Value = Secret> {
    OsStringValueParser::new().try_map(Secret::from_flag)
}

/// A fault that is found while the flags are parsed is reported with its file and line.
fn check_user(line: Secret) -> Result<Secret, String> {
    Roster::new(false).add_quoted(line.bytes()).map(|()| line)
}

impl Flags {
    pub(super) fn grants_channels(&self) -> bool {
        self.acl_pubsub_default == Channels::Allchannels
    }

    pub(super) fn file(&self, dir: &Path) -> Option<PathBuf> {
        let path = dir.join(self.aclfile.as_ref().filter(|it| !it.as_os_str().is_empty())?);
        Some(std::path::absolute(&path).unwrap_or(path))
    }

    /// The users to start with.
    pub(super) fn users(&self, file: Option<&Path>) -> Result<Vec<User>, String> {
        match file {
            Some(path) if self.user.is_empty() => return file::read(path, self.grants_channels()),
            Some(_) => return Err("users may come from --user or --aclfile, but not both".into()),
            None => {}
        }
        let mut roster = Roster::new(self.grants_channels());
        for (index, line) in self.user.iter().enumerate() {
            let blame = |cause| format!("--user number {}: {cause}", index + 1);
            roster.add_quoted(line.bytes()).map_err(blame)?;
        }
        Ok(roster.users)
    }
}

pub static SETTINGS: &[Custom] = &[
    Custom {
        name: "requirepass",
        get: |server| String::from_utf8_lossy(lock(&server.acl.requirepass).bytes()).into(),
        set: Some(|_, value| {
            let password = Secret::new(value);
            Ok(Box::new(|server| server.acl.set_requirepass(password)))
        }),
    },
    Custom {
        name: "aclfile",
        get: |server| {
            let path = server.config.security.aclfile.as_deref();
            path.map(|it| it.display().to_string()).unwrap_or_default()
        },
        set: None,
    },
    Custom {
        name: "acl-pubsub-default",
        get: |server| {
            if server.acl.grants_channels.load(SeqCst) { "allchannels" } else { "resetchannels" }
                .into()
        },
        set: Some(|_, value| {
            let choice = Channels::from_str(&String::from_utf8_lossy(value), true).map_err(
                |_| "argument(s) must be one of the following: allchannels, resetchannels",
            )?;
            let grants = choice == Channels::Allchannels;
            Ok(Box::new(move |server| server.acl.grants_channels.store(grants, SeqCst)))
        }),
    },
];

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::Flags;

    #[test]
    fn debug_output_shows_no_password() {
        #[derive(Debug, Parser)]
        struct Line {
            #[command(flatten)]
            flags: Flags,
        }
        let line = Line::parse_from(["shale", "--requirepass", "-opal", "--user", "ann on >opal"]);
        assert_eq!(line.flags.requirepass.bytes(), b"-opal");
        let shown = format!("{line:?}");
        assert!(!shown.contains("opal") && !shown.contains("111, 112"), "{shown}");
    }
}
