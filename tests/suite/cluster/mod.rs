//! Cluster mode on one machine.

mod machines;
mod takeover;

use std::collections::BTreeSet;

use redis_protocol::redis_keyslot;
use shale_tests::{Client, Server, application, eventually, run_to_its_end, tool};

const CROSS_SLOT: &str = "-CROSSSLOT Keys in request don't hash to the same slot";

/// `b` and `f` have different slots on node 0, `c` is on node 1 and `a` on node 3.
fn cluster() -> Server {
    Server::start("--cluster-enabled yes")
}

fn connect(port: u16) -> Client {
    Client::connect(("127.0.0.1", port)).unwrap()
}

fn nodes(server: &Server) -> [Client; 4] {
    [0, 1, 2, 3].map(|node| connect(server.port + node))
}

/// Sets a key at its node, wherever `first` says that is.
fn set(first: &mut Client, key: &str) {
    let (request, reply) = (format!("SET {key} {key}"), first.run(&format!("SET {key} {key}")));
    match reply.to_string().strip_prefix("-MOVED ") {
        Some(place) => {
            let mut owner = Client::connect(place.split_once(' ').unwrap().1).unwrap();
            assert_eq!(owner.run(&request), "+OK");
        }
        None => assert_eq!(reply, "+OK"),
    }
}

#[test]
fn outside_cluster_mode_its_commands_say_so() {
    let server = Server::start("--shards 1");
    let requests =
        ["CLUSTER SLOTS", "CLUSTER KEYSLOT k", "CLUSTER COUNTKEYSINSLOT 1", "READONLY", "ASKING"];
    for reply in server.client().pipeline(requests) {
        assert_eq!(reply, "-ERR This instance has cluster support disabled");
    }
}

#[test]
fn each_shard_is_a_node_with_a_port_and_a_run_of_slots() {
    let server = cluster();
    let mut nodes = nodes(&server);
    let ids = nodes.each_mut().map(|node| node.run("CLUSTER MYID").to_string());
    assert!(ids.iter().all(|id| id.len() == 40) && BTreeSet::from(ids.clone()).len() == 4);
    let [slots, shards, text] =
        ["SLOTS", "SHARDS", "NODES"].map(|it| nodes[2].run(&format!("CLUSTER {it}")));
    for (n, id) in ids.iter().enumerate() {
        let (first, last, port) = (n * 4096, n * 4096 + 4095, server.port + n as u16);
        let range = format!("*[:{first}, :{last}, *[127.0.0.1, :{port}, {id}, *[]]]");
        assert_eq!(slots.items()[n], &*range);
        let shard = format!(
            "*[slots, *[:{first}, :{last}], nodes, *[*[id, {id}, port, :{port}, ip, 127.0.0.1, \
            endpoint, 127.0.0.1, role, master, replication-offset, :0, health, online]]]"
        );
        assert_eq!(shards.items()[n], &*shard);
        let role = if n == 2 { "myself,master" } else { "master" };
        let line = format!("{id} 127.0.0.1:{port}@0 {role} - 0 0 1 connected {first}-{last}");
        assert_eq!(text.to_string().lines().nth(n), Some(&*line));
    }
    let info = nodes[0].run("CLUSTER INFO").to_string();
    assert!(info.starts_with("cluster_state:ok\r\n") && info.contains("cluster_known_nodes:4\r\n"));
    let requests = ["CLUSTER KEYSLOT x{a}", "READONLY", "READWRITE", "ASKING", "CLUSTER MEET a 1"];
    let unknown = "-ERR unknown subcommand 'MEET'. Try CLUSTER HELP.";
    assert_eq!(nodes[0].pipeline(requests), [":15495", "+OK", "+OK", "+OK", unknown]);
}

#[test]
fn a_node_takes_only_requests_for_one_of_its_own_slots() {
    let server = Server::start("--cluster-enabled yes --cluster-announce-ip 127.0.0.2");
    let (mut node, moved) =
        (server.client(), format!("-MOVED 15495 127.0.0.2:{}", server.port + 3));
    let aborted = "-EXECABORT Transaction discarded because of previous errors.";
    for (request, reply) in [
        ("MSET b 1 {b}2 2", "+OK"),
        ("GET a", &moved),
        ("MGET a {a}2", &moved),
        ("WATCH a", &moved),
        ("BLPOP a 0", &moved),
        ("SPUBLISH a news", &moved),
        ("SSUBSCRIBE a", &moved),
        ("EVAL return 1 a", &moved),
        ("PUBLISH a news", ":0"),
        ("MGET b f", CROSS_SLOT),
        ("RENAME b a", CROSS_SLOT),
        ("SSUBSCRIBE b f", CROSS_SLOT),
        ("EVAL return 2 b f", CROSS_SLOT),
        ("SORT b STORE f", CROSS_SLOT),
        ("SELECT 0", "+OK"),
        ("SELECT 1", "-ERR SELECT is not allowed in cluster mode"),
        ("SWAPDB 0 1", "-ERR SWAPDB is not allowed in cluster mode"),
        ("MOVE b 1", "-ERR MOVE is not allowed in cluster mode"),
        ("COPY b {b}3 DB 1", "-ERR Copying to another database is not allowed in cluster mode"),
        ("COPY b {b}3", ":1"),
        ("SORT f BY w*", "-ERR BY option of SORT denied in Cluster mode."),
        ("SORT f GET w*", "-ERR GET option of SORT denied in Cluster mode."),
    ] {
        assert_eq!(node.run(request), reply, "{request}");
    }
    for (second, replies) in [
        ("INCR {b}2", ["+QUEUED", "*[:2, :3]"]),
        ("INCR f", ["+QUEUED", CROSS_SLOT]),
        ("INCR a", [&moved, aborted]),
    ] {
        assert_eq!(node.pipeline(["MULTI", "INCR b", second, "EXEC"])[2..], replies);
        assert_eq!(node.run("GET b"), "2");
    }
}

