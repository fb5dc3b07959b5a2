//! The words of a request that must not be shown to anyone.

use super::{Command, table};
use crate::protocol::Args;

/// The words of a request, with its passwords replaced.
pub fn redacted<'a>(command: &Command, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let name = command.name;
    (0..args.len())
        .map(move |at| if is_secret(name, args, at) { &b"(redacted)"[..] } else { args.at(at) })
}

fn is_secret(name: &str, args: Args<'_>, position: usize) -> bool {
    let before = |distance| position.checked_sub(distance).map_or(&[][..], |it| args.at(it));
    match name {
        "auth" | "memcached|auth" => position > 0,
        // This also holds for a request whose options are in a muddle.
        "hello" => {
            [1, 2].into_iter().any(|distance| before(distance).eq_ignore_ascii_case(b"auth"))
        }
        "acl|setuser" | "acl|getuser" | "acl|deluser" => position > 1,
        "acl|dryrun" | "command|getkeys" | "command|getkeysandflags" => {
            let named = 2 + usize::from(name == "acl|dryrun");
            let given = args.get(named).unwrap_or_default();
            let holds_one = |it: &str| {
                given.eq_ignore_ascii_case(it.as_bytes())
                    || table::find(given).is_some_and(|command| command.name == it)
            };
            position > named
                && ["auth", "hello", "acl", "config", "migrate"].into_iter().any(holds_one)
        }
        "config|set" => {
            let setting = before(1).to_ascii_lowercase();
            [b"pass", b"auth", b"user"].iter().any(|end| setting.ends_with(*end))
        }
        _ => false,
    }
}
