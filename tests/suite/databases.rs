//! Other numbers of databases than 16.

use shale_tests::{Client, Server, eventually};

use crate::loading::Folder;
use crate::ssd::{push_out, unpacked};

const OUT_OF_RANGE: &str = "-ERR DB index is out of range";

fn long_key() -> String {
    "k".repeat(300)
}

/// Gives every database the same keys, with values that name it.
fn fill_all(client: &mut Client) {
    for db in 0..256 {
        let replies = client.pipeline([
            format!("SELECT {db}"),
            format!("MSET a {db} b {db} c {db} d {db} {} {db}", long_key()),
            format!("SET large {} EX 9999", format!("{db:03}").repeat(1500)),
            format!("RPUSH list {db}"),
        ]);
        assert!(replies.iter().all(|it| *it == "+OK" || *it == ":1"), "{db}: {replies:?}");
    }
}

/// Whether `db` has just what [`fill_all`] gave to `origin`.
#[track_caller]
fn assert_holds(client: &mut Client, db: usize, origin: usize) {
    let (select, mget) = (format!("SELECT {db}"), format!("MGET a b c d {}", long_key()));
    let replies =
        client.pipeline([&select, &mget, "GETRANGE large -3 -1", "LINDEX list 0", "DBSIZE"]);
    let five = vec![origin.to_string(); 5].join(", ");
    let expected = format!("+OK *[{five}] {origin:03} {origin} :7");
    assert_eq!(replies.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "), expected);
}

fn stop(mut server: Server) {
    server.signal("TERM");
    assert!(server.wait().success());
}

#[test]
fn every_command_that_names_a_database_keeps_to_their_number() {
    for count in [1, 4, 16, 17, 256] {
        let server =
            Server::start(&if count == 16 { "".into() } else { format!("--databases {count}") });
        let mut client = server.client();
        assert_eq!(client.run("CONFIG GET databases"), &*format!("*[databases, {count}]"));
        client.run("SET k v");
        for command in ["SELECT #", "MOVE k #", "COPY k other DB #", "SWAPDB 0 #", "SWAPDB # 0"] {
            assert_eq!(client.run(&command.replace('#', &count.to_string())), OUT_OF_RANGE);
        }
        let select = format!("return redis.pcall('select', {count})");
        assert_eq!(client.call(["EVAL", &select, "0"]), OUT_OF_RANGE);
        // The keys after a SELECT that fails are still those of the old database.
        let replies = client.pipeline(["MULTI", &format!("SELECT {count}"), "RENAME k a", "EXEC"]);
        assert_eq!(replies[3], &*format!("*[{OUT_OF_RANGE}, +OK]"));
        let last = count - 1;
        assert_eq!(client.run(&format!("COPY a b DB {last}")), ":1");
        assert_eq!(client.pipeline([&format!("SELECT {last}"), "GET b"])[1], "v");
        assert!(client.run("INFO keyspace").to_string().contains(&format!("db{last}:keys=")));
        assert_eq!(client.pipeline(["FLUSHALL", "DBSIZE"])[1], ":0");
    }
}

#[test]
fn all_256_fit_in_little_memory_and_a_flush_or_a_swap_touches_only_its_own() {
    let server = Server::start("--databases 256 --maxmemory 8mb --miss-filter-bits 12");
    let (mut client, mut listener) = (server.client(), server.client());
    fill_all(&mut client);
    assert_eq!(client.info("evicted_keys"), 0);
    assert_eq!(client.run("INFO keyspace").to_string().matches(":keys=7,expires=1,").count(), 256);
    client.pipeline(["SELECT 1", "FLUSHDB", "SELECT 200", "FLUSHDB", "SWAPDB 0 255"]);
    for db in (2..255).filter(|&db| db != 200) {
        assert_holds(&mut client, db, db);
    }
    assert_holds(&mut client, 0, 255);
    assert_eq!(client.run("KEYS *").items().len(), 7);
    assert_holds(&mut client, 255, 0);
    assert_eq!(client.pipeline(["SELECT 200", "KEYS *"])[1], "*[]");
    listener.run("PSUBSCRIBE __keyevent@*");
    client.pipeline(["CONFIG SET notify-keyspace-events Ex", "SELECT 255", "SET brief v PX 1"]);
    assert_eq!(listener.reply().items()[2], "__keyevent@255__:expired");
    client.run("FLUSHALL");
    eventually("the memory comes back", || client.info("used_memory") < 1 << 20);
}

#[test]
fn databases_that_eviction_has_emptied_leave_their_memory_to_the_next() {
    let server = Server::start("--databases 256 --maxmemory 1mb --shards 1");
    let mut client = server.client();
    let pairs: String = (0..600).map(|key| format!(" {key} {key:050}")).collect();
    for db in 0..256 {
        assert_eq!(client.pipeline([format!("SELECT {db}"), format!("MSET{pairs}")])[1], "+OK");
    }
    let keyspace = client.run("INFO keyspace").to_string();
    let count = |rest: &str| rest.split(',').next().unwrap().parse::<usize>().unwrap();
    assert!(keyspace.split(":keys=").skip(1).map(count).sum::<usize>() > 6000, "{keyspace}");
}

#[test]
fn a_dump_and_the_tier_keep_them_all_and_a_start_with_too_few_changes_nothing() {
    for (storage, source) in
        [("--save 9999 1", "dump.rdb"), ("--maxmemory 8mb --ssd-size 16mb", "the SSD tier")]
    {
        let folder = Folder::new();
        let server = folder.start(&format!("{storage} --databases 256"));
        let mut client = server.client();
        fill_all(&mut client);
        if storage.contains("ssd") {
            push_out(&mut client);
        }
        client.run("SWAPDB 3 250");
        stop(server);
        for shards in [4, 3] {
            let refusal = folder.refusal(&format!("{storage} --shards {shards} --databases 255"));
            let cause = "it has keys in database 255, and --databases is 255";
            assert!(refusal.contains(source) && refusal.contains(cause), "{refusal}");
            let server = folder.start(&format!("{storage} --shards {shards} --databases 256"));
            let mut client = server.client();
            for db in 0..256 {
                assert_holds(&mut client, db, if [3, 250].contains(&db) { 253 - db } else { db });
            }
            stop(server);
        }
        // Once the others are empty, fewer will do, whatever their keys were first written to.
        let server = folder.start(&format!("{storage} --shards 3 --databases 256"));
        server
            .client()
            .pipeline((4..256).flat_map(|db| [format!("SELECT {db}"), "FLUSHDB".into()]));
        stop(server);
        let server = folder.start(&format!("{storage} --shards 3 --databases 4"));
        assert_holds(&mut server.client(), 3, 250);
        assert_eq!(server.client().run("SELECT 4"), "-ERR DB index is out of range");
        stop(server);
        // Older releases had 16 databases under any lower setting.
        let server = folder.start(&format!("{storage} --shards 3 --databases 1"));
        assert_holds(&mut server.client(), 3, 250);
        assert_eq!(server.client().run("CONFIG GET databases"), "*[databases, 16]");
    }
}

#[test]
fn a_snapshot_has_the_keys_that_are_only_in_the_tier_and_redis_loads_it() {
    let server = Server::start("--databases 256 --maxmemory 8mb --ssd-size 16mb");
    let mut client = server.client();
    fill_all(&mut client);
    push_out(&mut client);
    assert_eq!(client.pipeline(["SWAPDB 0 255", "SAVE"])[1], "+OK");
    let redis = Server::spawn(|| {
        let program = std::env::var("REDIS_SERVER").unwrap_or("redis-server".into());
        let mut command = std::process::Command::new(program);
        command.args(["--bind", "127.0.0.1", "--databases", "256", "--dir"]).arg(server.folder());
        command
    });
    for (db, origin) in [(0, 255), (16, 16), (100, 100), (255, 0)] {
        assert_holds(&mut redis.client(), db, origin);
    }
}

#[test]
fn the_files_of_format_version_4_open_whole() {
    for flags in ["--shards 1 --ssd-size 512kb", "--shards 2 --ssd-size 4mb"] {
        let disk = unpacked(4);
        let server = Server::start(&disk.flags(&format!("--databases 256 {flags}")));
        let mut client = server.client();
        for (db, read, reply) in [
            (0, "GET swapped", "from 200"),
            (16, "HGETALL hash", "*[a, 1]"),
            (200, "GET swapped", "from 0"),
            (254, "GETRANGE in-image 399998 400003", "\0\0end"),
            (255, "GETRANGE in-pieces 4998 5003", "\0\0end"),
        ] {
            let replies = client.pipeline([&format!("SELECT {db}"), read, "DBSIZE"]);
            assert!(replies[1] == reply && replies[2] == ":1", "{db}: {replies:?}");
        }
        assert_eq!(client.info("ssd_errors"), 0);
    }
}
