//! Passwords, users and their rules.

mod enforcement;
mod files;
mod listeners;
mod passwords;
mod records;
mod rules;

use shale_tests::{Client, Server, Value};

const NO_AUTH: &str = "-NOAUTH Authentication required.";
const NO_KEY: &str = "-NOPERM No permissions to access a key";
const WRONG_PASSWORD: &str = "-WRONGPASS invalid username-password pair or user is disabled.";

/// Gives a user just these rules, and returns a client of that user.
#[track_caller]
fn user(server: &Server, name: &str, rules: &str) -> Client {
    let mut client = server.client();
    assert_eq!(client.run(&format!("ACL SETUSER {name} reset on nopass {rules}")), "+OK");
    assert_eq!(client.run(&format!("AUTH {name} any")), "+OK");
    client
}

#[track_caller]
fn expect(client: &mut Client, conversation: &[(&str, &str)]) {
    let replies = client.pipeline(conversation.iter().map(|turn| turn.0));
    for ((request, expected), reply) in conversation.iter().zip(replies) {
        assert_eq!(reply, *expected, "{request}");
    }
}

/// Runs requests that are separated by semicolons. Redis 7.2 would not answer a wrong password in
/// a pipeline.
fn one_by_one(client: &mut Client, requests: &str) -> Vec<Value> {
    requests.split(';').map(|request| client.run(request)).collect()
}

/// What `observe` finds on a Redis, which it must find on a shale too.
#[track_caller]
fn agree(observe: impl Fn(&Server) -> Vec<String>) -> Vec<String> {
    let (expected, found) = (observe(&Server::redis()), observe(&Server::start("")));
    for (index, (found, expected)) in found.iter().zip(&expected).enumerate() {
        assert_eq!(found, expected, "at {index}");
    }
    assert_eq!(found.len(), expected.len());
    found
}

/// A reply without the wording of its denials, which changed after Redis 7.0.
fn gist(reply: &Value) -> String {
    match (reply, reply.to_string()) {
        (Value::List(_, items), _) => format!("{:?}", items.iter().map(gist).collect::<Vec<_>>()),
        (_, text) if text.starts_with("-NOPERM ACLs rules changed") => text,
        (_, text) if text.starts_with("-NOPERM") => "-NOPERM".into(),
        (_, text) => text,
    }
}

fn field<'a>(map: &'a Value, name: &str) -> &'a Value {
    &map.items().chunks(2).find(|pair| pair[0] == name).expect(name)[1]
}
