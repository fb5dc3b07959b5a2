//! What rules mean, and how they are shown.

use std::collections::BTreeSet;

use shale_tests::{Client, Server, Value};

use super::{agree, expect, field, one_by_one};

const SHA_OF_ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

fn names(client: &mut Client, request: &str) -> BTreeSet<String> {
    client.run(request).items().iter().map(Value::to_string).collect()
}

/// The commands and subcommands that both servers have.
fn common_commands(redis: &mut Client, shale: &mut Client) -> BTreeSet<String> {
    &names(redis, "COMMAND LIST") & &names(shale, "COMMAND LIST")
}

/// DRYRUN's answer, without the user's name, which Redis 7.0 leaves out.
fn verdict(reply: &Value) -> String {
    let text = reply.to_string();
    text.split_once("has no permissions").map_or(&*text, |it| it.1).into()
}

#[test]
fn each_category_has_the_commands_that_it_has_in_redis() {
    let servers = [Server::redis(), Server::start("")];
    let [mut redis, mut shale] = servers.each_ref().map(Server::client);
    let common = common_commands(&mut redis, &mut shale);
    assert_eq!(shale.run("ACL CAT"), redis.run("ACL CAT"));
    for category in names(&mut redis, "ACL CAT") {
        let [expected, found] =
            [&mut redis, &mut shale].map(|it| &names(it, &format!("ACL CAT {category}")) & &common);
        assert_eq!(&found ^ &expected, BTreeSet::new(), "{category}");
    }
}

#[test]
fn a_rule_may_name_any_command_of_redis() {
    let servers = [Server::redis(), Server::start("")];
    let [mut redis, mut shale] = servers.each_ref().map(Server::client);
    let mut refused = names(&mut redis, "COMMAND LIST");
    refused.retain(|name| shale.run(&format!("ACL SETUSER u +{name} -{name}")) != "+OK");
    assert_eq!(refused, BTreeSet::new());
}

/// Requests whose keys or rights depend on their options.
const IRREGULAR: &str = "SET k v GET;SET k get;SET k v NX EX 5;BITFIELD k GET u8 0;BITFIELD k;\
    BITFIELD k GET u8 0 SET u8 0 1;BITFIELD k OVERFLOW SAT INCRBY u8 0 1;BITOP AND k a b;\
    SORT k STORE a;SORT k STORE a STORE b;SORT k BY w* GET o*;GEORADIUS k 1 1 1 m STORE a;\
    GEORADIUSBYMEMBER k m 1 m STOREDIST a;XREAD COUNT 1 STREAMS k a 0 0;\
    XREADGROUP GROUP g c STREAMS k a > >;ZUNIONSTORE k 2 a b;ZINTER 2 k a;ZDIFFSTORE k 1 a;\
    SINTERCARD 2 k a;LMPOP 2 k a LEFT;BLMPOP 0 2 k a LEFT;BZMPOP 0 2 k a MIN;ZMPOP 2 k a MIN;\
    EVAL s 1 k a;EVAL_RO s 2 k a;FCALL f 1 k;FCALL_RO f 1 k;EVAL s 0 k;MSET k a b k;\
    BLPOP k a 0;PFMERGE k a b;PFCOUNT k a;COPY k a;SUBSCRIBE k a;PSUBSCRIBE k;PSUBSCRIBE k*;\
    SSUBSCRIBE k a;SELECT 0;SELECT 1;CONFIG GET k;CONFIG SET k a";

const RULES: &[&str] = &[
    "+@all",
    "+@all ~k &k",
    "+@all %R~* &*",
    "+@all %W~* &k*",
    "+@all %R~k %W~a ~b",
    "+@all %W~k %R~[ab] &?",
    "+@all %R~* %W~k",
    "~* &* +@read +@connection -@slow +config|get +select|0",
    "~* &* +@all -@dangerous -@write +set -client|id -select +select|1",
    "~* +@slow -config -xgroup +xgroup|create",
    "+get ~a (+@write %W~k %W~a) (+@read +@pubsub %R~k &k) (+@all ~b)",
];

