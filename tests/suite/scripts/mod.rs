//! Lua scripts and functions, where Redis cannot be the judge.

mod busy;
mod sandbox;

use shale_tests::{Client, Server, encode};

use crate::keys_on_distinct_shards;

#[track_caller]
fn eval(client: &mut Client, script: &str) -> String {
    client.call(["EVAL", script, "0"]).to_string()
}

#[track_caller]
fn assert_fails(client: &mut Client, script: &str, complaint: &str) {
    let reply = eval(client, script);
    assert!(reply.starts_with('-') && reply.contains(complaint), "{script}: {reply:.300}");
}

/// Loads a library with one function of the same name.
#[track_caller]
fn define(client: &mut Client, name: &str, body: &str) {
    let code =
        format!("#!lua name={name}\nredis.register_function('{name}', function(KEYS) {body} end)");
    assert_eq!(client.call(["FUNCTION", "LOAD", "REPLACE", &code]), name);
}

/// Enough connections for every core to have one.
fn clients_on_all_cores(server: &Server) -> Vec<Client> {
    (0..8).map(|_| server.client()).collect()
}

#[test]
fn scripts_are_atomic_across_shards_whether_or_not_they_declare_their_keys() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    let transfer = "return redis.call('incr', ARGV[1]) + redis.call('decr', ARGV[2])";
    let declared = format!("#!lua\n{transfer}");
    let requests = [
        encode(["EVAL", transfer, "0", &keys[0], &keys[1]]),
        encode(["EVAL", &declared, "2", &keys[0], &keys[1], &keys[0], &keys[1]]),
    ];
    let mut clients = clients_on_all_cores(&server);
    clients.iter_mut().for_each(|client| client.send(requests.concat().repeat(50)));
    for client in &mut clients {
        (0..100).for_each(|_| assert_eq!(client.reply(), ":0"));
    }
    assert_eq!(clients[0].call(["MGET", &keys[0], &keys[1]]), "*[800, -800]");
}

#[test]
fn a_script_with_a_header_is_run_again_if_it_strays_before_it_writes() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    let script = "#!lua\npcall(redis.call, 'incr', ARGV[1]) return redis.call('incr', KEYS[1])";
    let mut client = server.client();
    for count in [":1", ":2"] {
        assert_eq!(client.call(["EVAL", script, "1", &keys[0], &keys[1]]), count);
    }
    assert_eq!(client.call(["GET", &keys[1]]), "2");
}

#[test]
fn a_script_with_a_header_fails_if_it_strays_after_it_has_written() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    let mut client = server.client();
    let mut run = |flags: &str| {
        let body = "redis.call('incr', KEYS[1]) return redis.call('incr', ARGV[1])";
        client.call(["EVAL", &format!("#!lua flags={flags}\n{body}"), "1", &keys[0], &keys[1]])
    };
    assert!(run("").to_string().starts_with("-ERR Script attempted to access undeclared keys"));
    assert_eq!(run("allow-cross-slot-keys"), ":1");
    assert_eq!(client.call(["GET", &keys[0]]), "2");
}

#[test]
fn every_core_sees_a_change_to_the_scripts_or_functions_at_once() {
    let server = Server::start("");
    let (mut admin, mut clients) = (server.client(), clients_on_all_cores(&server));
    let mut all_get = |request: &str, reply: &str| {
        clients.iter_mut().for_each(|client| assert_eq!(client.run(request), reply));
    };
    let request = format!("EVALSHA {} 0", admin.run("SCRIPT LOAD return(1)"));
    all_get(&request, ":1");
    admin.run("SCRIPT FLUSH");
    all_get(&request, "-NOSCRIPT No matching script. Please use EVAL.");
    for version in 1..3 {
        define(&mut admin, "f", &format!("return {version}"));
        all_get("FCALL f 0", &format!(":{version}"));
    }
    admin.run("FUNCTION DELETE f");
    all_get("FCALL f 0", "-ERR Function not found");
}

#[test]
fn changes_to_the_sources_keep_their_place_in_a_pipeline_and_in_a_transaction() {
    let server = Server::start("");
    let mut client = server.client();
    let sha = client.run("SCRIPT LOAD #!lua\nreturn(1)");
    let (run, exists) = (format!("EVALSHA {sha} 1 k"), format!("SCRIPT EXISTS {sha}"));
    let requests = [&run, "SCRIPT FLUSH", &exists, "EVAL #!lua\nreturn(1) 1 k", &exists];
    let replies = [":1", "+OK", "*[:0]", ":1", "*[:1]"];
    assert_eq!(client.pipeline(requests), replies);
    client.run("MULTI");
    client.pipeline(requests);
    assert_eq!(client.run("EXEC").items(), replies);
}

