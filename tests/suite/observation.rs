//! SLOWLOG, MONITOR and the counts of commands, beside Redis's.

use shale_tests::{Client, Server, eventually, peer};

/// Requests that take each way through the server, and fail in each way.
pub const REQUESTS: &[&str] = &[
    "SET a 1",
    "SET b 2",
    "GET a",
    "GET b",
    "MGET a b c d",
    "MSET a 1 b 2 c 3",
    "DEL c d",
    "RENAME b e",
    "PING",
    "LPUSH a wrong",
    "INCR a",
    "GET",
    "NONSENSE",
    "CLIENT ID too many",
    "CLIENT SETNAME observed",
    "SET \"quoted\\\t\x01é 1",
    "MULTI",
    "INCR a",
    "HSET a wrong type",
    "MGET a e",
    "EXEC",
    "MULTI",
    "GET",
    "EXEC",
    "WATCH a e",
    "UNWATCH",
    "SELECT 1",
    "EVAL return(redis.call('get',KEYS[1])) 1 a",
    "DBSIZE",
    "BLPOP list other 0.01",
];

/// What `observe` finds on a Redis, which it must find on one shard and on four too.
fn agree<T: PartialEq + std::fmt::Debug>(observe: impl Fn(&Server) -> T) -> T {
    let expected = observe(&Server::redis());
    for shards in [1, 4] {
        assert_eq!(observe(&Server::start(&format!("--shards {shards}"))), expected);
    }
    expected
}

fn counts(client: &mut Client) -> Vec<String> {
    let info = client.run("INFO commandstats errorstats").to_string();
    let untimed = |line: &str| line.split(',').filter(|it| !it.starts_with("usec")).collect();
    let mut lines: Vec<String> = info.lines().filter(|it| it.contains(':')).map(untimed).collect();
    lines.sort();
    lines
}

#[test]
fn calls_and_errors_are_counted_as_in_redis_until_a_reset() {
    let [before, after] = agree(|server| {
        let mut client = server.client();
        client.pipeline(REQUESTS);
        let before = counts(&mut client);
        assert_eq!(client.run("CONFIG RESETSTAT"), "+OK");
        for field in ["keyspace_hits", "total_error_replies", "total_connections_received"] {
            assert_eq!(client.info(field), 0, "{field}");
        }
        [before, counts(&mut client)]
    });
    assert!(before.contains(&"cmdstat_get:calls=3rejected_calls=2failed_calls=0".into()));
    assert_eq!(after.len(), 2, "{after:?}");
}

#[test]
fn a_write_without_memory_is_rejected_and_not_called() {
    let server = Server::start("--maxmemory 4mb --maxmemory-policy noeviction");
    let mut client = server.client();
    assert!(client.call(["SET", "k", &"x".repeat(8 << 20)]).to_string().starts_with("-OOM"));
    let expected = ["cmdstat_set:calls=0rejected_calls=1failed_calls=0", "errorstat_OOM:count=1"];
    assert_eq!(counts(&mut client), expected);
}

#[test]
fn a_blocked_command_is_counted_and_logged_when_it_ends_as_in_redis() {
    const READ: &str = "XREADGROUP GROUP g c BLOCK 0 STREAMS s >";
    // How it blocks, what ends that, its calls, rejections and failures, and the code of its error.
    let cases = [
        ("BLPOP a 0", "RPUSH a x", [1, 0, 0], ""),
        ("BLPOP a b c d 0", "RPUSH c x", [1, 0, 0], ""),
        ("BLPOP a 0", "CLIENT UNBLOCK #", [1, 0, 0], ""),
        ("BZPOPMIN a 0", "CLIENT UNBLOCK # ERROR", [1, 0, 1], "UNBLOCKED"),
        ("BLMOVE a s LEFT LEFT 0", "RPUSH a x", [1, 0, 1], "WRONGTYPE"),
        (READ, "DEL s", [1, 0, 1], "NOGROUP"),
        ("BLPOP a 0", "ACL SETUSER default -blpop; RPUSH a x", [0, 1, 0], "NOPERM"),
    ];
    let mut servers = vec![Server::start("--shards 1"), Server::start("--shards 4")];
    servers.extend((!peer::predates("7.2")).then(Server::redis));
    for (server, (request, ending, [calls, rejected, failed], code)) in
        servers.iter().flat_map(|server| cases.map(|case| (server, case)))
    {
        let (mut admin, mut waiter) = (server.client(), server.client());
        let (id, name) = (waiter.run("CLIENT ID"), request.split(' ').next().unwrap());
        admin.pipeline(["FLUSHALL", "XGROUP CREATE s g 0 MKSTREAM", "CONFIG RESETSTAT"]);
        admin.pipeline(["CONFIG SET slowlog-log-slower-than 0", "SLOWLOG RESET"]);
        let stat = format!("cmdstat_{}:", name.to_lowercase());
        let observe = |admin: &mut Client| {
            let mut lines = counts(admin);
            lines.retain(|it| it.starts_with(&stat) || it.starts_with("errorstat"));
            (lines, slow_requests(admin).iter().filter(|it| it.contains(name)).count())
        };
        waiter.send(format!("{request}\r\n"));
        eventually("it blocks", || admin.info("blocked_clients") == 1);
        assert_eq!(observe(&mut admin), (vec![], 0), "{request}");
        admin.pipeline(ending.replace('#', &id.to_string()[1..]).split("; "));
        waiter.reply();
        let mut expected =
            vec![format!("{stat}calls={calls}rejected_calls={rejected}failed_calls={failed}")];
        expected.extend((!code.is_empty()).then(|| format!("errorstat_{code}:count=1")));
        assert_eq!(observe(&mut admin), (expected, calls), "{request}; {ending}");
    }
}

