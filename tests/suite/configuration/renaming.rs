//! `rename-command`.

use std::process::Command;

use shale_tests::{Client, Server, shale};

/// Bitnami's two, a chain, a name that another command had, a long one, and a command of Redis's alone.
const RENAMES: [[&str; 2]; 9] = [
    ["FLUSHDB", ""],
    ["FLUSHALL", ""],
    ["get", "first"],
    ["FIRST", "Fetch"],
    ["strlen", "get"],
    ["CONFIG", "b840fc02d524045429941cc15f59e41cb7be6c52"],
    ["auth", "login"],
    ["exec", "go"],
    ["SLAVEOF", ""],
];
const CONFIG: &str = RENAMES[5][1];

fn renamed(mut command: Command) -> Command {
    for words in RENAMES {
        command.arg("--rename-command").args(words);
    }
    command
}

fn call(client: &mut Client, request: &str) -> String {
    client.call(request.replace('#', CONFIG).split(';')).to_string()
}

#[test]
fn renamed_and_removed_commands_answer_as_in_redis() {
    let redis = Server::spawn(|| {
        let mut command =
            Command::new(std::env::var("REDIS_SERVER").unwrap_or("redis-server".into()));
        command.args(["--bind", "127.0.0.1", "--save", ""]);
        renamed(command)
    });
    let server = Server::spawn(|| renamed(shale("")));
    let (mut ours, mut theirs) = (server.client(), redis.client());
    for request in [
        "SET;k;value",
        "FLUSHALL;SYNC",
        "flushdb;SYNC",
        "first;k",
        "FETCH;k",
        "fetch",
        "GET;k",
        "STRLEN;k",
        "CONFIG;GET;port",
        "#;GET;timeout",
        "#;GET",
        "#;nothing",
        "#;GET;rename-command",
        "b840fc02d524045429941cc15f59e41cb7be6c53;GET;timeout",
        "MULTI",
        "FLUSHALL;SYNC",
        "go",
        "MULTI",
        "fetch;k",
        "go",
        "EVAL;return redis.pcall('flushall');0",
        "EVAL;return {redis.call('fetch', 'k'), redis.call('get', 'k')};0",
        "EVAL;return redis.acl_check_cmd('fetch', 'k');0",
        "FUNCTION;LOAD;#!lua name=l\nredis.register_function('f', function() return redis.pcall('flushdb') end)",
        "FCALL;f;0",
        "COMMAND;INFO;flushall;config;strlen",
        "COMMAND;DOCS;flushall",
        "COMMAND;LIST;FILTERBY;PATTERN;flush*",
        "COMMAND;LIST;FILTERBY;PATTERN;strlen",
        "COMMAND;GETKEYS;fetch;k",
        "COMMAND;GETKEYS;strlen;k",
        "ACL;SETUSER;ann;on;>secret;~*;+get;+flushall;+config|get",
        "ACL;SETUSER;ann;+fetch",
        "ACL;DRYRUN;ann;fetch;k",
        "ACL;DRYRUN;ann;flushall",
        "MODULE;LIST",
        "MODULE;LIST;more",
        "DBSIZE",
        "login;ann;secret",
        "fetch;k",
        "#;GET;timeout",
    ] {
        // A library's source starts with the mark that stands for CONFIG.
        let ask = |client: &mut Client| match request.starts_with("FUNCTION") {
            true => client.call(request.split(';')).to_string(),
            false => call(client, request),
        };
        assert_eq!(ask(&mut ours), ask(&mut theirs), "{request}");
    }
    assert!(call(&mut ours, "GET;k").starts_with("-NOPERM"));
}

#[test]
fn commands_are_listed_and_counted_by_their_own_names_and_passwords_stay_hidden() {
    let server = Server::spawn(|| renamed(shale("--slowlog-log-slower-than 0")));
    let (mut client, usual) = (server.client(), Server::start("--shards 1"));
    let count = usual.client().run("COMMAND COUNT").integer().unwrap() - 2;
    assert_eq!(client.run("COMMAND COUNT").integer(), Some(count));
    assert_eq!(client.run("COMMAND").items().len() as i64, count);
    assert!(client.run("COMMAND INFO fetch").to_string().starts_with("*[*[get, :2"));
    assert!(call(&mut client, "#;HELP").starts_with(&format!("*[+{} <", CONFIG.to_uppercase())));
    client.pipeline(["fetch k", "login ann hunter2", "COMMAND GETKEYS login ann hunter2"]);
    let shown = client.pipeline(["INFO everything", "COMMAND", "COMMAND DOCS", "COMMAND LIST"]);
    assert!(shown[0].to_string().contains("cmdstat_get:calls=1,"));
    assert!(shown.iter().all(|it| !it.to_string().contains(CONFIG)));
    let slow = client.run("SLOWLOG GET 100").to_string();
    assert!(slow.contains("login") && !slow.contains("hunter2"), "{slow}");
    assert!(!server.log().contains(CONFIG));
}
