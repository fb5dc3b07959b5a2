//! The dump file, as a real Redis reads it.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use shale_tests::{Client, Server, Value, encode, eventually, shale};

const STARTED: &str = "+Background saving started";
const IN_PROGRESS: &str = "-ERR Background save already in progress";
/// With this the file hardly grows, until the delay is set to 0.
const SLOW: &str = "--rdb-key-save-delay 50000";
const TIER: &str = "--shards 2 --maxmemory 2mb --ssd-size 32mb";
const LIBRARY: &str = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";

/// By database and key: the deadline, and replies that show the whole value.
type Contents = BTreeMap<(u8, String), Vec<Value>>;

pub fn redis_on(server: &Server) -> Server {
    Server::spawn(|| {
        let mut command = shale_tests::peer::command();
        command.args(["--sanitize-dump-payload", "yes", "--dir"]);
        command.arg(server.folder());
        command
    })
}

/// The first letter of a key tells its type.
fn questions(key: &str) -> Vec<String> {
    let questions: &[&str] = match key.as_bytes()[0] {
        b'l' => &["LRANGE _ 0 -1"],
        b'h' => &["HGETALL _"],
        b'm' => &["SORT _ ALPHA"],
        b'z' => &["ZRANGE _ 0 -1 WITHSCORES"],
        b'x' => &["XRANGE _ - +", "XINFO GROUPS _", "XPENDING _ group"],
        _ => &["GET _"],
    };
    ["PEXPIRETIME _"].iter().chain(questions).map(|it| it.replace('_', key)).collect()
}

fn contents(server: &Server) -> Contents {
    let (mut client, mut contents) = (server.client(), Contents::new());
    for db in [0, 1, 2, 15] {
        client.run(&format!("SELECT {db}"));
        let keys: Vec<_> = client.run("KEYS *").items().iter().map(Value::to_string).collect();
        for keys in keys.chunks(200) {
            let mut replies = client.pipeline(keys.iter().flat_map(|it| questions(it))).into_iter();
            for key in keys {
                let mut replies: Vec<_> = replies.by_ref().take(questions(key).len()).collect();
                if let (true, Value::List(_, items)) = (key.starts_with('h'), &mut replies[1]) {
                    let mut pairs: Vec<_> = items.chunks(2).map(<[_]>::to_vec).collect();
                    pairs.sort();
                    *items = pairs.concat();
                }
                contents.insert((db, key.clone()), replies);
            }
        }
    }
    contents
}

#[track_caller]
fn assert_saved(server: &Server, expected: &Contents) {
    let saved = contents(&redis_on(server));
    for name in expected.keys().chain(saved.keys()) {
        assert_eq!(saved.get(name), expected.get(name), "{name:?}");
    }
}

#[track_caller]
fn run_all<C: AsRef<str>>(client: &mut Client, commands: impl IntoIterator<Item = C>) {
    for commands in commands.into_iter().collect::<Vec<_>>().chunks(200) {
        for (reply, command) in client.pipeline(commands).iter().zip(commands) {
            assert!(!reply.to_string().starts_with('-'), "{:.50}: {reply}", command.as_ref());
        }
    }
}

fn status(client: &mut Client) -> String {
    let info = client.run("INFO persistence").to_string();
    info.lines().find_map(|it| it.strip_prefix("rdb_last_bgsave_status:")).unwrap().into()
}

/// Lets a background save end, and gives its status.
fn finish(client: &mut Client) -> String {
    assert_eq!(client.run("CONFIG SET rdb-key-save-delay 0"), "+OK");
    eventually("the save ends", || client.info("rdb_bgsave_in_progress") == 0);
    status(client)
}

fn files(server: &Server) -> Vec<String> {
    let names = fs::read_dir(server.folder()).unwrap().map(|it| it.unwrap().file_name());
    names.map(|name| name.into_string().unwrap()).filter(|name| name != "log").collect()
}

fn noise(len: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(len as u64);
    (0..len).map(|_| rng.alphanumeric()).collect()
}

