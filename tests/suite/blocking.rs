//! Blocking commands: what the comparison with Redis cannot show, since it takes turns.

use std::collections::BTreeSet;
use std::net::Shutdown;
use std::thread;

use shale_tests::{Client, Server, encode, eventually};

use crate::keys_on_distinct_shards;
use crate::ssd::{Disk, push_out};

/// A client that has sent `commands`, and is then the `nth` that is blocked.
fn blocked(server: &Server, commands: &str, nth: usize) -> Client {
    let (mut client, mut admin) = (server.client(), server.client());
    client.send(commands.split("; ").flat_map(|it| encode(it.split(' '))).collect::<Vec<_>>());
    eventually("it blocks", || admin.info("blocked_clients") == nth);
    client
}

#[test]
fn replies_before_a_blocking_command_are_sent_and_requests_after_it_wait() {
    let server = Server::start("");
    let (mut waiter, mut other) =
        (blocked(&server, "SET a 1; BLPOP q 0; INCR a; BLPOP r 0", 1), server.client());
    assert_eq!(waiter.reply(), "+OK");
    waiter.send("INCR a\r\n");
    assert_eq!(other.pipeline(["GET a", "RPUSH q x"]), ["1", ":1"]);
    assert_eq!([waiter.reply(), waiter.reply()], ["*[q, x]", ":2"]);
    other.run("RPUSH r y");
    assert_eq!([waiter.reply(), waiter.reply()], ["*[r, y]", ":3"]);
}

#[test]
fn a_wait_times_out_and_leaves_nothing_behind() {
    let server = Server::start("");
    let (mut client, keys) = (server.client(), keys_on_distinct_shards("k", 4).join(" "));
    let commands =
        [format!("BLPOP {keys} 0.01"), "BLMOVE a b LEFT LEFT 0.001".into(), "PING".into()];
    assert_eq!(client.pipeline(commands), ["*-1", "*-1", "+PONG"]);
    assert_eq!((client.info("blocked_clients"), client.info("total_blocking_keys")), (0, 0));
    assert_eq!(client.run("BLPOP a 1e17"), "-ERR timeout is out of range");
}

#[test]
fn a_client_that_has_hung_up_gets_no_element_even_if_its_core_has_not_noticed() {
    let server = Server::start("");
    let mut producer = server.client();
    for round in 0..200 {
        let command =
            ["BLPOP q 0", "BLPOP q other 0; PING", "BLMOVE q other LEFT LEFT 0"][round % 3];
        let mut waiter = blocked(&server, command, 1);
        waiter.socket().shutdown(Shutdown::Write).unwrap();
        assert_eq!(producer.pipeline(["RPUSH q x", "LPOP q"]), [":1", "x"]);
        assert!(waiter.remaining_replies().is_empty());
    }
}

#[test]
fn no_element_is_lost_or_given_twice_while_waiters_time_out() {
    const JOBS: usize = 4000;
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("q", 3));
    let commands = [
        format!("BLPOP {} 0.001", keys[0]),
        format!("BRPOP {} 0.001", keys.join(" ")),
        format!("BLMPOP 0.001 2 {} {} LEFT", keys[2], keys[1]),
        format!("BLMOVE {} {} LEFT RIGHT 0.001", keys[0], keys[1]),
    ];
    let consume = |command: &String| {
        let (mut client, mut taken) = (server.client(), Vec::new());
        loop {
            let (is_done, reply) = (client.run("EXISTS done") == ":1", client.run(command));
            if reply.is_null() && is_done {
                return taken;
            }
            let job =
                reply.to_string().split("job").nth(1).map(|it| it.trim_end_matches(']').to_owned());
            taken.extend(job.filter(|_| !command.starts_with("BLMOVE")));
        }
    };
    let mut producer = server.client();
    let mut taken: Vec<_> = thread::scope(|scope| {
        let consumers: Vec<_> =
            commands.iter().chain(&commands).map(|it| scope.spawn(|| consume(it))).collect();
        for first in (0..JOBS).step_by(4) {
            producer.pipeline(
                (first..first + 4).map(|job| format!("RPUSH {} job{job}", keys[job % 3])),
            );
        }
        eventually("the queues are empty", || {
            producer.run(&format!("EXISTS {}", keys.join(" "))) == ":0"
        });
        producer.run("SET done 1");
        consumers.into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    assert_eq!(taken.len(), JOBS);
    assert_eq!(taken.drain(..).collect::<BTreeSet<_>>().len(), JOBS);
}

#[test]
fn one_push_serves_a_chain_of_moves_and_more_waiters_than_it_planned_for() {
    let server = Server::start("");
    let mut chain: Vec<_> = (0..200)
        .map(|n| blocked(&server, &format!("BLMOVE l{n} l{} LEFT LEFT 0", n + 1), n + 1))
        .collect();
    assert_eq!(
        server.client().pipeline(["RPUSH l0 x", "LRANGE l200 0 -1", "DBSIZE"]),
        [":1", "*[x]", ":1"]
    );
    assert!(chain.iter_mut().all(|client| client.reply() == "x"));

    let mut crowd: Vec<_> =
        (0..20).map(|n| blocked(&server, &format!("BLPOP own{n} q 0"), n + 1)).collect();
    let push = format!("RPUSH q{}", (0..20).map(|n| format!(" {n}")).collect::<String>());
    assert_eq!(server.client().pipeline([&*push, "LLEN q"]), [":20", ":0"]);
    (0..20).for_each(|n| assert_eq!(crowd[n].reply(), &*format!("*[q, {n}]")));
}

#[test]
fn a_swap_of_databases_wakes_a_waiter() {
    let server = Server::start("");
    let mut waiter = blocked(&server, "BZPOPMIN none z 0", 1);
    server.client().pipeline(["SELECT 1", "ZADD z 1 m", "SWAPDB 0 1"]);
    assert_eq!(waiter.reply(), "*[z, m, 1]");
}

#[test]
fn lists_on_the_ssd_are_popped_and_moved_to() {
    let disk = Disk::new();
    let server = Server::start(&disk.flags("--maxmemory 2mb --ssd-size 64mb"));
    let mut client = server.client();
    client.pipeline(["RPUSH stored a", "RPUSH target b"]);
    let mut waiter = blocked(&server, "BLMOVE source target LEFT RIGHT 0", 1);
    push_out(&mut client);
    let commands = ["BLPOP none stored 0", "RPUSH source c", "LRANGE target 0 -1"];
    assert_eq!(client.pipeline(commands), ["*[stored, a]", ":1", "*[b, c]"]);
    assert_eq!(waiter.reply(), "c");
    assert!(client.info("ssd_hits") >= 2);
}

#[test]
fn a_blocked_client_does_not_hold_up_a_stop() {
    let mut server = Server::start("");
    let mut waiter = blocked(&server, "BLPOP q 0; PING", 1);
    server.signal("TERM");
    assert!(server.wait().success() && waiter.remaining_replies().is_empty());
    assert!(!server.log().contains("did not take"));
}
