//! Rules name Redis's commands. Each of memcached's follows the one that does the same.

use std::sync::LazyLock;

use super::command_set::find;
use crate::commands::{self, Command};
use crate::memcached::PREFIX;
use crate::protocol::Args;

const COUNTERPARTS: &[(&str, &[&str])] = &[
    ("get", &["get", "gets"]),
    ("getex", &["gat", "gats"]),
    ("set", &["set", "add", "replace", "cas"]),
    ("append", &["append", "prepend"]),
    ("incrby", &["incr"]),
    ("decrby", &["decr"]),
    ("expire", &["touch"]),
    ("del", &["delete"]),
    ("flushdb", &["flush_all"]),
    ("info", &["stats"]),
    ("config|set", &["verbosity"]),
    ("ping", &["version"]),
    ("quit", &["quit"]),
];

static BY_ID: LazyLock<Vec<Option<&Command>>> = LazyLock::new(|| {
    let counterpart = |command: &&Command| {
        let name = command.name.strip_prefix(PREFIX)?;
        find(COUNTERPARTS.iter().find(|row| row.1.contains(&name))?.0.as_bytes())
    };
    commands::numbered().iter().map(counterpart).collect()
});

/// `None` for a command of Redis.
#[inline]
pub fn counterpart(command: &Command, args: Args<'_>) -> Option<&'static Command> {
    match BY_ID[usize::from(command.id)]? {
        info if info.name == "info" && args.get(1) == Some(b"reset") => find(b"config|resetstat"),
        other => Some(other),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::Flag;

    #[test]
    fn each_of_memcacheds_commands_follows_the_rules_of_a_redis_command() {
        let ruled = commands::numbered().iter().filter(|it| !it.has(Flag::NoAuth));
        for command in ruled.filter(|it| it.name.starts_with(PREFIX)) {
            assert!(BY_ID[usize::from(command.id)].is_some(), "{}", command.name);
        }
    }
}
