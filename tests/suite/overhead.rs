//! Memory that holds no data: the holes that deletes leave among large values, and the workers.

use fastrand::Rng;
use shale_tests::{Client, Server, eventually};

use crate::loading::Folder;
use crate::memory::{MIB, fill};

const TOTAL: usize = 48 * MIB;

/// Adds elements of `size` and removes nine in ten at random. In the commands `#` stands for an
/// element's number, and `@` for its text. `read` gives an element's text, or 1.
fn thin_out(flags: &str, size: usize, [add, remove, read]: [&str; 3]) {
    let server = Server::start(&format!("--maxmemory 120mb --maxmemory-policy noeviction {flags}"));
    let (mut client, mut rng) = (server.client(), Rng::with_seed(1));
    let (used, resident) = (client.info("used_memory"), server.memory("VmRSS"));
    let send = |client: &mut Client, template: &str, ids: &[usize]| {
        let command =
            |id| template.replace('#', &format!("{id}")).replace('@', &format!("{id:0size$}"));
        let replies =
            ids.chunks(MIB / 4 / size).flat_map(|it| client.pipeline(it.iter().map(command)));
        let replies: Vec<_> = replies.map(|reply| reply.to_string()).collect();
        assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None);
        replies
    };
    let ids: Vec<_> = (1..=TOTAL / size).collect();
    let (kept, gone): (Vec<_>, Vec<_>) = ids.iter().partition(|_| rng.u8(..10) == 0);
    send(&mut client, add, &ids);
    send(&mut client, remove, &gone);
    eventually("memory is returned", || {
        client.info("used_memory") < used + TOTAL / 4
            && server.memory("VmRSS") < resident + TOTAL / 2
    });
    for (id, reply) in kept.iter().zip(send(&mut client, read, &kept)) {
        assert!(reply.contains(&format!("{id:0size$}")) || reply == ":1", "element {id}");
    }
}

#[test]
fn memory_comes_back_from_a_hash() {
    thin_out("", 600, ["HSET k # @", "HDEL k #", "HGET k #"]);
}

#[test]
fn memory_comes_back_from_a_set() {
    thin_out("", 400, ["SADD k x@", "SREM k x@", "SISMEMBER k x@"]);
}

#[test]
fn memory_comes_back_from_a_sorted_set() {
    thin_out("", 1500, ["ZADD k # @", "ZREM k @", "ZRANGEBYSCORE k # #"]);
}

#[test]
fn memory_comes_back_from_a_list() {
    thin_out("", 3400, ["RPUSH k @", "LREM k 1 @", "LPOP k"]);
}

#[test]
fn memory_comes_back_from_a_stream() {
    thin_out("", 3400, ["XADD k # f @", "XDEL k #", "XRANGE k # #"]);
}

#[test]
fn memory_comes_back_from_many_streams() {
    thin_out("", 3000, ["XADD k# 1 f @", "DEL k#", "XRANGE k# - +"]);
}

#[test]
fn memory_comes_back_from_strings_too_large_for_a_segment() {
    thin_out("--shards 32", 3400, ["SET k# @", "DEL k#", "GET k#"]);
}

#[test]
fn resident_memory_stays_under_the_limit_with_many_shards() {
    for (shards, limit) in [(128, 64), (9, 144)] {
        let server = Server::start(&format!("--shards {shards} --maxmemory {limit}mb"));
        let mut clients: Vec<_> = (0..shards).map(|_| server.client()).collect();
        let each = limit * MIB / shards;
        for (number, client) in clients.iter_mut().enumerate() {
            assert_eq!(fill(client, &format!("{number}:"), 1000, each, ""), each / 1000);
        }
        assert!(clients[0].info("used_memory_dataset") > limit * MIB / 2);
        drop(clients);
        eventually("it is within the limit", || server.memory("VmRSS") < (limit + 24) * MIB);
    }
}

#[test]
fn a_limit_too_low_for_the_workers_leaves_room_for_data_and_is_logged() {
    let server = Server::start("--shards 32 --maxmemory 64mb --maxmemory-policy noeviction");
    let (mut client, warning) = (server.client(), "32 shards take 3 MiB for themselves");
    eventually("they are charged", || client.info("used_memory") > 3 * MIB);
    assert!(!server.log().contains(warning));
    assert_eq!(client.run("CONFIG SET maxmemory 4mb"), "+OK");
    eventually("it is logged", || server.log().contains(warning));
    assert_eq!(client.run("SET k v"), "+OK");
}

#[test]
fn the_charge_for_the_workers_displaces_no_saved_key() {
    for policy in ["noeviction", "allkeys-lru"] {
        let (folder, flags) = (Folder::new(), format!("--maxmemory-policy {policy}"));
        let server = folder.start(&format!("{flags} --shards 1"));
        let mut client = server.client();
        let keys = fill(&mut client, "k", 1000, 48 * MIB, "");
        assert_eq!(client.run("SAVE"), "+OK");
        drop(server);
        let server = folder.start(&format!("{flags} --shards 128 --maxmemory 64mb"));
        let mut client = server.client();
        client.run("BLPOP nothing 0.3");
        assert_eq!(client.run("DBSIZE").integer(), Some(keys as i64));
        assert_eq!(client.run("FLUSHALL"), "+OK");
        eventually("it is charged once there is room", || {
            (16 * MIB..32 * MIB).contains(&client.info("used_memory"))
        });
    }
}