/// A collection of each type with `len` elements, under a key that ends with that number.
fn collections(len: usize) -> Vec<String> {
    let words = |word: fn(usize) -> String| (0..len).map(word).collect::<Vec<_>>().join(" ");
    let mut commands = vec![
        format!("RPUSH l{len} {}", words(|n| format!("item-{n:030}"))),
        format!("HSET h{len} {}", words(|n| format!("field{n} {}", n * 1000))),
        format!("SADD m{len} {}", words(|n| format!("member{n}"))),
        format!("SADD mi{len} {}", words(|n| n.to_string())),
        format!("ZADD z{len} inf top {}", words(|n| format!("{n}.5 member{n}"))),
    ];
    commands.extend((1..=len).map(|n| format!("XADD x{len} {n}-1 f{} {n}", n / 7 % 2)));
    commands.extend([
        format!("XGROUP CREATE x{len} group 0"),
        format!("XREADGROUP GROUP group reader COUNT 2 STREAMS x{len} >"),
        format!("PEXPIRE h{len} 9000000"),
    ]);
    commands
}

#[test]
fn redis_loads_every_type_with_its_deadline_and_database_and_the_functions() {
    let server = Server::start("");
    let mut client = server.client();
    let strings = ["", "0", "-129", "70000", "007", "4294967296"].map(String::from);
    let long = ["ab".repeat(11), "abc".repeat(40_000), noise(300_000), "a".repeat(1_100_000)];
    run_all(
        &mut client,
        strings.iter().chain(&long).zip(0..).map(|(it, n)| format!("SET s{n} {it}")),
    );
    run_all(&mut client, collections(1500));
    for db in [1, 15] {
        run_all(&mut client, [format!("SELECT {db}"), format!("SET 12 {db} EX 9000")]);
        run_all(&mut client, collections(db + 2));
    }
    run_all(&mut client, ["XDEL x17 5-1", "XGROUP CREATE xempty group $ MKSTREAM", "SWAPDB 1 2"]);
    assert_eq!(client.call(["FUNCTION", "LOAD", LIBRARY]), "lib");
    let expected = contents(&server);
    let sizes = ["yes", "no"].map(|compresses| {
        run_all(&mut client, [&format!("CONFIG SET rdbcompression {compresses}"), "SAVE"]);
        assert_saved(&server, &expected);
        fs::metadata(server.folder().join("dump.rdb")).unwrap().len()
    });
    assert!(sizes[0] + 100_000 < sizes[1], "{sizes:?}");
    assert_eq!(redis_on(&server).client().run("FCALL seven 0"), ":7");
    assert_eq!(files(&server), ["dump.rdb"]);
}

/// Starts a slow save of more than its queue takes, and returns what it must have.
fn begin_slow_save(server: &Server, extras: Vec<String>) -> Contents {
    let mut client = server.client();
    run_all(&mut client, extras);
    run_all(&mut client, ["SELECT 0"]);
    run_all(&mut client, (0..3000).map(|n| format!("SET s{n} {n:0900}")));
    let expected = contents(server);
    assert_eq!(client.pipeline(["BGSAVE", "SET s0 later"]), [STARTED, "+OK"]);
    expected
}

#[test]
fn a_snapshot_has_the_moment_of_its_bgsave_whatever_is_written_next() {
    for flags in ["", TIER] {
        let server = Server::start(&format!("{SLOW} {flags}"));
        let mut extras: Vec<_> = (2..22).flat_map(collections).collect();
        for db in [1, 15] {
            extras.push(format!("SELECT {db}"));
            extras.extend((0..100).map(|n| format!("SET s{n} {db}")));
        }
        let expected = begin_slow_save(&server, extras);
        let mut client = server.client();
        let change = |n: usize| match n % 12 {
            0 => vec![format!("SET s{n} new")],
            1 => vec![format!("DEL s{n}"), format!("SET s{n} again")],
            2 => vec![format!("RENAME s{n} sr{n}")],
            3 => vec![format!("APPEND s{n} more"), format!("PEXPIRE s{n} 1")],
            4 => vec![format!("EVAL redis.call('set',ARGV[1],1) 0 s{n}")],
            5 => vec!["MULTI".into(), format!("DEL s{n}"), "DBSIZE".into(), "EXEC".into()],
            6 => vec![format!("MOVE s{n} 2")],
            7 => (0..8).map(|nth| format!("SET snew{n}-{nth} 1")).collect(),
            _ => Vec::new(),
        };
        run_all(&mut client, (0..3000).flat_map(change));
        for len in 2..22 {
            let on_collections =
                ["XACK x_ group 1-1", "LPOP l_", "PERSIST h_", "SMOVE m_ mi_ member0"];
            run_all(&mut client, on_collections.map(|it| it.replace('_', &len.to_string())));
        }
        run_all(&mut client, ["SWAPDB 0 1", "SET s5 swapped", "SELECT 15", "FLUSHDB", "SET s1 1"]);
        assert_eq!(client.pipeline(["BGSAVE", "SAVE"]), [IN_PROGRESS; 2]);
        assert_eq!(client.info("current_save_keys_total"), expected.len());
        assert!(flags.is_empty() || client.info("ssd_demotions") > 1000);
        assert_eq!(finish(&mut client), "ok");
        assert!(client.info("rdb_changes_since_last_save") > 3000);
        assert_saved(&server, &expected);
    }
}

