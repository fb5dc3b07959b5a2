//! Scripts that run for too long.

use shale_tests::{Client, Server, encode, eventually};

use super::{clients_on_all_cores, define, eval};
use crate::keys_on_distinct_shards;

const BUSY: &str = "-BUSY Redis is busy running a script. You can only call";
const KILLED: &str = "-ERR Script killed by user with SCRIPT KILL...";

fn impatient_server() -> Server {
    let server = Server::start("");
    assert_eq!(server.client().run("CONFIG SET busy-reply-threshold 5"), "+OK");
    server
}

/// Sends a request, and waits until it has made the server busy.
fn occupy(server: &Server, request: &[&str]) -> Client {
    let (mut client, mut other) = (server.client(), server.client());
    client.send(encode(request));
    eventually("it is busy", || other.run("PING").to_string().starts_with(BUSY));
    client
}

#[test]
fn an_endless_script_can_be_killed_however_it_resists() {
    let server = impatient_server();
    let mut admin = server.client();
    for script in [
        "while true do end",
        "while true do redis.pcall('get', 'k') end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f() for i = 1, 9 do coroutine.resume(coroutine.create(f)) end end f()",
        "coroutine.resume(coroutine.create(function() while true do end end)) redis.call('set', 'k', 1)",
        "while true do load(function() while true do end end) end",
    ] {
        let mut client = occupy(&server, &["EVAL", script, "0"]);
        assert_eq!(admin.run("SCRIPT KILL"), "+OK");
        let reply = client.reply().to_string();
        assert!(reply.starts_with(KILLED), "{script}: {reply}");
        assert_eq!(eval(&mut client, "return redis.call('exists', 'k')"), ":0");
    }
    assert_eq!(admin.run("SCRIPT KILL"), "-NOTBUSY No scripts in execution right now.");
}

#[test]
fn a_script_of_few_instructions_can_be_killed_between_slow_calls_and_during_its_reply() {
    const SLOW_CALLS: &str = "
        local find, text, pattern = string.find, ('a'):rep(16), ('a?'):rep(16) .. 'b'
        for i = 1, 15000 do find(text, pattern) end";
    const EMPTY_SLOTS: &str = "
        local t = {}
        for i = 1, 2000 do t[-i] = 1 end
        for i = 1, 2000 do t[-i] = nil end
        local r = {[ARGV[1]] = t}
        for i = 1, 7 do r = {r, r, r, r, r, r, r, r} end
        return r";
    let server = impatient_server();
    for (script, argument) in [(SLOW_CALLS, ""), (EMPTY_SLOTS, "map"), (EMPTY_SLOTS, "set")] {
        let mut client = occupy(&server, &["EVAL", script, "0", argument]);
        assert_eq!(server.client().run("SCRIPT KILL"), "+OK");
        let reply = client.reply().to_string();
        assert!(reply.starts_with(KILLED), "{script}: {reply:.300}");
        assert_eq!(client.run("PING"), "+PONG");
    }
}

#[test]
fn every_core_answers_busy_and_a_script_that_has_written_yields_only_to_shutdown() {
    let mut server = impatient_server();
    let _client = occupy(&server, &["EVAL", "redis.call('set', 'k', 1) while true do end", "0"]);
    for mut client in clients_on_all_cores(&server) {
        assert_eq!(client.run("GET k"), &*format!("{BUSY} SCRIPT KILL or SHUTDOWN NOSAVE."));
        assert!(client.run("SCRIPT KILL").to_string().starts_with("-UNKILLABLE"));
    }
    server.client().send("SHUTDOWN NOSAVE\r\n");
    server.wait();
}

#[test]
fn a_running_function_is_reported_and_killed_by_its_own_commands() {
    let server = impatient_server();
    let mut admin = server.client();
    define(&mut admin, "spin", "while true do end");
    let mut client = occupy(&server, &["FCALL", "spin", "1", "k"]);
    let stats = admin.run("FUNCTION STATS").items()[1].to_string();
    assert!(
        stats.starts_with("*[name, spin, command, *[FCALL, spin, 1, k], duration_ms"),
        "{stats}"
    );
    assert_eq!(admin.run("SCRIPT KILL"), &*format!("{BUSY} FUNCTION KILL or SHUTDOWN NOSAVE."));
    assert_eq!(admin.run("FUNCTION KILL"), "+OK");
    assert_eq!(client.reply(), &*format!("{KILLED} script: spin, on @user_function:2."));
    assert_eq!(admin.run("PING"), "+PONG");
}

#[test]
fn a_script_that_keeps_to_its_keys_leaves_other_shards_running() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    let mut client = server.client();
    assert_eq!(client.run("CONFIG SET busy-reply-threshold 0"), "+OK");
    let spin = "#!lua name=l\nredis.register_function('spin', function() while true do end end)";
    client.call(["FUNCTION", "LOAD", spin]);
    let mut others = clients_on_all_cores(&server);
    assert_eq!(client.run("CONFIG SET scripts-keep-to-keys yes"), "+OK");
    client.send(encode(["FCALL", "spin", "1", &keys[0]]));
    eventually("it runs", || !others[0].run("FUNCTION STATS").items()[1].is_null());
    for (other, count) in others.iter_mut().zip(1..) {
        let reply = other.call(["EVAL", "return redis.call('incr', KEYS[1])", "1", &keys[1]]);
        assert_eq!(reply.integer(), Some(count));
    }
    assert_eq!(others[0].run("FUNCTION KILL"), "+OK");
    assert!(client.reply().to_string().starts_with(KILLED));
}
