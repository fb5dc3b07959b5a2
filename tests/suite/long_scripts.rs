//! What the rest of the server does while a script runs.

use shale_tests::{Client, Server, encode, eventually};

use crate::keys_on_distinct_shards;

/// A client whose endless script has started.
fn endless(server: &Server, header: &str, key: &str) -> Client {
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("SUBSCRIBE started");
    let script = format!("{header}redis.call('publish', 'started', '') while true do end");
    client.send(encode(["EVAL", &script, "1", key]));
    listener.reply();
    client
}

#[test]
fn a_script_that_keeps_to_its_keys_leaves_the_other_shards_running() {
    for (flags, header) in [("", "#!lua\n"), ("--scripts-keep-to-keys yes", "")] {
        let (server, keys) = (
            Server::start(&format!("--busy-reply-threshold 0 {flags}")),
            keys_on_distinct_shards("k", 4),
        );
        let mut runner = endless(&server, header, &keys[1]);
        // One client on each core, so that one shares the script's.
        for (n, mut client) in [(); 4].map(|()| server.client()).into_iter().enumerate() {
            let commands = [
                format!("INCR {}", keys[0]),
                format!("EVAL #!lua\nreturn(redis.call('incr',KEYS[1])) 1 {}", keys[2]),
            ];
            assert_eq!(client.pipeline(commands), [&*format!(":{}", n + 1); 2]);
        }
        eventually("it is killed", || server.client().run("SCRIPT KILL") == "+OK");
        assert!(runner.reply().to_string().contains("Script killed by user"));
    }
}

#[test]
fn requests_that_were_waiting_behind_an_endless_script_get_busy_and_change_nothing() {
    for shards in [1, 4] {
        let server = Server::start(&format!("--shards {shards} --busy-reply-threshold 700"));
        let mut runner = endless(&server, "", "k");
        let commands = [
            "SET a 1",
            "MSET a 1 b 2 c 3",
            "RENAME a b",
            "DBSIZE",
            "BLPOP q r 0",
            "WATCH a",
            "EVAL return(1) 0",
            "DELMATCH *",
        ];
        let mut clients = commands.map(|command| {
            let mut client = server.client();
            client.send(encode(command.split(' ')));
            client
        });
        let mut transaction = server.client();
        transaction.pipeline(["MULTI", "SET a 1", "SET b 1"]);
        transaction.send("EXEC\r\n");

        for (client, command) in clients.iter_mut().zip(commands) {
            let reply = client.try_reply().expect(command).to_string();
            assert!(reply.starts_with("-BUSY Redis is busy running a script"), "{command}");
        }
        assert!(
            transaction
                .reply()
                .to_string()
                .starts_with("-EXECABORT Transaction discarded because of: BUSY")
        );
        assert_eq!(clients[0].run("SCRIPT KILL"), "+OK");
        runner.reply();
        assert_eq!(runner.run("DBSIZE"), ":0");
    }
}

#[test]
fn a_stream_of_scripts_evicts_as_it_goes() {
    for header in ["", "#!lua\n"] {
        let server = Server::start("--maxmemory 8mb");
        let (mut client, script) = (
            server.client(),
            format!("{header}return(redis.call('set',KEYS[1],ARGV[1]:rep(1000)))"),
        );
        for round in 0..100 {
            let replies =
                client.pipeline((0..300).map(|n| format!("EVAL {script} 1 k{round}:{n} v")));
            assert!(replies.iter().all(|reply| *reply == "+OK"), "{replies:?}");
            assert!(client.info("used_memory") < 9 << 20);
        }
        assert!(client.info("evicted_keys") > 15_000);
    }
}

#[test]
fn keys_expire_unasked_under_a_stream_of_scripts() {
    let server = Server::start("--notify-keyspace-events Ex");
    let (mut listener, mut runners) = (server.client(), [(); 8].map(|()| server.client()));
    listener.run("SUBSCRIBE __keyevent@0__:expired");
    let script = encode(["EVAL", "for _ = 1, 20000 do end", "0"]);
    runners[0].run("SET k 1 PX 200");
    runners.iter_mut().for_each(|runner| runner.send(&script));
    let heard = (0..20_000).any(|_| {
        for runner in &mut runners {
            runner.reply();
            runner.send(&script);
        }
        listener.has_reply()
    });
    assert!(heard);
}

#[test]
fn a_script_that_keeps_to_its_keys_serves_a_client_that_waits_on_others_too() {
    let server = Server::start("");
    let (mut waiter, mut client) = (server.client(), server.client());
    waiter.send("BLPOP a b c 0\r\n");
    eventually("it blocks", || client.info("blocked_clients") == 1);
    let scripts = ["'rpush',KEYS[1],1", "'lpop',KEYS[1]"]
        .map(|call| format!("EVAL #!lua\nreturn(redis.call({call})) 1 a"));
    assert_eq!(client.pipeline(scripts), [":1", "$-1"]);
    assert_eq!(waiter.reply(), "*[a, 1]");
}

#[test]
fn a_script_of_a_few_slow_commands_is_seen_to_be_busy() {
    let server = Server::start("--busy-reply-threshold 1");
    let mut client = server.client();
    client.pipeline((0..100_000).map(|key| format!("SET {key} v")));
    let script = "for _ = 1, 20 do redis.call('KEYS', 'none*') end return 1";
    assert_eq!(client.call(["EVAL", script, "0"]), ":1");
    eventually("it is logged", || server.log().contains("is still running"));
}