#[test]
fn keys_that_are_evicted_meanwhile_are_saved_all_the_same() {
    for flags in ["--maxmemory 5mb", "--maxmemory 2mb --ssd-size 5mb"] {
        let server = Server::start(&format!("{SLOW} --shards 2 --eviction fifo {flags}"));
        let pieced = (0..10).map(|n| format!("SET sbig{n} {}", noise(20_000 + n))).collect();
        let expected = begin_slow_save(&server, pieced);
        let mut client = server.client();
        run_all(&mut client, (0..1600).map(|n| format!("SET snew{n} {}", "x".repeat(7000))));
        assert!(client.info("evicted_keys") > 2000);
        assert_eq!(finish(&mut client), "ok");
        assert_saved(&server, &expected);
    }
}

#[test]
fn a_write_to_a_large_value_waits_for_the_file_while_other_keys_are_served() {
    let server = Server::start("--shards 1");
    let (mut client, mut writer) = (server.client(), server.client());
    run_all(&mut client, collections(2000));
    let expected = contents(&server);
    let writes = ["LPOP l2000", "DEL z2000", "EVAL redis.call('hdel','h2000','field1') 0"];
    run_all(&mut client, ["BGSAVE"].into_iter().chain(writes));
    assert_eq!(finish(&mut client), "ok");
    assert_saved(&server, &expected);
    run_all(&mut client, ["CONFIG SET rdb-key-save-delay 600000000", "BGSAVE"]);
    writer.send(encode(["LPOP", "l2000"]));
    (0..50).for_each(|n| run_all(&mut client, [format!("SET s{n} new")]));
    assert!(!writer.has_reply());
}

#[test]
fn writes_and_scripts_get_no_further_ahead_of_a_slow_disk_than_the_queue_allows() {
    const KEYS: usize = 300;
    const SIZE: usize = 50_000;
    let server = Server::start("--rdb-key-save-delay 1000 --rdbcompression no");
    let mut client = server.client();
    for delete in ["DEL s_", "EVAL redis.call('del','s_') 0"] {
        run_all(&mut client, (0..KEYS).map(|n| format!("SETRANGE s{n} {SIZE} {n}")));
        let expected = contents(&server);
        run_all(&mut client, ["BGSAVE"]);
        run_all(&mut client, (0..KEYS).map(|n| delete.replace('_', &n.to_string())));
        let written = client.info("current_save_keys_processed");
        let is_over = client.info("rdb_bgsave_in_progress") == 0;
        assert!(is_over || (KEYS - written) * SIZE < 10 << 20, "{written}");
        eventually("the save ends", || client.info("rdb_bgsave_in_progress") == 0);
        assert_saved(&server, &expected);
    }
}

#[test]
fn a_large_flushdb_waits_for_the_snapshot_while_other_clients_go_on() {
    let server = Server::start(SLOW);
    let (mut client, mut flusher) = (server.client(), server.client());
    run_all(&mut client, (0..5000).map(|n| format!("SET s{n} 1")));
    run_all(&mut client, ["BGSAVE"]);
    flusher.send(encode(["FLUSHDB"]));
    (0..50).for_each(|_| assert_eq!(client.run("DBSIZE"), ":5000"));
    assert_eq!(finish(&mut client), "ok");
    assert_eq!(flusher.reply(), "+OK");
    assert_eq!(client.run("DBSIZE"), ":0");
    assert_eq!(redis_on(&server).client().run("DBSIZE"), ":5000");
}

