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
        let server = Server::start(&format!("--shards {shards} --busy-reply-threshold 0"));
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
        server.client().run("CONFIG SET busy-reply-threshold 200");
        for (client, command) in clients.iter_mut().zip(commands) {
            assert!(
                client.reply().to_string().starts_with("-BUSY Redis is busy running a script"),
                "{command}"
            );
        }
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
