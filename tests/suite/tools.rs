//! The tools that operators point at a Redis.

use std::collections::BTreeSet;
use std::process::Command;

use shale_tests::{Program, Server, application, eventually, free_port, run, run_to_its_end, tool};

use crate::admin_port::Web;

/// A server with 305 keys, among them a large one of each type.
fn stocked() -> Server {
    let server = Server::start("--maxmemory 100mb");
    let mut client = server.client();
    client.pipeline((0..300).map(|n| format!("SET small:{n} v")));
    client.run("SETRANGE text 49999 x");
    for start in ["RPUSH list m", "SADD set m", "ZADD board 1 m"] {
        client.pipeline((0..200).map(|n| format!("{start}{n}")));
    }
    client.pipeline((0..200).map(|n| format!("HSET hash f{n} v")));
    server
}

/// A shell, with `cli` for redis-cli on the server's port.
fn shell(server: &Server, script: &str) -> Command {
    let mut command = Command::new("sh");
    let cli = format!("redis-cli -h 127.0.0.1 -p {}", server.port);
    command.arg("-c").arg(script.replace("cli", &cli)).current_dir(server.folder());
    command
}

#[test]
fn redis_cli_scans_and_finds_the_big_keys() {
    let server = stocked();
    let keys = tool("redis-cli", &server, "--scan --pattern small:*");
    assert_eq!(keys.lines().collect::<BTreeSet<_>>().len(), 300);

    let report = tool("redis-cli", &server, "--bigkeys").replace(['"', '\''], "");
    let biggest = ["text has 50000 bytes", "list has 200 items", "set has 200 members"];
    for line in biggest.into_iter().chain(["hash has 200 fields", "Sampled 305 keys"]) {
        assert!(report.contains(line), "{line} in {report}");
    }

    let report = tool("redis-cli", &server, "--memkeys").replace(['"', '\''], "");
    for key in ["text", "board"] {
        let bytes = server.client().run(&format!("MEMORY USAGE {key}")).integer().unwrap();
        assert!(report.contains(&format!("found {key} has {bytes} bytes")), "{report}");
    }
}

#[test]
fn redis_cli_pipes_requests_in_and_counts_the_errors() {
    let server = Server::start("");
    let requests = (0..5000).flat_map(|n| shale_tests::encode(["SET", &format!("k{n}"), "v"]));
    std::fs::write(server.folder().join("in"), requests.collect::<Vec<_>>()).unwrap();
    assert!(run(&mut shell(&server, "cli --pipe <in")).contains("errors: 0, replies: 5000"));
    assert_eq!(server.client().run("DBSIZE"), ":5000");
    let output = shell(&server, "printf 'INCR k1\\r\\nPING\\r\\n' | cli --pipe").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("errors: 1, replies: 2"));
}

#[test]
fn redis_cli_shows_statistics_and_latency() {
    let server = stocked();
    let stat = Program::start(&mut shell(&server, "exec stdbuf -oL cli --stat -i 0.01"));
    eventually("it has printed two rows", || stat.output()[0].lines().count() > 4);
    let [output, _] = stat.output();
    let row: Vec<_> = output.lines().nth(3).unwrap().split_whitespace().collect();
    let [keys, memory, _clients, blocked, requests, _, _connections] = row[..] else {
        panic!("{output}")
    };
    assert_eq!([keys, blocked], ["305", "0"], "{output}");
    assert!(memory.ends_with(['K', 'M']) && requests.parse::<u32>().unwrap() > 1100, "{output}");

    let output = tool("redis-cli", &server, "--latency -i 0.1");
    let [min, max, mean, samples] =
        output.split_whitespace().flat_map(str::parse).collect::<Vec<f64>>()[..]
    else {
        panic!("{output}")
    };
    assert!(min <= mean && mean <= max && samples >= 1.0, "{output}");
}

#[test]
fn redis_cli_has_hints_and_help() {
    let server = Server::start("");
    run_to_its_end(&mut application("cli_hints.py", &server));
    let help = tool("redis-cli", &server, "help @string");
    for part in ["key value [NX|XX] [GET] [EX seconds|PX milliseconds|", "key [key ...]"] {
        assert!(help.contains(part) && !help.contains("since"), "{help}");
    }
}

/// The number of the spec of each key among a command's arguments.
fn key_specs(arguments: &shale_tests::Value) -> Vec<String> {
    let fields = arguments.items().iter().flat_map(|argument| argument.items().chunks(2));
    let specs = fields.flat_map(|field| match field[0].bytes() {
        b"arguments" => key_specs(&field[1]),
        b"key_spec_index" => vec![field[1].to_string()],
        _ => Vec::new(),
    });
    specs.collect()
}

#[test]
fn the_docs_point_at_the_same_key_specs_as_those_of_redis() {
    let request =
        "COMMAND DOCS get mset lcs copy zunionstore blmpop xread eval georadius memory|usage";
    let [ours, theirs] = [Server::start(""), Server::redis()].map(|server| {
        let docs = server.client().run(request);
        let pages = docs.items().chunks(2).map(|page| {
            let specs = key_specs(&shale_tests::Value::List(b'*', vec![page[1].clone()]));
            (page[0].to_string(), specs)
        });
        pages.collect::<Vec<_>>()
    });
    assert_eq!((ours.len(), &ours), (10, &theirs));
}

#[test]
fn the_redis_exporter_finds_the_right_values_and_has_no_complaint() {
    let (server, web) = (stocked(), Web(free_port()));
    let mut client = server.client();
    client.pipeline(["GET text", "GET absent", "INCR list", "EXPIRE set 1000"]);
    let exporter = Program::start(
        Command::new("prometheus-redis-exporter")
            .arg(format!("-redis.addr=redis://127.0.0.1:{}", server.port))
            .arg(format!("-web.listen-address=127.0.0.1:{}", web.0))
            .args([
                "-check-single-keys=db0=list",
                "-export-client-list",
                "-include-system-metrics",
            ]),
    );
    eventually("the exporter listens", || web.is_up());
    let metrics = web.metrics();
    for (series, expected) in [
        ("redis_up", 1),
        (r#"redis_exporter_last_scrape_error{err=""}"#, 0),
        (r#"redis_db_keys{db="db0"}"#, 305),
        (r#"redis_db_keys_expiring{db="db0"}"#, 1),
        (r#"redis_commands_total{cmd="set"}"#, 300),
        (r#"redis_commands_failed_calls_total{cmd="incr"}"#, 1),
        (r#"redis_errors_total{err="WRONGTYPE"}"#, 1),
        (r#"redis_key_size{db="db0",key="list"}"#, 200),
        ("redis_keyspace_hits_total", 1),
        ("redis_keyspace_misses_total", 1),
        ("redis_memory_max_bytes", 100 << 20),
        ("redis_config_maxmemory", 100 << 20),
        ("redis_loading_dump_file", 0),
    ] {
        assert_eq!(metrics.get(series), Some(&f64::from(expected)), "{series}");
    }
    assert!(
        metrics["redis_memory_used_bytes"] > 50_000.0
            && metrics.contains_key("redis_slowlog_length")
    );
    let log = exporter.output().concat();
    assert!(log.lines().all(|line| line.contains("level=info")), "{log}");
}
