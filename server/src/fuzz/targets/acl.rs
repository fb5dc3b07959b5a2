//! The rules of a user, as a typed line. What ACL LIST then shows makes the same user again, as it
//! must for the file of users.

use fastrand::Rng;

use crate::clients::Door;
use crate::fuzz::harness::{Connection, Rig, grammar};
use crate::fuzz::{Target, texts};
use crate::protocol;

pub const TARGET: Target = Target { name: "acl", check, seeds, mutate };

fn check(input: &[u8]) {
    let Some(rules) = protocol::words(input) else { return };
    let mut client = Connection::open(Rig::shared(), 0, Door::Redis);
    if let Some(line) = describe(&mut client, rules.iter().map(Vec::as_slice)) {
        let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        // The format has no quoting, so ACL SAVE refuses such a pattern in a selector.
        let is_pattern = |word: &[u8]| word.iter().any(|byte| b"~&".contains(byte));
        let is_awkward = |word: &[u8]| word.iter().any(|byte| b")'\"".contains(byte));
        if words.clone().any(|word| is_pattern(word) && is_awkward(word)) {
            return;
        }
        let again = describe(&mut client, words.skip(2)).unwrap_or_default();
        assert_eq!(again.escape_ascii().to_string(), line.escape_ascii().to_string());
    }
}

fn describe<'a>(
    client: &mut Connection<'_>,
    rules: impl Iterator<Item = &'a [u8]>,
) -> Option<Vec<u8>> {
    let request: Vec<_> = [&b"ACL"[..], b"SETUSER", b"ann"].into_iter().chain(rules).collect();
    if client.ask(&request).is_error() {
        return None;
    }
    client.ask(&[b"ACL", b"GETUSER", b"ann"]);
    client.ask(&[b"ACL", b"DRYRUN", b"ann", b"COPY", b"a", b"b"]);
    let users = client.ask(&[b"ACL", b"LIST"]).items;
    client.ask(&[b"ACL", b"DELUSER", b"ann"]);
    users.into_iter().map(|user| user.text).find(|line| line.starts_with(b"user ann "))
}

fn seeds() -> Vec<Vec<u8>> {
    texts(&[
        "on >a ~a* %R~b &c +@read -get +client|list",
        "+@all -@write (+copy ~*) '(+get &a)'",
        "'(&b) +get)'",
    ])
}

fn mutate(input: &mut Vec<u8>, rng: &mut Rng) {
    let rule = match rng.bool() {
        true => grammar::one_of(grammar::RULES, rng).into(),
        false => {
            grammar::one_of("+ -", rng).to_owned()
                + rng.choice(&*grammar::COMMANDS).unwrap().command.name
        }
    };
    input.extend(format!(" {rule}").bytes());
}
