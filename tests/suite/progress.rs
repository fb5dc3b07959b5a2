//! Every request is answered, no wait spins, and a slow key delays only those who need it.

use shale_tests::{Client, Server, encode, eventually};

use crate::keys_on_distinct_shards;
use crate::resizing::assert_comes_to_rest;
use crate::ssd::{Disk, fill};

const FOR_GOOD: usize = 600_000_000;

/// Starts a snapshot that takes so many microseconds to write a large list, `{a}list`.
fn with_slow_snapshot(delay: usize) -> (Server, Client) {
    let server = Server::start(&format!("--rdb-key-save-delay {delay}"));
    let mut client = server.client();
    assert_eq!(client.run(&format!("RPUSH {{a}}list{}", " 0123456789".repeat(20_000))), ":20000");
    assert_eq!(client.run("BGSAVE"), "+Background saving started");
    (server, client)
}

/// Sends commands, and waits until the server has read them.
fn send_off(server: &Server, commands: &[&str]) -> Client {
    let (mut sender, mut observer) = (server.client(), server.client());
    let id = sender.run("CLIENT ID").integer().unwrap();
    sender.send(commands.iter().flat_map(|it| encode(it.split(' '))).collect::<Vec<_>>());
    eventually("the server has read them", || {
        let line = observer.run(&format!("CLIENT LIST ID {id}")).to_string();
        !(line.contains("cmd=client|id") && line.contains("qbuf=0 "))
    });
    sender
}

const ON_ALL_KEYS: [(&str, &str); 6] = [
    ("DBSIZE", ":1"),
    ("SCAN 0", "*[0, *[{a}list]]"),
    ("KEYS *", "*[{a}list]"),
    ("RANDOMKEY", "{a}list"),
    ("EVAL return(redis.call('exists','other')) 0", ":0"),
    ("CONFIG SET maxmemory-policy allkeys-lru", "+OK"),
];

#[test]
fn a_push_that_waits_for_a_snapshot_delays_no_command_on_all_keys() {
    let (server, mut client) = with_slow_snapshot(FOR_GOOD);
    let mut pusher = send_off(&server, &["RPUSH {a}list x"]);
    assert_eq!(client.info("rdb_bgsave_in_progress"), 1);
    for (command, reply) in ON_ALL_KEYS {
        assert_eq!(client.run(command), reply);
    }
    assert!(!pusher.has_reply());
    assert_comes_to_rest(&server);
    assert_eq!(client.run("FLUSHALL"), "+OK");
    assert_eq!(pusher.reply(), ":1");
}

#[test]
fn a_script_waits_for_the_snapshot_of_its_keys_and_copies_none() {
    let (server, mut client) = with_slow_snapshot(FOR_GOOD);
    let push = "EVAL return(redis.call('rpush',KEYS[1],'x')) 1 {a}list";
    let mut pusher = send_off(&server, &[push]);
    assert_comes_to_rest(&server);
    assert_eq!(client.run(&push.replace("list", "other")), ":1");
    assert!(!pusher.has_reply());
    assert_eq!(client.run("FLUSHALL"), "+OK");
    assert_eq!(pusher.reply(), ":1");
}

/// Sends them all after a pipeline whose later write others can see, so that none may pass its push.
fn queue_behind_a_push(server: &Server) -> (Client, [Client; 6]) {
    let deletions = format!("DEL {}", keys_on_distinct_shards("other", 4).join(" "));
    let pusher = send_off(server, &["RPUSH {a}list x", &deletions]);
    assert_comes_to_rest(server);
    (pusher, ON_ALL_KEYS.map(|(command, _)| send_off(server, &[command])))
}

#[test]
fn commands_on_all_keys_that_must_wait_for_a_slow_key_hold_nobody_up() {
    let (server, mut client) = with_slow_snapshot(FOR_GOOD);
    let (_pusher, mut waiters) = queue_behind_a_push(&server);
    for key in keys_on_distinct_shards("bystander", 4) {
        assert_eq!(client.run(&format!("GET {key}")), "$-1");
    }
    assert_eq!(client.info("rdb_bgsave_in_progress"), 1);
    assert_eq!(client.run("SCAN 1024").items().len(), 2);
    assert_comes_to_rest(&server);
    assert!(!waiters.iter_mut().any(Client::has_reply));
}

#[test]
fn commands_on_all_keys_that_have_waited_for_a_slow_key_run_after_it() {
    let (server, _) = with_slow_snapshot(1_500_000);
    let (_pusher, mut waiters) = queue_behind_a_push(&server);
    let script = "EVAL return(redis.call('llen','{a}list')) 0";
    assert_eq!(server.client().run(script), ":20001");
    for (waiter, (_, reply)) in waiters.iter_mut().zip(ON_ALL_KEYS) {
        assert_eq!(waiter.reply(), reply);
    }
}

#[test]
fn a_command_whose_cold_values_cannot_fit_is_refused_during_a_snapshot_too() {
    let disk = Disk::new();
    let server = Server::start(&disk.flags("--shards 2 --maxmemory 16mb"));
    let mut client = server.client();
    for key in 0..5 {
        assert_eq!(client.run(&format!("SETRANGE {{a}}{key} 5999999 x")), ":6000000");
    }
    fill(&mut client, 0..20_000, 0);
    assert_eq!(client.run("BGSAVE"), "+Background saving started");
    eventually("it reads the tier", || client.info("current_save_keys_processed") > 0);
    let mut worker = send_off(&server, &["BITOP OR {a}d {a}0 {a}1 {a}2 {a}3 {a}4"]);
    assert!(client.run("RANDOMKEY").bytes().len() > 1);
    assert!(worker.reply().to_string().starts_with("-OOM"));
}

#[test]
fn a_script_can_scan_all_cold_keys() {
    let disk = Disk::new();
    let server = Server::start(&disk.flags("--shards 2"));
    let mut client = server.client();
    fill(&mut client, 0..12_000, 0);
    let script = "local cursor, count = 0, 0 for _ = 1, 20000 do \
        local page = redis.call('SCAN', cursor, 'COUNT', ARGV[1]) \
        cursor, count = page[1], count + #page[2] if cursor == '0' then return count end end";
    for count in ["10", "100000"] {
        assert_eq!(client.call(["EVAL", script, "0", count]), ":12000");
    }
}

#[test]
fn scans_of_long_cold_keys_all_end() {
    let disk = Disk::new();
    let server = Server::start(&disk.flags("--shards 1 --maxmemory 4mb"));
    let name = "k".repeat(50_000);
    server.client().pipeline((0..300).map(|key| format!("SET {name}{key} x")));
    let scan = || {
        let (mut client, mut cursor, mut count) = (server.client(), "0".to_string(), 0);
        for _ in 0..1000 {
            let page = client.run(&format!("SCAN {cursor}"));
            (cursor, count) = (page.items()[0].to_string(), count + page.items()[1].items().len());
            if cursor == "0" {
                break;
            }
        }
        assert_eq!((cursor.as_str(), count), ("0", 300));
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(scan)));
}