#[test]
fn numbers_and_errors_are_spelled_as_in_redis_7_2() {
    let server = Server::start("");
    let mut client = server.client();
    let echo = "local t = {} for i, n in ipairs{0.1, 1e17, 1e300, 1/0, -0} do t[i] = redis.call('echo', n) end return t";
    assert_eq!(eval(&mut client, echo), "*[0.1, 100000000000000000, 1e+300, inf, 0]");
    assert_eq!(eval(&mut client, "return {{double=0.1}, {double=0/0}}"), "*[0.1, nan]");
    assert_fails(&mut client, "error({})", "-ERR unknown error script: ");
    assert_eq!(client.run("SCRIPT DEBUG YES"), "-ERR This server has no Lua debugger");
}

#[test]
fn a_full_server_refuses_a_script_only_before_its_first_write() {
    let server = Server::start("--maxmemory 16mb --maxmemory-policy noeviction");
    let mut client = server.client();
    let value = "v".repeat(1000);
    for round in 0.. {
        let replies = client.pipeline((0..500).map(|n| format!("SET {round}:{n} {value}")));
        if replies.iter().all(|reply| *reply != "+OK") {
            break;
        }
    }
    let write = "return redis.call('set', 'k', ('v'):rep(1000))";
    assert_fails(&mut client, write, "-OOM command not allowed");
    assert_fails(&mut client, &format!("redis.pcall('set', 'k', ('v'):rep(1000)) {write}"), "-OOM");
    assert_eq!(
        eval(&mut client, "#!lua flags=no-writes\nreturn redis.call('strlen', '0:0')"),
        ":1000"
    );
    assert_eq!(eval(&mut client, &format!("#!lua flags=allow-oom\n{write}")), "+OK");
    assert_eq!(eval(&mut client, &format!("redis.call('del', 'none') {write}")), "+OK");
}

#[test]
fn a_large_script_displaces_only_unnamed_ones_and_the_excess_of_other_clients() {
    let server = Server::start("");
    let mut client = server.client();
    let large = |n: usize| format!("return {n} --{}", "x".repeat(7 << 20));
    let loaded = client.run("SCRIPT LOAD return(-1)");
    (0..5).for_each(|n| assert_eq!(eval(&mut client, &large(n)), format!(":{n}")));
    assert_eq!(client.run(&format!("EVALSHA {loaded} 0")), ":-1");
    let mut load = |n| client.call(["SCRIPT", "LOAD", &large(n)]).to_string();
    (5..9).for_each(|n| assert_eq!(load(n).len(), 40));
    assert!(load(9).starts_with("-ERR The script cache is limited to 32 MiB"));
    assert_eq!(eval(&mut client, &large(9)), ":9");
    assert_eq!(server.client().call(["SCRIPT", "LOAD", &large(9)]).bytes().len(), 40);
    assert_eq!(client.run(&format!("EVALSHA {loaded} 0")), ":-1");
}

/// Some 64,000 small scripts fill the cache, and so do 320 of these.
fn load_padded(client: &mut Client, n: usize) -> String {
    let sha = client.call(["SCRIPT", "LOAD", &format!("return {n} --{}", "x".repeat(100 << 10))]);
    assert_eq!(sha.bytes().len(), 40, "{sha}");
    sha.to_string()
}

#[test]
fn a_client_that_fills_the_cache_loses_its_own_scripts_and_fails_nobody() {
    let server = Server::start("");
    let (mut hog, mut other) = (server.client(), server.client());
    let (idle, busy) = (other.run("SCRIPT LOAD return(-1)"), load_padded(&mut hog, 0));
    hog.run(&format!("EVALSHA {busy} 0"));
    let loaded: Vec<_> = (1..700).map(|n| load_padded(&mut hog, n)).collect();
    let request = format!("SCRIPT EXISTS {idle} {busy} {} {}", loaded[0], loaded[698]);
    assert_eq!(other.run(&request), "*[:1, :1, :0, :1]");
    for n in 700..740 {
        let (source, sha) =
            (format!("return -{n} --{}", "x".repeat(100 << 10)), load_padded(&mut other, n));
        assert_eq!(eval(&mut other, &source), format!(":-{n}"));
        assert_eq!(other.run(&format!("EVALSHA {sha} 0")).integer(), Some(n as i64));
    }
    assert!(other.info("used_memory_scripts_eval") <= 32 << 20);
}