#[test]
fn a_reset_covers_the_counts_of_the_engine() {
    let server = Server::start("");
    let mut client = server.client();
    client.run("SET brief 1 PX 1");
    eventually("the key expires", || client.info("expired_keys") == 1);
    client.run("CONFIG RESETSTAT");
    assert_eq!(client.info("expired_keys"), 0);
}

/// The words and the client's name of each entry, the oldest first.
fn slow_requests(client: &mut Client) -> Vec<String> {
    let entries = client.run("SLOWLOG GET -1");
    entries.items().iter().rev().map(|it| format!("{} {}", it.items()[3], it.items()[5])).collect()
}

#[test]
fn with_a_threshold_of_zero_the_slow_log_has_what_redis_has() {
    let logged = agree(|server| {
        let mut client = server.client();
        client.run("CONFIG SET slowlog-log-slower-than 0");
        let long =
            [format!("SADD set{}", " member".repeat(40)), format!("SET k {}", "v".repeat(200))];
        // Before 7.2, Redis did not log a command that timed out.
        let is_left_out = |it: &str| it.starts_with("BLPOP") && peer::predates("7.2");
        let requests = REQUESTS.iter().copied().filter(|it| !is_left_out(it));
        requests.chain(long.iter().map(String::as_str)).for_each(|it| _ = client.run(it));
        let mut logged = slow_requests(&mut client);
        // Redis also logs the commands in a script.
        logged.retain(|entry| !entry.starts_with("*[get, "));
        logged
    });
    assert!(logged.contains(&"*[MGET, a, b, c, d] ".into()), "{logged:?}");
}

#[test]
fn the_slow_log_keeps_the_latest_slow_commands() {
    let server =
        Server::start("--enable-debug-command --slowlog-max-len 2 --slowlog-log-slower-than 30000");
    let mut client = server.client();
    client.pipeline(["DEBUG SLEEP 0.031", "DEBUG SLEEP 0.032", "DEBUG SLEEP 0.033"]);
    let entries = client.run("SLOWLOG GET");
    let [newest, older] = entries.items() else { panic!("{entries}") };
    let ([newest, older], address) =
        ([newest, older].map(|it| it.items()), client.socket().local_addr());
    assert_eq!(newest[0].integer(), older[0].integer().map(|id| id + 1));
    assert!(newest[2].integer() >= Some(33_000), "{entries}");
    assert_eq!(newest[3], "*[DEBUG, SLEEP, 0.033]");
    assert_eq!(newest[4], address.unwrap().to_string().as_str());

    client.run("CONFIG SET slowlog-log-slower-than -1 slowlog-max-len 1");
    assert_eq!(client.run("SLOWLOG LEN"), ":1");
    let replies =
        client.pipeline(["SLOWLOG RESET", "DEBUG SLEEP 0.031", "SLOWLOG LEN", "SLOWLOG GET -2"]);
    assert_eq!(replies, ["+OK", "+OK", ":0", "-ERR count should be greater than or equal to -1"]);
}

#[test]
fn a_monitor_sees_what_it_would_in_redis() {
    let lines = agree(|server| {
        let (mut monitor, mut client) = (server.client(), server.client());
        assert_eq!(monitor.run("MONITOR"), "+OK");
        client.pipeline(REQUESTS.iter().chain(&["CONFIG GET port", "ECHO end"]));
        let address = client.socket().local_addr().unwrap().to_string();
        let mut lines = Vec::<String>::new();
        while !lines.last().is_some_and(|line| line.ends_with("\"end\"")) {
            let line = monitor.reply().to_string();
            let (time, rest) = line[1..].split_once(' ').unwrap();
            assert!(time.parse::<f64>().unwrap() > 1e9);
            lines.push(rest.replace(&address, "client"));
        }
        lines.push(monitor.run("GET a").to_string());
        assert_eq!(monitor.run("RESET"), "+RESET");
        client.run("PING");
        assert_eq!(monitor.run("GET a"), "3");
        lines
    });
    assert!(lines.contains(&r#"[1 lua] "get" "a""#.into()), "{lines:?}");
}
