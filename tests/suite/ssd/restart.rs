//! Stopping, killing and starting again.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use shale_tests::{Client, Server, binary, eventually, free_port};

use super::{BACKENDS, Disk, count_intact, fill, for_keys, store_samples, value};

/// Returns its log.
pub fn stop(mut server: Server) -> String {
    server.signal("TERM");
    assert!(server.wait().success());
    server.log()
}

#[test]
fn a_restart_has_every_key_of_both_tiers_whatever_its_flags() {
    const KEYS: usize = 20_000;
    let disk = Disk::new();
    let mut server = disk.start("--maxmemory 16mb");
    let mut client = server.client();
    client.run("SELECT 3");
    let reads = store_samples(&mut client);
    let expected = client.pipeline(&reads);
    client.pipeline(["SWAPDB 3 0", "SET other 3", "SELECT 0"]);
    fill(&mut client, 0..KEYS + 100, 0);
    for_keys(&mut client, KEYS..KEYS + 100, |key| format!("DEL k{key}"));
    client.send("SHUTDOWN\r\n");
    assert!(server.wait().success());
    let variants = [
        "",
        BACKENDS[1],
        "--shards 3",
        "--shards 1 --miss-filter-bits 12",
        "--shards 5",
        "--shards 5 --maxmemory 1gb --miss-filter-bits 12",
        "--shards 2 --ssd-size 64mb",
    ];
    for (version, flags) in variants.into_iter().enumerate() {
        let server = disk.start(&format!("--maxmemory 16mb {flags}"));
        let mut client = server.client();
        assert_eq!(client.run("DBSIZE").integer(), Some(KEYS as i64 + 18), "{flags}");
        assert_eq!(count_intact(&mut client, 0..1000, version), 1000, "{flags}");
        assert_eq!(count_intact(&mut client, 1000..KEYS + 100, 0), KEYS - 1000, "{flags}");
        assert!(client.pipeline(&reads) == expected, "{flags}");
        assert_eq!(client.pipeline(["SELECT 3", "GET other", "SELECT 0"])[1], "3");
        assert_eq!(client.info("ssd_errors"), 0);
        fill(&mut client, 0..1000, version + 1);
        stop(server);
    }
    assert_eq!([disk.files("ssd").len(), disk.files("image").len()], [2, 2]);
    for path in [disk.files("ssd"), disk.files("image")].concat() {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn the_keys_in_ram_are_saved_also_when_the_tier_is_full() {
    for policy in ["allkeys-lru", "noeviction"] {
        let (disk, flags) =
            (Disk::new(), format!("--maxmemory 4mb --ssd-size 8mb --maxmemory-policy {policy}"));
        let server = disk.start(&flags);
        let mut client = server.client();
        for_keys(&mut client, 0..20_000, |key| format!("SET k{key} {}", value(key, 0)));
        let log = stop(server);
        let logged = |log: String, word: &str| -> usize {
            log.rsplit_once(word).unwrap().1.split(' ').next().unwrap().parse().unwrap()
        };
        let server = disk.start(&flags);
        let loaded = logged(server.log(), "loaded ");
        assert!(loaded > 8500 && loaded == logged(log, "saving "), "{loaded}");
        // The copies that reads make in RAM push the keys there into the full tier.
        let found = count_intact(&mut server.client(), 0..20_000, 0);
        assert!(found + server.client().info("evicted_keys") >= loaded);
    }
}

#[test]
fn keys_expire_while_the_server_is_stopped() {
    let disk = Disk::new();
    let server = disk.start("");
    server.client().pipeline(["SET brief v PX 100", "SET long v EX 1000"]);
    stop(server);
    let server = disk.start("");
    let mut client = server.client();
    eventually("it has expired", || client.run("DBSIZE") == ":1");
    assert!(client.run("TTL long").integer() > Some(900));
}

#[test]
fn shutdown_saves_unless_it_is_told_not_to() {
    let disk = Disk::new();
    for (command, size_afterwards) in
        [("SHUTDOWN", ":1"), ("SHUTDOWN NOSAVE", ":0"), ("SHUTDOWN SAVE", ":1")]
    {
        let mut server = disk.start("");
        server.client().send(format!("SET k v\r\n{command}\r\n"));
        assert!(server.wait().success());
        assert_eq!(disk.start("").client().run("DBSIZE"), size_afterwards);
    }
}

/// Starts a server, and returns as soon as it answers.
fn start_loading(disk: &Disk, flags: &str) -> (std::process::Child, Client) {
    loop {
        let (port, mut client) = (free_port(), None);
        let mut command = Command::new(binary());
        command.args(
            disk.flags(&format!("--port {port} --loglevel nothing {flags}")).split_whitespace(),
        );
        let mut process = command.spawn().unwrap();
        eventually("it listens or exits", || {
            client = Client::connect(("127.0.0.1", port))
                .ok()
                .filter(|_| process.try_wait().unwrap().is_none());
            client.is_some() || process.try_wait().unwrap().is_some()
        });
        match client {
            Some(client) => return (process, client),
            None => {
                assert_eq!(process.wait().unwrap().code(), Some(1), "only a taken port ends it")
            }
        }
    }
}

#[test]
fn it_answers_loading_until_it_is_ready_and_a_kill_meanwhile_loses_nothing() {
    const KEYS: usize = 80_000;
    let disk = Disk::new();
    let server = disk.start("");
    fill(&mut server.client(), 0..KEYS, 0);
    stop(server);
    let (mut process, mut client) = start_loading(&disk, "--shards 3");
    let replies = client.pipeline([
        "GET k1",
        "SET k1 v",
        "PING",
        "CONFIG SET maxmemory 1",
        "INFO persistence",
    ]);
    process.kill().and_then(|()| process.wait()).unwrap();
    assert!(replies[..4].iter().all(|it| *it == "-LOADING Redis is loading the dataset in memory"));
    assert!(replies[4].to_string().contains("loading:1"));
    assert_eq!(count_intact(&mut disk.start("--shards 2").client(), 0..KEYS, 0), KEYS);
    assert_eq!(disk.files("ssd").len(), 2);
}

#[test]
fn after_a_kill_at_any_moment_no_old_value_comes_back() {
    const KEYS: usize = 12_000;
    let (disk, mut rng) = (Disk::new(), fastrand::Rng::with_seed(1));
    let (mut warm, mut cold) = (0, 0);
    for round in 0..12 {
        let mut server = disk.start(["--shards 4", "--shards 4", "--shards 3"][round % 3]);
        let mut client = server.client();
        assert_eq!(count_intact(&mut client, KEYS..KEYS + 100, 0), 0);
        let found = count_intact(&mut client, 0..KEYS, round.saturating_sub(1));
        assert!(found == KEYS || round == 0 || server.log().contains("start empty"));
        *if found == KEYS { &mut warm } else { &mut cold } += 1;
        fill(&mut client, KEYS..KEYS + 100, 0);
        fill(&mut client, 0..KEYS, round);
        for_keys(&mut client, KEYS..KEYS + 100, |key| format!("DEL k{key}"));
        drop(client);
        // While it runs, early or late in its stop, or after it.
        let last_words = ["ready", "SIGTERM", "saving", "stopped"][round % 4];
        if last_words != "ready" {
            server.signal("TERM");
        }
        eventually("it gets that far", || server.log().contains(last_words));
        (0..rng.u8(..)).for_each(|_| std::thread::yield_now());
        server.kill();
    }
    assert!(warm >= 2 && cold >= 3);
}

#[test]
fn the_files_of_format_version_1_open_whole() {
    for flags in ["--shards 1", "--shards 2 --ssd-size 4mb"] {
        let (disk, fixture) =
            (Disk::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/ssd-v1.tar.gz"));
        assert!(
            Command::new("tar")
                .args(["xzf", fixture])
                .current_dir(&disk.0)
                .status()
                .unwrap()
                .success()
        );
        let server = disk.start(&format!("--ssd-size 512kb {flags}"));
        let mut client = server.client();
        for (read, reply) in [
            ("DBSIZE", ":12"),
            ("GET string", "text"),
            ("PEXPIRETIME string", ":9999999999123"),
            ("GETRANGE in-pieces 4998 5003", "\0\0end"),
            ("GETRANGE in-image 399998 400003", "\0\0end"),
            ("HGETALL hash", "*[a, 1, b, 2]"),
            ("LRANGE list 0 -1", "*[a, b]"),
            ("SMEMBERS integers", "*[1, 2, 3]"),
            ("SMEMBERS set", "*[a, b]"),
            ("ZRANGE zset 0 -1 WITHSCORES", "*[a, 1.5, b, 2]"),
            ("HMGET large-hash f0 f299", "*[0, 299]"),
            ("LRANGE large-list 298 -1", "*[298, 299]"),
            ("SCARD large-set", ":300"),
            ("ZRANGE large-zset -1 -1 WITHSCORES", "*[m299, 299]"),
            ("SELECT 5", "+OK"),
            ("GET swapped", "yes"),
        ] {
            assert_eq!(client.run(read), reply, "{read}");
        }
        assert_eq!(client.info("ssd_errors"), 0);
    }
}