#[test]
fn snapshots_under_racing_transfers_keep_the_sum_and_the_number_of_keys() {
    const ACCOUNTS: usize = 1500;
    const TOKENS: usize = 2;
    let transfer = |port, seed: usize, is_over: &AtomicBool| {
        let mut client = Client::connect(("127.0.0.1", port)).unwrap();
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        for round in (0..1_000_000).take_while(|_| !is_over.load(Relaxed)) {
            let [from, to] = [(); 2].map(|()| rng.usize(..ACCOUNTS));
            let debit = format!("HINCRBY h{from} sum -7");
            let credit = format!("HINCRBY h{to} sum 7");
            let rename = format!("RENAME s{seed}-{round} s{seed}-{}", round + 1);
            run_all(&mut client, ["MULTI", &debit, &credit, "EXEC", &rename]);
        }
    };
    let audit = "local sum = 0 for _, key in ipairs(redis.call('keys', 'h*')) do \
        sum = sum + redis.call('hget', key, 'sum') end return {sum, redis.call('dbsize')}";
    for flags in ["", TIER] {
        let server = Server::start(flags);
        let (mut client, is_over) = (server.client(), &AtomicBool::new(false));
        run_all(&mut client, (0..ACCOUNTS).map(|n| format!("HSET h{n} sum 100 notes {n:02000}")));
        run_all(&mut client, (0..TOKENS).map(|seed| format!("SET s{seed}-0 token")));
        let audits = thread::scope(|scope| {
            (0..TOKENS)
                .for_each(|seed| _ = scope.spawn(move || transfer(server.port, seed, is_over)));
            let audits = scope.spawn(|| {
                [(); 3].map(|()| {
                    (client.run("SAVE"), redis_on(&server).client().call(["EVAL", audit, "0"]))
                })
            });
            let audits = audits.join();
            is_over.store(true, Relaxed);
            audits.unwrap()
        });
        for (reply, totals) in audits {
            assert_eq!(reply, "+OK");
            assert_eq!(
                totals.to_string(),
                format!("*[:{}, :{}]", 100 * ACCOUNTS, ACCOUNTS + TOKENS)
            );
        }
    }
}

#[test]
fn flushall_calls_a_save_off_and_with_rules_empties_the_file() {
    let server = Server::start(SLOW);
    let mut client = server.client();
    run_all(&mut client, ["SET s 1", "SAVE"]);
    let expected = contents(&server);
    run_all(&mut client, (0..2000).map(|n| format!("SET s{n} 1")));
    assert_eq!(client.pipeline(["BGSAVE", "FLUSHALL"]), [STARTED, "+OK"]);
    assert_eq!(finish(&mut client), "ok");
    assert_eq!(files(&server), ["dump.rdb"]);
    assert_saved(&server, &expected);
    assert_eq!(client.call(["CONFIG", "SET", "save", "3600 1"]), "+OK");
    run_all(&mut client, ["FLUSHALL"]);
    eventually("it is saved", || client.info("rdb_changes_since_last_save") == 0);
    assert_saved(&server, &Contents::new());
}

#[test]
fn a_full_disk_leaves_the_old_file_and_stops_writes_until_a_save_succeeds() {
    let mut server = Server::spawn(|| {
        let (shale, mut command) = (shale("--save 3600 1"), Command::new("sh"));
        command.args(["-c", "ulimit -f 200; exec \"$@\"", "sh"]).arg(shale.get_program());
        command.args(shale.get_args());
        command
    });
    let mut client = server.client();
    let is_refused = |reply: Value| reply.to_string().contains("MISCONF Redis is configured");
    let overfill = format!("SET sbig {}", noise(600_000));
    run_all(&mut client, ["SET s 1", "SAVE"]);
    let expected = contents(&server);
    run_all(&mut client, [&overfill]);
    assert!(client.run("SAVE").to_string().starts_with("-ERR cannot save: File too large"));
    let mut queuer = server.client();
    run_all(&mut queuer, ["MULTI", "SET s 2"]);
    assert_eq!(client.run("BGSAVE SCHEDULE"), STARTED);
    assert_eq!(finish(&mut client), "err");
    for request in ["SET s 2", "DEL sbig", "PING", "EVAL redis.call('del','s') 0"] {
        assert!(is_refused(client.run(request)), "{request}");
    }
    assert!(is_refused(queuer.run("EXEC")));
    assert_eq!(client.run("GET s"), "1");
    let stop_writes = |choice| format!("CONFIG SET stop-writes-on-bgsave-error {choice}");
    run_all(&mut client, [&stop_writes("no"), "DEL sbig", &stop_writes("yes")]);
    assert!(is_refused(client.run("SET s 2")));
    run_all(&mut client, ["SAVE", &overfill]);
    assert_eq!(status(&mut client), "ok");
    server.signal("TERM");
    assert_eq!(server.wait().code(), Some(1));
    assert!(server.log().contains("cannot save \"dump.rdb\": File too large"));
    assert_eq!(files(&server), ["dump.rdb"]);
    assert_saved(&server, &expected);
}