#[test]
fn loads_from_many_connections_do_not_displace_a_script_that_is_in_use() {
    let server = Server::start("");
    let mut client = server.client();
    let run = format!("EVALSHA {} 0", client.run("SCRIPT LOAD return(-1)"));
    client.run(&run);
    (0..400).for_each(|n| drop(load_padded(&mut server.client(), n)));
    assert_eq!(client.run(&run), ":-1");
}

#[test]
fn a_client_that_fills_the_libraries_leaves_a_reserve_for_others() {
    let server = Server::start("");
    let (mut hog, mut other) = (server.client(), server.client());
    let mut names = 0..;
    let mut load = |client: &mut Client, padding: usize| {
        let (n, padding) = (names.next().unwrap(), "x".repeat(padding));
        let code =
            format!("#!lua name=l{n}\nredis.register_function('f{n}', function() end) --{padding}");
        !client.call(["FUNCTION", "LOAD", &code]).to_string().contains("limited to 32 MiB")
    };
    for padding in [1 << 20, 32 << 10, 0] {
        assert!((0..40).any(|_| !load(&mut hog, padding)));
    }
    assert_eq!([100 << 10; 3].map(|padding| load(&mut other, padding)), [true, true, false]);
    let (dump, copy) = (other.run("FUNCTION DUMP"), Server::start(""));
    assert_eq!(copy.client().call([&b"FUNCTION"[..], b"RESTORE", dump.bytes()]), "+OK");
}

#[test]
fn the_codes_of_scripts_do_not_crowd_the_servers_own_out_of_errorstats() {
    let server = Server::start("--shards 1");
    let mut client = server.client();
    (0..200).for_each(|n| drop(eval(&mut client, &format!("return {{err = 'CODE{n} text'}}"))));
    server.client().pipeline(["SET k v", "LLEN k"]);
    let shown = client.run("INFO errorstats").to_string();
    assert!(shown.contains("errorstat_WRONGTYPE:count=1") && !shown.contains("CODE199"), "{shown}");
}

#[test]
fn what_a_library_keeps_alive_does_not_count_against_other_scripts() {
    let server = Server::start("--shards 1");
    let mut client = server.client();
    // Lua keeps equal strings once, so the library and the script each have a letter.
    let fill = |letter, mib| {
        format!(
            "local s = ('{letter}'):rep(2^16) for i = 1, {mib} * 16 do t[i] = s .. i end return 7"
        )
    };
    let library = format!(
        "#!lua name=l\nlocal t = {{}} redis.register_function('f', function() {} end)",
        fill('x', 50)
    );
    client.call(["FUNCTION", "LOAD", &library]);
    assert_eq!(client.run("FCALL f 0"), ":7");
    assert_eq!(eval(&mut server.client(), &format!("local t = {{}} {}", fill('y', 220))), ":7");
}

#[test]
fn a_library_that_is_too_slow_too_large_or_damaged_changes_nothing() {
    let server = Server::start("");
    let mut client = server.client();
    define(&mut client, "f", "return 1");
    let mut replace =
        |code: &str| client.call(["FUNCTION", "LOAD", "REPLACE", &format!("#!lua name=f\n{code}")]);
    assert_eq!(
        replace("while true do end"),
        "-ERR Error registering functions: ERR FUNCTION LOAD timeout"
    );
    let many = "local f, text = function() end, ('x'):rep(1e4):rep(100) \
        for i = 1, 99 do redis.register_function{function_name=i, callback=f, description=text} end";
    // On a slow machine its time may run out first.
    let refusal = replace(many).to_string();
    assert!(
        refusal.ends_with("limited to 32 MiB in all") || refusal.ends_with("timeout"),
        "{refusal}"
    );
    let mut dump = client.run("FUNCTION DUMP").bytes().to_vec();
    dump[5] ^= 1;
    let reply = client.call([&b"FUNCTION"[..], b"RESTORE", &dump, b"FLUSH"]);
    assert_eq!(reply, "-ERR DUMP payload version or checksum are wrong");
    assert_eq!(client.run("FCALL f 0"), ":1");
}
