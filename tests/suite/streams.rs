//! What the differential test cannot show of streams: the clock, memory, and what 7.2 changed.

use shale_tests::{Client, Server, Value, eventually};

use crate::keys_on_distinct_shards;
use crate::memory::{MIB, OOM};

fn field<'a>(map: &'a Value, name: &str) -> &'a Value {
    &map.items().chunks(2).find(|field| field[0] == name).unwrap()[1]
}

fn id(reply: &Value) -> (u64, u64) {
    let text = reply.to_string();
    let (ms, seq) = text.split_once('-').unwrap();
    (ms.parse().unwrap(), seq.parse().unwrap())
}

fn millis(client: &mut Client) -> u64 {
    let time = client.run("TIME");
    let [seconds, micros] = [0, 1].map(|it| time.items()[it].to_string().parse::<u64>().unwrap());
    seconds * 1000 + micros / 1000
}

#[test]
fn generated_ids_follow_the_clock_and_never_go_back() {
    let server = Server::start("");
    let mut client = server.client();
    let before = millis(&mut client);
    let ids: Vec<_> = client.pipeline(["XADD s * a 1"; 1000]).iter().map(id).collect();
    assert!(ids.is_sorted_by(|a, b| a < b));
    assert!(ids[0].0 + 1000 >= before && ids[999].0 <= millis(&mut client) + 1000);
    for (request, reply) in [
        ("XADD s 99999999999999-18446744073709551615 a 1", "99999999999999-18446744073709551615"),
        ("XADD s * a 1", "100000000000000-0"),
        ("XSETID s 18446744073709551615-18446744073709551614", "+OK"),
        ("XADD s * a 1", "18446744073709551615-18446744073709551615"),
        ("XREAD STREAMS s $", "*-1"),
        (
            "XADD s * a 1",
            "-ERR The stream has exhausted the last possible ID, unable to add more items",
        ),
    ] {
        assert_eq!(client.run(request), reply, "{request}");
    }
}

#[test]
fn where_redis_7_0_differs_the_answers_are_those_of_7_2() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["XADD s 1 a 1", "XADD s 5 a 1", "XDEL s 5", "XGROUP CREATE s g $"]);
    for (request, reply) in [
        (
            "XSETID s 3",
            "-ERR The ID specified in XSETID is smaller than current max_deleted_entry_id",
        ),
        (
            "XREAD STREAMS s t 0",
            "-ERR Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be specified.",
        ),
        ("XREADGROUP GROUP g reader STREAMS s >", "*-1"),
        ("XCLAIM s g claimer 0 1", "*[]"),
        ("XAUTOCLAIM s g sweeper 0 0", "*[0-0, *[], *[]]"),
    ] {
        assert_eq!(client.run(request), reply, "{request}");
    }
    let consumers = client.run("XINFO CONSUMERS s g");
    assert_eq!(consumers.items().len(), 3);
    assert!(consumers.items().iter().all(|it| *field(it, "inactive") == ":-1"));
}

#[test]
fn an_entry_can_be_claimed_once_it_has_been_idle_for_long_enough() {
    let server = Server::start("");
    let mut client = server.client();
    client.pipeline(["XADD s 1 a 1", "XGROUP CREATE s g 0", "XREADGROUP GROUP g ann STREAMS s >"]);
    assert_eq!(client.run("XCLAIM s g bob 1000000 1 JUSTID"), "*[]");
    eventually("it is idle", || client.run("XCLAIM s g bob 20 1") == "*[*[1-0, *[a, 1]]]");
    let ann = client.run("XINFO CONSUMERS s g").items()[0].clone();
    assert!(["idle", "inactive"].iter().all(|name| field(&ann, name).integer() >= Some(20)));
    client.run("XCLAIM s g bob 0 1 IDLE 7000000 JUSTID");
    let pending = client.run("XPENDING s g IDLE 7000000 - + 1").items()[0].clone();
    assert!(pending.items()[1] == "bob" && pending.items()[3] == ":2");
}