#[test]
fn a_stop_saves_if_it_is_told_to_or_has_rules() {
    for (flags, stop, saves) in [
        ("", "SHUTDOWN", false),
        ("", "SHUTDOWN SAVE", true),
        ("--save 3600 1 --rdbchecksum no", "SHUTDOWN", true),
        ("--save 3600 1 --save", "SHUTDOWN", false),
        ("--save 3600 1 --rdb-key-save-delay 600000000", "BGSAVE\r\nSHUTDOWN NOSAVE", false),
    ] {
        let mut server = Server::start(flags);
        server.client().run("SET s 1");
        let (expected, mut client) = (contents(&server), server.client());
        client.send(format!("{stop}\r\n"));
        assert!(server.wait().success());
        assert_eq!(files(&server).len(), usize::from(saves), "{flags} {stop}");
        if saves {
            assert_saved(&server, &expected);
        }
    }
}

#[test]
fn shutdown_is_refused_when_no_file_can_be_made() {
    let folder = tempfile::TempDir::new().unwrap();
    let mut server = Server::start(&format!("--save 3600 1 --dir {}", folder.path().display()));
    folder.close().unwrap();
    let mut client = server.client();
    assert_eq!(client.run("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN. Check logs.");
    client.send("SHUTDOWN FORCE\r\n");
    assert_eq!(server.wait().code(), Some(1));
}

#[test]
fn rules_and_transactions_start_saves_and_info_counts_them() {
    let server = Server::start("--save 3600 1 --save 1800 10 900 1000 --dbfilename other.rdb");
    let mut client = server.client();
    assert_eq!(client.run("CONFIG GET save"), "*[save, 3600 1 1800 10 900 1000]");
    for bad in ["1", "0 1", "1 -1", "1 x"] {
        let reply = client.call(["CONFIG", "SET", "save", bad]).to_string();
        assert!(reply.ends_with("Invalid save parameters"), "{reply}");
    }
    assert!(client.run("CONFIG SET dbfilename x").to_string().starts_with("-ERR "));
    assert_eq!(client.run("BGSAVE now"), "-ERR syntax error");
    let started = client.run("LASTSAVE").integer().unwrap();
    run_all(&mut client, ["MSET a 1 b 2", "RENAME a c", "DEL absent"]);
    client.call(["FUNCTION", "LOAD", LIBRARY]);
    assert_eq!((client.info("rdb_changes_since_last_save"), client.info("rdb_saves")), (5, 0));
    assert_eq!(client.call(["CONFIG", "SET", "save", "1 5"]), "+OK");
    eventually("a rule saves", || client.info("rdb_changes_since_last_save") == 0);
    let saved = client.run("LASTSAVE").integer().unwrap();
    assert!(saved > started && saved as usize == client.info("rdb_last_save_time"));
    let replies = client.pipeline(["MULTI", "BGSAVE", "SET d 1", "EXEC"]);
    assert_eq!(replies[3], "*[+Background saving scheduled, +OK]");
    eventually("the transaction is saved", || client.info("rdb_changes_since_last_save") == 0);
    assert_eq!((client.info("rdb_saves"), files(&server)), (2, vec!["other.rdb".into()]));
    let file = fs::read(server.folder().join("other.rdb")).unwrap();
    let stamp =
        String::from_utf8_lossy(&file).split_once("shale-time-ms\r").unwrap().1[..13].to_owned();
    assert!(
        (saved..=client.run("LASTSAVE").integer().unwrap())
            .contains(&(stamp.parse::<i64>().unwrap() / 1000))
    );
}
