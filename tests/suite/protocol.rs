//! Clients that split, flood, lie or stall.

use std::io::Write;
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use shale_tests::{Server, encode, eventually};

#[test]
fn a_request_may_be_split_at_any_byte() {
    let server = Server::start("");
    let (mut client, mut observer) = (server.client(), server.client());
    let requests = [encode(["MSET", "a", "1\r\n2", "b", ""]), b"GET \"a\"\r\n".to_vec()].concat();
    let asking = encode(["INFO"]).len();
    for split in 1..requests.len() {
        let mut expected = observer.info("total_net_input_bytes") + split;
        client.send(&requests[..split]);
        eventually("the first half has been read", || {
            expected += asking;
            observer.info("total_net_input_bytes") == expected
        });
        client.send(&requests[split..]);
        assert_eq!([client.reply(), client.reply()], ["+OK", "1\r\n2"]);
    }
}

#[test]
fn a_protocol_error_closes_that_connection_alone_after_the_replies_before_it() {
    let server = Server::start("");
    let (mut culprit, mut bystander) = (server.client(), server.client());
    culprit.send("SET a 1\r\n*1\r\n$x\r\nSET a 2\r\n");
    assert_eq!(culprit.remaining_replies(), ["+OK", "-ERR Protocol error: invalid bulk length"]);
    assert_eq!(bystander.run("GET a"), "1");
}

#[test]
fn memory_follows_the_bytes_received_and_not_the_length_claimed() {
    let server = Server::start("");
    let mut observer = server.client();
    observer.run("PING");
    let [before, reserved] = ["VmRSS", "VmSize"].map(|field| server.memory(field));
    let lies = [
        "PING\r\n*2147483647\r\n$536870912\r\nabc",
        "PING\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$16777216\r\nabc",
    ];
    let mut liars: Vec<_> = (0..200).map(|_| server.client()).collect();
    for (liar, lie) in liars.iter_mut().zip(lies.iter().cycle()) {
        liar.send(lie);
        assert_eq!(liar.reply(), "+PONG");
    }
    assert_eq!(observer.run("PING"), "+PONG");
    assert!(server.memory("VmRSS") < before + (4 << 20));
    assert!(server.memory("VmSize") < reserved + (512 << 20));
}

#[test]
fn a_command_may_have_a_million_arguments() {
    let server = Server::start("");
    let mut client = server.client();
    let words = || (0..1_000_000).map(|n| (n / 2).to_string());
    let mut call = |name: &str| client.call([name.to_owned()].into_iter().chain(words()));
    assert_eq!(call("MSETNX"), ":1");
    assert!(call("MGET").items().iter().map(ToString::to_string).eq(words()));
    assert_eq!(call("DEL"), ":500000");
}

#[test]
fn a_client_may_write_50_mb_before_it_reads_even_if_the_replies_pass_the_output_limit() {
    let server = Server::start("");
    let mut client = server.client();
    let value = "v".repeat(400);
    client.call(["SET", "the-value", &value]);
    let pair = [encode(["GET", "the-value"]), encode(["INCR", "counter"])].concat();
    let count = (50 << 20) / pair.len();
    client.send(pair.repeat(count));
    client.socket().shutdown(Shutdown::Write).unwrap();
    for n in 1..=count {
        assert!(client.reply().bytes() == value.as_bytes());
        assert_eq!(client.reply().integer(), Some(n as i64));
    }
    assert!(client.remaining_replies().is_empty());
}

#[test]
fn a_client_that_never_reads_is_closed_at_the_output_limit() {
    let server = Server::start("--shards 1");
    let (mut hoarder, mut other) = (server.client(), server.client());
    other.call(["SET", "k", &"v".repeat(10_000)]);
    hoarder.send("GET k\r\n".repeat(300_000));
    eventually("it is closed", || other.info("client_output_buffer_limit_disconnections") == 1);
    assert!(hoarder.remaining_replies().len() < 300_000);
    assert!(server.memory("VmHWM") < 300 << 20);
    eventually("its memory is returned", || server.memory("VmRSS") < 40 << 20);
    assert_eq!(other.info("connected_clients"), 1);
}

#[test]
fn a_reply_keeps_the_value_that_was_read_though_the_key_changes_before_it_is_sent() {
    let server = Server::start("");
    let mut client = server.client();
    let [a, b] = ["a", "b"].map(|letter| letter.repeat(3 << 20));
    let commands = [
        &format!("SET k {a}"),
        "MGET k k",
        &format!("SET k {b}"),
        "GET k",
        "SETRANGE k 0 c",
        "DEL k",
    ];
    let replies = client.pipeline(commands);
    assert!(replies[1].items().iter().all(|item| item.bytes() == a.as_bytes()));
    assert!(replies[3].bytes() == b.as_bytes());
}

#[test]
fn floods_do_not_starve_a_quiet_client() {
    let server = Server::start("--shards 1");
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..4 {
            let (mut reader, is_done) = (server.client(), &is_done);
            let mut writer = reader.socket().try_clone().unwrap();
            scope.spawn(move || while reader.try_reply().is_ok() {});
            scope.spawn(move || {
                let flood = "INCR flood\r\n".repeat(10_000);
                // Bounded, so that a starved client fails the test and does not hang it.
                let is_cut_short = (0..20_000)
                    .any(|_| writer.write_all(flood.as_bytes()).is_ok() && is_done.load(Relaxed));
                writer.shutdown(Shutdown::Both).unwrap();
                assert!(is_cut_short);
            });
        }
        eventually("the floods are on", || !server.client().run("GET flood").is_null());
        let mut client = server.client();
        (0..200).for_each(|_| assert_eq!(client.run("PING"), "+PONG"));
        is_done.store(true, Relaxed);
    });
}

#[test]
fn clients_past_maxclients_are_told_so() {
    let server = Server::start("--maxclients 2");
    let (mut first, mut second) = (server.client(), server.client());
    assert_eq!(server.client().remaining_replies(), ["-ERR max number of clients reached"]);
    assert_eq!(second.run("QUIT"), "+OK");
    eventually("its place is free", || first.info("connected_clients") == 1);
    assert_eq!(server.client().run("PING"), "+PONG");
}

#[test]
fn connections_are_spread_evenly_over_the_shards() {
    let server = Server::start("");
    let mut clients: Vec<_> = (0..12).map(|_| server.client()).collect();
    assert_eq!(clients[11].run("INFO shards").to_string().matches(",clients=3,").count(), 4);
}