#[test]
fn every_command_is_allowed_or_denied_as_in_redis() {
    let servers = [Server::redis(), Server::start("")];
    let [mut redis, mut shale] = servers.each_ref().map(Server::client);
    let mut requests: Vec<String> = IRREGULAR.split(';').map(String::from).collect();
    for name in common_commands(&mut redis, &mut shale) {
        let info = redis.run(&format!("COMMAND INFO {name}")).items()[0].clone();
        let is_movable = info.items()[2].to_string().contains("movablekeys");
        // Redis 7.0 overlooks the key of a PFMERGE that has no sources.
        if !is_movable && name != "pfmerge" && info.items()[9].items().is_empty() {
            let arity = info.items()[1].integer().unwrap().unsigned_abs() as usize;
            let words = name.split('|').chain(["k", "a", "b"].into_iter().cycle());
            requests.push(words.take(arity).collect::<Vec<_>>().join(" "));
        }
    }
    assert!(requests.len() > 250);
    let mut differences = Vec::new();
    for rules in RULES {
        let [expected, found] = [&mut redis, &mut shale].map(|client| {
            assert_eq!(client.run(&format!("ACL SETUSER u reset {rules}")), "+OK");
            client.pipeline(requests.iter().map(|request| format!("ACL DRYRUN u {request}")))
        });
        for (request, (expected, found)) in requests.iter().zip(expected.iter().zip(&found)) {
            if verdict(expected) != verdict(found) {
                differences.push(format!("{rules}: {request}: {found}, not {expected}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn faulty_requests_get_redis_errors_and_change_nothing() {
    let replies = agree(|server| {
        let mut client = server.client();
        let faults = "+nonsense;-@nonsense;+config|nonsense;-select|0;+get|;+config|get|x;+;what;\
            %X~k;%RR~k;~* ~k;allchannels &c;(+get;(on);(+get (+set));(+nonsense)";
        let mut replies = vec![client.run("ACL SETUSER u on +get")];
        replies
            .extend(client.pipeline(faults.split(';').map(|it| format!("ACL SETUSER u off {it}"))));
        let requests = "ACL SETUSER new what;ACL USERS;AUTH u any;ACL GETUSER absent;\
            ACL DELUSER u default;ACL CAT nonsense;ACL CAT a b;ACL LOG many;ACL LOG 1 2;ACL LOAD;\
            ACL SAVE;ACL DRYRUN absent GET k;ACL DRYRUN u NONSENSE;ACL DRYRUN u GET;ACL WHOAMI now;\
            ACL NONSENSE;ACL;ACL SETUSER a\0b;ACL SETUSER u ~a\tb";
        replies.extend(one_by_one(&mut client, requests));
        replies.push(field(&client.run("ACL GETUSER u"), "flags").items()[0].clone());
        replies.push(client.run("ACL DELUSER u u absent"));
        replies.iter().map(Value::to_string).collect()
    });
    assert_eq!(replies[replies.len() - 2..], ["on", ":1"]);
}

#[test]
fn users_are_shown_as_in_redis_7_2() {
    let server = Server::start("");
    let mut client = server.client();
    let rules = "ON >abc ~a:* %R~b %W~b %w~c &news +@READ -get +config|get +GET (%R~d +ping)";
    let line = format!(
        "user u on sanitize-payload #{SHA_OF_ABC} ~a:* ~b %W~c resetchannels &news \
        -@all +@read +config|get +get (%R~d resetchannels -@all +ping)"
    );
    let details = format!(
        "*[flags, *[on, sanitize-payload], passwords, *[{SHA_OF_ABC}], \
        commands, -@all +@read +config|get +get, keys, ~a:* ~b %W~c, channels, &news, \
        selectors, *[*[commands, -@all +ping, keys, %R~d, channels, ]]]"
    );
    let default = "user default on nopass sanitize-payload ~* &* +@all";
    expect(
        &mut client,
        &[
            (&format!("ACL SETUSER u {rules}"), "+OK"),
            ("ACL LIST", &format!("*[{default}, {line}]")),
            ("ACL GETUSER u", &details),
            ("ACL DRYRUN u SET b v", "User u has no permissions to run the 'set' command"),
            ("ACL DRYRUN u GET c", "User u has no permissions to access the 'c' key"),
            (&format!("ACL SETUSER u !{SHA_OF_ABC} clearselectors -config resetkeys"), "+OK"),
            (
                "ACL LIST",
                &format!(
                    "*[{default}, user u on sanitize-payload resetchannels &news \
                    -@all +@read +get -config]"
                ),
            ),
            ("CONFIG SET acl-pubsub-default allchannels", "+OK"),
            ("ACL SETUSER u reset", "+OK"),
            ("ACL LIST", &format!("*[{default}, user u off sanitize-payload &* -@all]")),
        ],
    );
}