#[test]
fn a_consumer_reads_streams_of_several_shards_without_spoiling_a_watch() {
    let server = Server::start("");
    let (mut client, mut watcher) = (server.client(), server.client());
    let keys = keys_on_distinct_shards("s", 3);
    for key in &keys {
        client.pipeline([format!("XADD {key} 1 a 1"), format!("XGROUP CREATE {key} g 0")]);
    }
    watcher.run(&format!("WATCH {}", keys.join(" ")));
    let read = format!("XREADGROUP GROUP g c STREAMS {} > > >", keys.join(" "));
    assert_eq!(client.run(&read).items().len(), 3);
    assert_eq!(client.run(&read), "*-1");
    assert!(keys.iter().all(|key| client.run(&format!("XACK {key} g 1")) == ":1"));
    assert_eq!(client.run(&format!("XGROUP DESTROY {} g", keys[0])), ":1");
    assert_eq!(watcher.pipeline(["MULTI", "EXEC"])[1], "*[]");
}

#[test]
fn a_script_may_read_a_stream_but_not_ask_to_block() {
    let server = Server::start("");
    let mut client = server.client();
    let mut eval =
        |words: &str| client.call(["EVAL", &format!("return redis.pcall({words})"), "0"]);
    assert!(eval("'xread', 'streams', 's', '$'").is_null());
    assert_eq!(
        eval("'xread', 'block', 0, 'streams', 's', '$'"),
        "-ERR xread command is not allowed with BLOCK option from scripts"
    );
    assert_eq!(client.pipeline(["MULTI", "XREAD BLOCK 0 STREAMS s $", "EXEC"])[2], "*[*-1]");
}

#[test]
fn entries_and_pending_entries_are_charged_and_refunded() {
    const ENTRIES: usize = 20_000;
    let server = Server::start("--shards 1");
    let mut client = server.client();
    let usage = |client: &mut Client| client.run("MEMORY USAGE s").integer().unwrap() as usize;
    client.run("XGROUP CREATE s g 0 MKSTREAM");
    let (empty, baseline) = (usage(&mut client), client.info("used_memory"));
    client.pipeline((1..=ENTRIES).map(|n| format!("XADD s {n} temperature {n:05} humidity 12345")));
    let filled = usage(&mut client);
    assert!((ENTRIES * 12..ENTRIES * 20).contains(&filled), "{filled}");
    client.run("XREADGROUP GROUP g c STREAMS s >");
    let delivered = usage(&mut client);
    assert!((ENTRIES * 64..ENTRIES * 70).contains(&(delivered - filled)), "{delivered}");
    eventually("it is charged", || client.info("used_memory") >= baseline + delivered - empty);
    client.pipeline(["XTRIM s MAXLEN 0", "XGROUP DELCONSUMER s g c"]);
    assert!(usage(&mut client) < empty + 1000 && client.run("TYPE s") == "+stream");
}

#[test]
fn a_full_server_refuses_entries_but_lets_consumers_drain_them() {
    let server = Server::start("--maxmemory 8mb --maxmemory-policy noeviction");
    let mut client = server.client();
    client.run("XGROUP CREATE s g 0 MKSTREAM");
    let add = format!("XADD s * text {}", "x".repeat(10_000));
    let added = (0..2000).take_while(|_| client.run(&add) != OOM).count();
    assert!((500..8 * MIB / 10_000).contains(&added), "{added}");
    assert!(client.info("used_memory") <= 8 * MIB);
    let read = client.run("XREADGROUP GROUP g c STREAMS s >");
    assert_eq!(read.items()[0].items()[1].items().len(), added);
    assert_eq!(client.run("XTRIM s MAXLEN 0").integer(), Some(added as i64));
    assert!(client.run(&add) != OOM);
}

/// A client that is blocked in `request`.
fn blocked(server: &Server, request: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info("blocked_clients");
    client.send(format!("{request}\r\n"));
    eventually("it blocks", || observer.info("blocked_clients") > before);
    client
}

