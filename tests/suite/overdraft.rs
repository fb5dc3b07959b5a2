//! Scripts and transactions that write more than there is memory for.

use shale_tests::{Client, Server};

use crate::ssd::{Disk, fill};

const LIMIT: usize = 16 << 20;
const OVERDRAFT: usize = 8 << 20;
/// What one command and the shards' open segments may add.
const SLACK: usize = 2 << 20;

/// Writes 64 MB, and gives the most memory that was in use meanwhile.
const FLOOD: &str = "local value, most = string.rep('x', 1000), 0 for n = 1, 64000 do \
    redis.call(ARGV[1], 'k' .. n % ARGV[2], value .. string.rep('y', n % 50)) if n % 500 == 0 then \
    most = math.max(most, redis.call('INFO', 'memory'):match('used_memory:(%d+)')) end end return most";

fn start(flags: &str) -> (Server, Client) {
    let server = Server::start(&format!("--maxmemory {LIMIT} {flags}"));
    let client = server.client();
    (server, client)
}

#[track_caller]
fn assert_within_overdraft(used: Option<i64>) {
    assert!(used.is_some_and(|used| used as usize <= LIMIT + OVERDRAFT + SLACK), "{used:?}");
}

#[test]
fn a_script_evicts_as_it_goes() {
    let disk = Disk::new();
    for flags in [String::new(), disk.flags("--maxmemory 16mb")] {
        let (_server, mut client) = start(&flags);
        assert_within_overdraft(client.call(["EVAL", FLOOD, "0", "SET", "1000000"]).integer());
        assert_eq!(client.run("EXISTS k64000"), ":1");
        assert_eq!(client.run("DBSIZE") == ":64000", !flags.is_empty());
    }
}

#[test]
fn a_script_is_not_refused_for_what_it_could_evict_of_its_own() {
    let (_server, mut client) = start("");
    let script = "for n = 1, 60 do redis.call('SETRANGE', 'k' .. n, 999999, 'x') end return 1";
    assert_eq!(client.call(["EVAL", script, "0"]), ":1");
}

#[test]
fn a_script_that_may_not_evict_is_refused_past_the_overdraft_but_gets_its_garbage_back() {
    let (_server, mut client) = start("--maxmemory-policy noeviction");
    assert_within_overdraft(client.call(["EVAL", FLOOD, "0", "SET", "999"]).integer());
    for command in ["SET", "RPUSH"] {
        assert_eq!(client.run("FLUSHALL"), "+OK");
        let reply = client.call(["EVAL", FLOOD, "0", command, "1000000"]).to_string();
        assert!(reply.starts_with("-OOM"), "{reply}");
        assert_within_overdraft(Some(client.info("used_memory") as i64));
    }
}

#[test]
fn a_script_on_its_own_keys_has_other_shards_evict() {
    let (_server, mut client) = start("");
    fill(&mut client, 0..20_000, 0);
    let script = "#!lua\nreturn redis.call('SETRANGE', KEYS[1], 12000000, 'x')";
    assert_eq!(client.call(["EVAL", script, "1", "large"]), ":12000001");
    assert_within_overdraft(Some(client.info("used_memory_peak") as i64));
}

#[test]
fn a_script_that_reads_more_than_ram_holds_stays_within_the_overdraft() {
    let disk = Disk::new();
    let (_server, mut client) = start(&disk.flags("--maxmemory 16mb --shards 2 --ssd-size 256mb"));
    client.pipeline((0..600).map(|key| format!("SETRANGE {{a}}{key} 100000 x")));
    client.pipeline((0..100).map(|key| format!("SETRANGE {{b}}{key} 100000 x")));
    let script = "for n = 0, 599 do redis.call('GETRANGE', '{a}' .. n, 0, 0) end \
        return tonumber(redis.call('INFO', 'memory'):match('used_memory:(%d+)'))";
    assert_within_overdraft(client.call(["EVAL", script, "0"]).integer());
}

#[test]
fn a_script_that_goes_round_more_values_than_ram_holds_is_refused() {
    for (command, keys) in [("APPEND", "1"), ("RPUSH", "10")] {
        let disk = Disk::new();
        let (_server, mut client) =
            start(&disk.flags("--maxmemory 8mb --shards 2 --ssd-size 256mb"));
        let script = "local value, refused = string.rep('x', 1000), 0 for n = 1, 60000 do \
            local reply = redis.pcall(ARGV[1], 'k' .. n % ARGV[2], value) \
            if type(reply) == 'table' then refused = refused + 1 end end return refused";
        assert!(client.call(["EVAL", script, "0", command, keys]).integer() > Some(0));
        assert_eq!(client.call(["EVAL", "return redis.call('SET', 'next', 1)", "0"]), "+OK");
    }
}

#[test]
fn a_transaction_evicts_as_it_goes() {
    let value = "v".repeat(100_000);
    let writes: [&dyn Fn(usize) -> String; 3] = [
        &|key| format!("SETRANGE k{key} 99999 x"),
        &|key| format!("APPEND n{key} {value}"),
        &|key| format!("SETBIT b{key} 800000 1"),
    ];
    for (first, write) in
        ["PING", "WATCH w"].into_iter().flat_map(|it| writes.map(|write| (it, write)))
    {
        let (_server, mut client) = start("");
        client.pipeline([first, "MULTI"]);
        client.pipeline((0..600).map(write));
        let replies = client.run("EXEC");
        assert!(replies.items().iter().all(|reply| reply.integer().is_some()), "{replies:?}");
        assert_within_overdraft(Some(client.info("used_memory_peak") as i64));
    }
}
