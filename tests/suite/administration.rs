//! DELMATCH, CONFIG SET, DEBUG and CLIENT LIST.

use shale_tests::{Server, eventually};

use crate::ssd::{Disk, push_out};

#[test]
fn delmatch_deletes_what_matches_on_all_shards_and_both_tiers() {
    let disk = Disk::new();
    let server = Server::start(&disk.flags("--maxmemory 2mb --ssd-size 64mb"));
    let mut client = server.client();
    let fill = |keys: std::ops::Range<usize>| keys.map(|n| format!("MSET user:{n} 1 page:{n} 1"));
    client.pipeline(fill(0..2000));
    push_out(&mut client);
    client.pipeline(fill(2000..3000));
    client.pipeline(["SELECT 1", "SET user:1 1", "SELECT 0"]);
    let commands =
        ["DELMATCH user:*", "DELMATCH user:*", "EXISTS user:1 page:1 page:2999", "KEYS user*"];
    assert_eq!(client.pipeline(commands), [":3000", ":0", ":2", "*[]"]);
    assert_eq!(client.pipeline(["SELECT 1", "GET user:1", "SELECT 0"])[1], "1");
    assert_eq!(client.pipeline(["MULTI", "DELMATCH page:?", "EXEC"])[2], "*[:10]");
    assert_eq!(client.run("EVAL return(redis.call('delmatch','page:??')) 0"), ":90");
}

#[test]
fn delmatch_reads_no_name_while_others_wait_and_tells_watchers() {
    let disk = Disk::new();
    let server = Server::start(&disk.flags("--maxmemory 2mb --ssd-size 64mb"));
    let (mut client, mut watcher) = (server.client(), server.client());
    client.pipeline((0..3000).map(|n| format!("SET k{n} {}", "v".repeat(300))));
    push_out(&mut client);
    watcher.run("WATCH k7");
    assert_eq!(client.run("DELMATCH k*"), ":3000");
    assert_eq!(client.info("ssd_blocking_reads"), 0);
    assert_eq!(watcher.pipeline(["MULTI", "EXEC"])[1], "*-1");
}

#[test]
fn a_pattern_with_many_stars_is_answered() {
    let server = Server::start("");
    let (mut client, mut subscriber) = (server.client(), server.client());
    let (pattern, name) = ("a*".repeat(60) + "b", "a".repeat(500));
    subscriber.run(&format!("PSUBSCRIBE {pattern}"));
    let commands =
        [format!("SET {name} 1"), format!("DELMATCH {pattern}"), format!("PUBLISH {name} 1")];
    assert_eq!(client.pipeline(commands), ["+OK", ":0", ":0"]);
}

#[test]
fn thresholds_decide_the_encoding_and_change_all_or_not_at_all() {
    let server = Server::start("--zset-max-ziplist-entries 1");
    let mut client = server.client();
    let mut encoding =
        |command: &str| client.pipeline(["DEL k", command, "OBJECT ENCODING k"]).remove(2);
    assert_eq!(encoding("ZADD k 1 a 2 b"), "skiplist");
    for (setting, command, before, after) in [
        ("hash-max-listpack-entries 1", "HSET k a 1 b 2", "listpack", "hashtable"),
        ("hash-max-ziplist-value 2", "HSET k a 123", "listpack", "hashtable"),
        ("set-max-intset-entries 1", "SADD k 1 2", "intset", "listpack"),
        ("set-max-listpack-entries 1", "SADD k a b", "listpack", "hashtable"),
        ("list-max-listpack-size 1", "RPUSH k a b", "listpack", "quicklist"),
    ] {
        assert_eq!(encoding(command), before);
        assert_eq!(server.client().run(&format!("CONFIG SET {setting}")), "+OK");
        assert_eq!(encoding(command), after);
    }
    let failed = "-ERR CONFIG SET failed (possibly related to argument";
    for (arguments, error) in [
        ("lua-time-limit 7 port 1", "'port') - can't set immutable config"),
        (
            "lua-time-limit 7 busy-reply-threshold 8",
            "'busy-reply-threshold') - duplicate parameter",
        ),
        ("lua-time-limit x", "'lua-time-limit') - argument couldn't be parsed into an integer"),
        ("appendonly yes", "'appendonly') - can't set immutable config"),
    ] {
        assert_eq!(client.run(&format!("CONFIG SET {arguments}")), &*format!("{failed} {error}"));
    }
    assert_eq!(client.run("CONFIG GET lua-time-limit"), "*[lua-time-limit, 5000]");
    assert_eq!(
        client.run("CONFIG SET nothing 1"),
        "-ERR Unknown option or number of arguments for CONFIG SET - 'nothing'"
    );
}

#[test]
fn debug_needs_its_flag_and_can_stop_active_expiry() {
    assert!(
        Server::start("")
            .client()
            .run("DEBUG SLEEP 0")
            .to_string()
            .starts_with("-ERR DEBUG command not allowed")
    );
    let server = Server::start("--enable-debug-command local");
    let mut client = server.client();
    client.pipeline([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "PSETEX a 1 v",
        "PSETEX b 1 v",
        "DEBUG SLEEP 0.3",
    ]);
    assert_eq!(
        client.pipeline(["DBSIZE", "GET a", "DBSIZE", "DEBUG SET-ACTIVE-EXPIRE 1"]),
        [":2", "$-1", ":1", "+OK"]
    );
    eventually("the other expires", || client.run("DBSIZE") == ":0");
    assert!(client.run("DEBUG RELOAD").to_string().starts_with("-ERR unknown subcommand"));
}

#[test]
fn client_list_describes_the_connections_of_all_cores() {
    let server = Server::start("");
    let (mut client, mut other) = (server.client(), server.client());
    other.pipeline(["CLIENT SETNAME worker", "SELECT 2", "PSUBSCRIBE a*"]);
    let line = client.run("CLIENT LIST TYPE pubsub").to_string();
    assert!(line.contains(&format!(" addr={} ", other.socket().local_addr().unwrap())), "{line}");
    assert!(
        line.contains(" name=worker ") && line.contains(" flags=P db=2 sub=0 psub=1 "),
        "{line}"
    );
    drop(other);
    eventually("it leaves the list", || client.run("CLIENT LIST").to_string().lines().count() == 1);
    assert!(client.run("CLIENT INFO").to_string().contains(" flags=N db=0 "));
}

#[test]
fn a_hash_keeps_its_order_within_raised_thresholds_also_on_the_ssd() {
    let disk = Disk::new();
    let server = Server::start(&disk.flags("--hash-max-listpack-value 1mb"));
    let (mut client, fields) = (server.client(), ["e", "b", "d", "a", "f", "c"]);
    client.pipeline(fields.map(|field| format!("HSET h {field} {}", field.repeat(30_000))));
    push_out(&mut client);
    assert_eq!(client.run("HKEYS h").items(), fields);
    assert_eq!(client.run("HGET h c"), &*"c".repeat(30_000));
}