#[test]
fn a_blocked_read_of_several_shards_gets_the_entries_that_are_new_since_it_began() {
    let server = Server::start("");
    let (mut writer, keys) = (server.client(), keys_on_distinct_shards("s", 3));
    writer.pipeline(keys[..2].iter().map(|key| format!("XADD {key} 1 old 1")));
    let request = format!("XREAD BLOCK 0 STREAMS {} $ $ $", keys.join(" "));
    for key in &keys {
        let readers = [blocked(&server, &request), blocked(&server, &request)];
        // This is a write too, but leaves nothing to read.
        writer.run(&format!("XTRIM {key} MAXLEN 0"));
        writer.run(&format!("XADD {key} 2 new 1"));
        for mut reader in readers {
            assert_eq!(reader.reply(), &*format!("*[*[{key}, *[*[2-0, *[new, 1]]]]]"));
        }
    }
    assert_eq!(writer.run(&request.replace("BLOCK 0", "BLOCK 10")), "*-1");
}

#[test]
fn blocked_consumers_get_an_entry_each_in_the_order_that_they_came() {
    let server = Server::start("");
    let (mut writer, keys) = (server.client(), keys_on_distinct_shards("s", 2));
    writer.pipeline(keys.iter().map(|key| format!("XGROUP CREATE {key} g $ MKSTREAM")));
    let read =
        |n| format!("XREADGROUP GROUP g c{n} COUNT 1 BLOCK 0 STREAMS {} > >", keys.join(" "));
    let consumers = [1, 2, 3, 4].map(|n| (n, blocked(&server, &read(n))));
    for (n, mut consumer) in consumers {
        let key = &keys[n % 2];
        writer.run(&format!("XADD {key} {n} a 1"));
        assert_eq!(consumer.reply(), &*format!("*[*[{key}, *[*[{n}-0, *[a, 1]]]]]"));
    }
    let pending = writer.run(&format!("XPENDING {} g", keys[0]));
    assert_eq!(pending, "*[:2, 2-0, 4-0, *[*[c2, 1], *[c4, 1]]]");
}

#[test]
fn a_blocked_consumer_is_told_when_its_group_or_stream_goes() {
    let server = Server::start("");
    let (mut writer, keys) = (server.client(), keys_on_distinct_shards("s", 2));
    let request = format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {} > >", keys.join(" "));
    for (loss, code) in [
        ("XGROUP DESTROY KEY g", "-NOGROUP"),
        ("DEL KEY", "-NOGROUP"),
        ("FLUSHALL", "-NOGROUP"),
        ("SET KEY text", "-WRONGTYPE"),
    ] {
        writer.pipeline(keys.iter().map(|key| format!("XGROUP CREATE {key} g $ MKSTREAM")));
        let mut consumer = blocked(&server, &request);
        writer.run(&loss.replace("KEY", &keys[1]));
        assert!(consumer.reply().to_string().starts_with(code), "{loss}");
    }
    let mut consumer =
        blocked(&server, &format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {} >", keys[0]));
    writer.run(&format!("PEXPIRE {} 1", keys[0]));
    assert!(consumer.reply().to_string().starts_with("-NOGROUP"));
}

#[test]
fn changes_to_a_stream_send_the_events_that_they_do_in_redis() {
    let [ours, theirs] = [Server::start(""), Server::redis()].map(|server| {
        let (mut client, mut listener) = (server.client(), server.client());
        client.run("CONFIG SET notify-keyspace-events Ktgn");
        listener.run("SUBSCRIBE __keyspace@0__:s");
        client.pipeline([
            "XADD s NOMKSTREAM 1 a 1",
            "XGROUP CREATE s g 0 MKSTREAM",
            "XADD s 1 a 1",
            "XADD s MAXLEN 1 2 a 1",
            "XREADGROUP GROUP g ann STREAMS s >",
            "XCLAIM s g bob 0 2",
            "XAUTOCLAIM s g cy 0 0",
            "XACK s g 2",
            "XGROUP CREATECONSUMER s g ann",
            "XGROUP CREATECONSUMER s g di",
            "XGROUP DELCONSUMER s g ann",
            "XGROUP SETID s g 0",
            "XGROUP DESTROY s g",
            "XDEL s 1",
            "XDEL s 2",
            "XSETID s 3",
            "XADD s 4 a 1",
            "XTRIM s MINID 9",
            "DEL s",
        ]);
        let events = std::iter::repeat_with(|| listener.reply().items()[2].clone());
        events.take_while(|event| *event != "del").collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
    assert_eq!(ours.len(), 16);
}
