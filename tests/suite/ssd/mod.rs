//! The SSD tier, which a client can tell only by latency.

mod faults;
mod limits;
mod resizing;
mod restart;
mod streams;

use std::ops::Range;
use std::path::PathBuf;
use std::process::Command;

use shale_tests::{Client, Server, Value, eventually};
use tempfile::TempDir;

const BACKENDS: [&str; 2] = ["--ssd-backend direct", "--ssd-backend mmap"];

/// A folder that outlives its servers.
pub struct Disk(TempDir);

impl Disk {
    pub fn new() -> Self {
        Self(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub fn flags(&self, flags: &str) -> String {
        format!("--dir {} --maxmemory 8mb --ssd-size 128mb {flags}", self.0.path().display())
    }

    fn start(&self, flags: &str) -> Server {
        Server::start(&self.flags(flags))
    }

    /// Its files with this extension, by name.
    fn files(&self, extension: &str) -> Vec<PathBuf> {
        let paths = self.0.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        let mut paths: Vec<_> = paths.filter(|it| it.extension().unwrap() == extension).collect();
        paths.sort();
        paths
    }
}

/// A folder with the example of a version of the format.
pub fn unpacked(version: u32) -> Disk {
    let fixture = format!("{}/fixtures/ssd-v{version}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let disk = Disk::new();
    let status = Command::new("tar").args(["xzf", &fixture]).current_dir(&disk.0).status();
    assert!(status.unwrap().success());
    disk
}

/// A thousand bytes that differ for each key and version.
fn value(key: usize, version: usize) -> String {
    format!("{key:07}:{version:02}").repeat(100)
}

/// Runs a command for each key, a few hundred at a time.
fn for_keys(
    client: &mut Client,
    keys: Range<usize>,
    command: impl Fn(usize) -> String,
) -> Vec<Value> {
    let batch = |first: usize| client.pipeline((first..keys.end).take(400).map(&command));
    keys.clone().step_by(400).flat_map(batch).collect()
}

#[track_caller]
pub fn fill(client: &mut Client, keys: Range<usize>, version: usize) {
    let replies = for_keys(client, keys, |key| format!("SET k{key} {}", value(key, version)));
    assert!(replies.iter().all(|reply| *reply == "+OK"));
}

/// Counts the keys that exist, none of which may have another value.
#[track_caller]
fn count_intact(client: &mut Client, keys: Range<usize>, version: usize) -> usize {
    let replies = for_keys(client, keys.clone(), |key| format!("GET k{key}"));
    let found = keys.zip(replies).filter(|(_, reply)| !reply.is_null());
    found.inspect(|(key, reply)| assert_eq!(*reply, &*value(*key, version), "k{key}")).count()
}

/// Makes nearly all keys leave RAM, by having it make room for one huge value. The second time,
/// fillers push them out of the write buffers too.
pub fn push_out(client: &mut Client) {
    let (mut size, fillers) =
        (client.info("maxmemory"), crate::keys_on_distinct_shards("filler", 4));
    for _ in 0..2 {
        while client.run(&format!("SETRANGE ballast {size} x")).integer().is_none() {
            size -= size / 64;
        }
        client.run("DEL ballast");
        client.pipeline(fillers.iter().map(|key| format!("SETRANGE {key} 50000 x")));
    }
    assert_eq!(client.run(&format!("DEL {}", fillers.join(" "))), ":4");
}

/// Keys of each type, small and large, and for each a read that shows all of it.
fn store_samples(client: &mut Client) -> Vec<String> {
    let mut reads = Vec::new();
    for len in [3, 200, 20_000] {
        let words = |word: fn(usize) -> String| (0..len).map(word).collect::<Vec<_>>().join(" ");
        client.pipeline([
            format!(
                "SET string{len} {} EXAT 9999999999",
                words(|n| n.to_string()).replace(' ', ".").repeat(4)
            ),
            format!("HSET hash{len} {}", words(|n| format!("f{n} v{n}"))),
            format!("RPUSH list{len} {}", words(|n| format!("e{n}"))),
            format!("SADD set{len} {}", words(|n| n.to_string())),
            format!("ZADD zset{len} {}", words(|n| format!("{}.5 m{n}", n % 100))),
            format!("SET {} {len}", "long".repeat(len)),
        ]);
        reads.extend([
            format!("GET string{len}"),
            format!("EXPIRETIME string{len}"),
            format!("HMGET hash{len} {}", words(|n| format!("f{n}"))),
            format!("HLEN hash{len}"),
            format!("LRANGE list{len} 0 -1"),
            format!("SORT set{len}"),
            format!("OBJECT ENCODING set{len}"),
            format!("ZRANGE zset{len} 0 -1 WITHSCORES"),
            format!("GET {}", "long".repeat(len)),
        ]);
    }
    reads
}

#[test]
fn ten_times_the_memory_reads_back_whole_with_one_read_a_key() {
    const KEYS: usize = 80_000;
    for backend in BACKENDS {
        let disk = Disk::new();
        let server = disk.start(backend);
        let mut client = server.client();
        fill(&mut client, 0..KEYS, 0);
        assert_eq!(client.run("DBSIZE").integer(), Some(KEYS as i64));
        assert!(client.info("ssd_bytes_written") < KEYS * 1200);
        assert!(client.info("ssd_index_bytes") < client.info("ssd_keys") * 22);
        assert_eq!(count_intact(&mut client, KEYS..KEYS + 5000, 0), 0);
        assert_eq!(client.info("ssd_reads"), 0);

        assert_eq!(count_intact(&mut client, 0..KEYS, 0), KEYS);
        assert!(client.info("ssd_reads") <= client.info("ssd_hits").min(KEYS + KEYS / 100));
        let written = client.info("ssd_bytes_written");
        assert_eq!(count_intact(&mut client, 0..KEYS, 0), KEYS);
        assert!(client.info("ssd_bytes_written") - written < KEYS * 10);
        for field in ["evicted_keys", "ssd_blocking_reads", "ssd_errors"] {
            assert_eq!(client.info(field), 0, "{field}");
        }
        assert!(server.memory("VmHWM") < (8 + 24) << 20);
        assert!(client.run("INFO ssd").to_string().contains(&backend[6..].replace(' ', ":")));
    }
}

#[test]
fn values_of_every_type_and_size_come_back_as_they_were() {
    let disk = Disk::new();
    let server = disk.start("--maxmemory 16mb");
    let mut client = server.client();
    let reads = store_samples(&mut client);
    let expected = client.pipeline(&reads);
    for round in 1..=2 {
        fill(&mut client, 0..20_000, round);
        push_out(&mut client);
        let promotions = client.info("ssd_promotions");
        assert!(client.pipeline(&reads) == expected);
        assert!(client.info("ssd_promotions") >= promotions + 12);
    }
    assert_eq!(client.info("ssd_blocking_reads") + client.info("evicted_keys"), 0);
}

#[test]
fn values_that_are_each_most_of_the_memory_take_turns() {
    let disk = Disk::new();
    let server = disk.start("");
    std::thread::scope(|scope| {
        for key in ["a", "b", "c", "d"] {
            let mut client = server.client();
            scope.spawn(move || {
                let value = key.repeat(4 << 20);
                eventually("there is room", || client.call(["SET", key, &value]) == "+OK");
                for _ in 0..5 {
                    assert!(client.run(&format!("GET {key}")).bytes() == value.as_bytes());
                }
            });
        }
    });
    let mut client = server.client();
    assert!(client.run("COPY a {a}copy").to_string().starts_with("-OOM"));
    assert_eq!(client.run("DEL a b c d"), ":4");
}

#[test]
fn writes_and_deletes_need_no_read_and_readers_of_one_key_share_one() {
    let disk = Disk::new();
    let server = disk.start("");
    let mut client = server.client();
    fill(&mut client, 0..30_000, 0);
    let commands = [
        "EXISTS k1 k2 k2",
        "DEL k1 k2 k2",
        "SET k3 v NX",
        "SETNX k4 v",
        "SET k5 v XX",
        "MSET k6 v k7 v",
    ];
    assert_eq!(Value::List(b'*', client.pipeline(commands)), "*[:3, :2, $-1, :0, +OK, +OK]");
    assert_eq!((client.run("DBSIZE").integer(), client.info("ssd_reads")), (Some(29_998), 0));
    let mut readers: Vec<_> = (0..20).map(|_| server.client()).collect();
    readers.iter_mut().for_each(|reader| reader.send("GET k8\r\n"));
    readers.iter_mut().for_each(|reader| assert_eq!(reader.reply(), &*value(8, 0)));
    assert_eq!(client.info("ssd_reads"), 1);
    client.pipeline(["MULTI", "DBSIZE", "GET k9", "EXEC"]);
    assert_eq!((client.info("ssd_reads"), client.info("ssd_blocking_reads")), (2, 0));
}

#[test]
fn keys_of_both_tiers_are_listed_once_each() {
    const KEYS: usize = 20_000;
    let disk = Disk::new();
    let server = disk.start("--miss-filter-bits 12");
    let mut client = server.client();
    fill(&mut client, 0..KEYS, 0);
    fill(&mut client, 0..1000, 0);
    assert_eq!(count_intact(&mut client, 1000..2000, 0), 1000);
    let mut expected: Vec<_> = (0..KEYS).map(|key| format!("k{key}")).collect();
    expected.sort();
    let assert_complete = |keys: &[Value]| {
        let mut keys: Vec<_> = keys.iter().map(Value::to_string).collect();
        keys.sort();
        assert!(keys == expected, "{} keys", keys.len());
    };
    let (mut cursor, mut scanned) = ("0".to_owned(), Vec::new());
    for round in 0.. {
        let reply = client.run(&format!("SCAN {cursor} COUNT 100"));
        scanned.extend_from_slice(reply.items()[1].items());
        cursor = reply.items()[0].to_string();
        // Keys move between the tiers meanwhile.
        let first = round * 97 % (KEYS - 100);
        assert_eq!(count_intact(&mut client, first..first + 100, 0), 100);
        if cursor == "0" {
            break;
        }
    }
    assert_complete(&scanned);
    assert!(client.info("ssd_blocking_reads") < 200);
    assert_complete(client.run("KEYS *").items());
    let picks = client.pipeline(["RANDOMKEY"; 100]);
    assert!(picks.iter().all(|key| expected.binary_search(&key.to_string()).is_ok()));

    client.run("SWAPDB 0 1");
    assert_eq!(count_intact(&mut client, 0..KEYS, 0), 0);
    client.run("SELECT 1");
    assert_eq!(count_intact(&mut client, 0..KEYS, 0), KEYS);
    client.run("FLUSHALL");
    assert_eq!(count_intact(&mut client, 0..KEYS, 0), 0);
    eventually("the records are freed", || client.info("ssd_bytes") == 0);
}

#[test]
fn keys_expire_on_the_ssd_unread() {
    let disk = Disk::new();
    let server = disk.start("");
    let mut client = server.client();
    for_keys(&mut client, 0..30_000, |key| {
        format!("SET k{key} {} PX {}", value(key, 0), if key % 2 == 0 { 1500 } else { 1_000_000 })
    });
    eventually("half have expired", || client.run("DBSIZE") == ":15000");
    assert_eq!((client.info("expired_keys"), client.info("ssd_reads")), (15_000, 0));
    assert!(client.run("INFO keyspace").to_string().contains("keys=15000,expires=15000"));
    assert_eq!(count_intact(&mut client, 0..30_000, 0), 15_000);
}

#[test]
fn a_write_that_overtakes_a_read_or_a_demotion_wins() {
    const KEYS: usize = 3000;
    let disk = Disk::new();
    let server = disk.start("--maxmemory 2mb --ssd-size 8mb");
    let is_done = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        for seed in 0..3 {
            let (mut client, mut rng, is_done) =
                (server.client(), fastrand::Rng::with_seed(seed), &is_done);
            scope.spawn(move || {
                while !is_done.load(std::sync::atomic::Ordering::Relaxed) {
                    client.pipeline((0..30).map(|_| format!("GET k{}", rng.usize(..KEYS))));
                }
            });
        }
        let mut client = server.client();
        let outcome = scope.spawn(move || {
            for version in 0..12 {
                fill(&mut client, 0..KEYS, version);
                for_keys(&mut client, 0..KEYS / 3, |key| format!("DEL k{}", key * 3));
                assert_eq!(count_intact(&mut client, 0..KEYS, version), KEYS / 3 * 2);
            }
        });
        let outcome = outcome.join();
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        outcome.unwrap();
    });
}