#[test]
fn a_script_has_the_keys_of_its_node_and_with_a_header_those_of_one_slot() {
    let server = cluster();
    let [mut node, _, _, mut last] = nodes(&server);
    last.pipeline(["SET a 1", "XGROUP CREATE {a}s g $ MKSTREAM"]);
    last.send("XREADGROUP GROUP g c BLOCK 0 STREAMS {a}s >\r\n");
    eventually("it blocks", || node.info("blocked_clients") == 1);
    for (header, call, reply) in [
        ("", "'SET', 'f', 'v'", "+OK"),
        ("", "'GET', 'a'", "-ERR Script attempted to access a non local key in a cluster node"),
        ("", "'SELECT', '1'", "-ERR SELECT is not allowed in cluster mode"),
        ("", "'DBSIZE'", ":1"),
        ("#!lua\n", "'SET', '{b}2', 'v'", "+OK"),
        (
            "#!lua\n",
            "'GET', 'f'",
            "-ERR Script attempted to access keys that do not hash to the same",
        ),
        ("#!lua flags=allow-cross-slot-keys\n", "'GET', 'f'", "v"),
        ("#!lua flags=no-cluster\n", "'PING'", "-ERR Can not run script on cluster"),
        ("", "'FLUSHALL'", "+OK"),
    ] {
        let script = format!("{header}return redis.call({call})");
        let answer = node.call(["EVAL", &script, "1", "b"]).to_string();
        assert!(answer.starts_with(reply), "{script}: {answer}");
    }
    assert_eq!(connect(server.port + 3).pipeline(["GET a", "XADD {a}s 1-1 f v"]), ["1", "1-1"]);
    assert_eq!(last.reply(), "*[*[{a}s, *[*[1-1, *[f, v]]]]]");
}

#[test]
fn commands_on_all_keys_are_about_one_node() {
    let server = cluster();
    let mut nodes = nodes(&server);
    let keys: Vec<_> = (0..400).map(|key| format!("k{key}")).collect();
    nodes
        .iter_mut()
        .for_each(|node| _ = node.pipeline(keys.iter().map(|it| format!("SET {it} v"))));
    for (n, node) in nodes.iter_mut().enumerate() {
        let is_own = |key: &&String| usize::from(redis_keyslot(key.as_bytes())) / 4096 == n;
        let own: BTreeSet<_> = keys.iter().filter(is_own).cloned().collect();
        let (mut cursor, mut scanned) = ("0".to_owned(), BTreeSet::new());
        while scanned.is_empty() || cursor != "0" {
            let page = node.run(&format!("SCAN {cursor}"));
            scanned.extend(page.items()[1].items().iter().map(ToString::to_string));
            cursor = page.items()[0].to_string();
        }
        assert_eq!(scanned, own);
        assert_eq!(own, node.run("KEYS *").items().iter().map(ToString::to_string).collect());
        assert!(own.contains(&node.run("RANDOMKEY").to_string()));
        let size = format!(":{}", own.len());
        assert_eq!(node.pipeline(["MULTI", "DBSIZE", "EXEC"])[2], &*format!("*[{size}]"));
        let (request, reply) =
            if n % 2 == 0 { ("FLUSHALL", "+OK") } else { ("DELMATCH *", &*size) };
        assert_eq!(node.pipeline(["DBSIZE", request, "DBSIZE"]), [&size, reply, ":0"]);
    }
    nodes[0].pipeline(["MSET b 1 {b}2 2", "SET f 3"]);
    for (request, reply) in [
        ("COUNTKEYSINSLOT 3300", ":2"),
        ("GETKEYSINSLOT 3168 5", "*[f]"),
        ("GETKEYSINSLOT 3300 0", "*[]"),
        ("COUNTKEYSINSLOT 16384", "-ERR Invalid slot"),
        ("GETKEYSINSLOT 1 -1", "-ERR Invalid slot or number of keys"),
    ] {
        assert_eq!(nodes[0].run(&format!("CLUSTER {request}")), reply);
    }
    assert_eq!(nodes[1].run("CLUSTER COUNTKEYSINSLOT 3300"), ":0");
}

#[test]
fn cluster_clients_reach_the_owning_core_with_no_hop() {
    let server = cluster();
    assert_eq!(tool("redis-cli", &server, "-c SET a 1"), "OK\n");
    assert_eq!(tool("redis-cli", &server, "-c GET a"), "1\n");
    let check = tool("redis-cli", &server, &format!("--cluster check 127.0.0.1:{}", server.port));
    assert!(check.contains("1 keys in 4 masters") && check.contains("All 16384 slots covered"));
    let report =
        tool("redis-benchmark", &server, "--cluster -t set,get,mset -n 400 -c 8 -r 999 -q");
    assert!(report.contains("Cluster has 4 master nodes") && report.contains("MSET"), "{report}");
    run_to_its_end(&mut application("redis_cluster.py", &server));
    assert_eq!(nodes(&server).map(|mut node| node.info("remote_commands")), [0; 4]);
}
