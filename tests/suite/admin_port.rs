//! The probes and the metrics, as an orchestrator and Prometheus get them.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use shale_tests::{Program, Server, application, eventually, free_port, run_to_its_end, shale};

use crate::ssd::{Disk, push_out};

/// An HTTP server on loopback.
#[derive(Clone, Copy)]
pub struct Web(pub u16);

/// The values by series, such as `shale_keys{db="0"}`.
pub type Metrics = BTreeMap<String, f64>;

impl Web {
    pub fn is_up(self) -> bool {
        TcpStream::connect(("127.0.0.1", self.0)).is_ok()
    }

    fn send(self, request: &str) -> TcpStream {
        let mut socket = TcpStream::connect(("127.0.0.1", self.0)).unwrap();
        socket.write_all(request.as_bytes()).unwrap();
        socket
    }

    fn ask(self, request: &str) -> String {
        rest_of(self.send(request))
    }

    /// The status and the body.
    fn get(self, path: &str) -> (u16, String) {
        let response = self.ask(&format!("GET {path} HTTP/1.0\r\n\r\n"));
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
    }

    pub fn metrics(self) -> Metrics {
        let (status, page) = self.get("/metrics");
        assert_eq!(status, 200);
        let samples =
            page.lines().filter(|it| !it.starts_with('#')).flat_map(|it| it.rsplit_once(' '));
        samples.map(|(series, value)| (series.into(), value.parse().unwrap())).collect()
    }

    /// The metrics, once all shards have reported what has happened so far.
    fn metrics_when(self, is_current: impl Fn(&Metrics) -> bool) -> Metrics {
        eventually("the metrics are up to date", || is_current(&self.metrics()));
        self.metrics()
    }
}

fn rest_of(mut socket: TcpStream) -> String {
    let mut response = String::new();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    socket.read_to_string(&mut response).unwrap();
    response
}

fn start(flags: &str) -> (Server, Web) {
    let port = free_port();
    (Server::start(&format!("--admin-port {port} {flags}")), Web(port))
}

fn sum(metrics: &Metrics, name: &str) -> f64 {
    metrics.iter().filter(|(series, _)| series.split('{').next() == Some(name)).map(|it| it.1).sum()
}

#[test]
fn each_request_gets_the_status_that_suits_it() {
    let (server, web) = start("");
    assert_eq!(web.get("/health"), (200, "ok\n".into()));
    assert_eq!(web.get("/ready?verbose"), (200, "ready\n".into()));
    assert_eq!(web.get("/").0, 404);
    let head = web.ask("HEAD /health HTTP/1.1\r\n\r\n");
    assert!(head.contains("Content-Length: 3\r\n") && head.ends_with("\r\n\r\n"), "{head}");
    for (request, status) in [
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi".into(), "405"),
        ("*1\r\n$4\r\nPING\r\n".into(), "400"),
        (format!("GET /{} HTTP/1.1\r\n\r\n", "x".repeat(20_000)), "431"),
        (format!("GET /health HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(100)), "431"),
    ] {
        assert_eq!(&web.ask(&request)[9..12], status);
    }
    let setting = format!("*[admin-port, {}]", web.0);
    assert_eq!(server.client().run("CONFIG GET admin-port"), setting.as_str());
}

#[test]
fn it_is_off_by_default_and_a_taken_port_stops_the_start() {
    let server = Server::start("");
    assert_eq!(server.client().run("CONFIG GET admin-port"), "*[admin-port, 0]");
    assert!(!server.log().contains("/metrics"));

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let flags =
        format!("--port {} --admin-port {}", free_port(), taken.local_addr().unwrap().port());
    let output = shale(&flags).current_dir(server.folder()).output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("--admin-port"));
}

#[test]
fn the_metrics_need_the_password_of_a_user_who_may_run_info() {
    let (server, web) = start("--requirepass se:cret");
    let mut client = server.client();
    let users = ["ACL SETUSER watcher on >pw +info", "ACL SETUSER app on >pw +@all -info"];
    assert_eq!(client.pipeline(["AUTH se:cret", users[0], users[1]]), ["+OK"; 3]);
    assert_eq!([web.get("/health").0, web.get("/ready").0], [200; 2]);
    let refusal = web.ask("GET /metrics HTTP/1.1\r\n\r\n");
    assert!(refusal.starts_with("HTTP/1.1 401 ") && refusal.contains("WWW-Authenticate: Basic "));
    let status = |credentials: &str| {
        let mut curl = Command::new("curl");
        curl.args([
            "-q",
            "--noproxy",
            "*",
            "-so",
            "/dev/null",
            "-w",
            "%{http_code}",
            "-u",
            credentials,
        ]);
        shale_tests::run(curl.arg(format!("http://127.0.0.1:{}/metrics", web.0)))
    };
    assert_eq!(["default:se:cret", ":se:cret", "watcher:pw"].map(status), ["200"; 3]);
    assert_eq!(["default:se", "app:pw", "nobody:pw"].map(status), ["401"; 3]);
    assert_eq!(client.info("acl_access_denied_auth"), 2);
    client.run("ACL SETUSER watcher off");
    assert_eq!(status("watcher:pw"), "401");
}

#[test]
fn slow_clients_are_displaced_or_timed_out_and_keep_no_probe_waiting() {
    let (_server, web) = start("");
    let mut slow: Vec<_> = (0..40).map(|_| web.send("GET /hea")).collect();
    assert_eq!(web.get("/health").0, 200);
    let (oldest, mut patient, newest) = (slow.remove(0), slow.remove(37), slow.remove(37));
    assert!(matches!((&oldest).read(&mut [0]), Ok(0) | Err(_)));
    patient.write_all(b"lth HTTP/1.1\r\n\r\n").unwrap();
    assert!(rest_of(patient).starts_with("HTTP/1.1 200 "));
    assert!(rest_of(newest).starts_with("HTTP/1.1 408 "));
}

#[test]
fn it_answers_while_every_shard_is_held_up() {
    let (server, web) = start("--enable-debug-command --shards 1");
    let mut sleeper = server.client();
    sleeper.send("DEBUG SLEEP 600\r\n");
    web.metrics_when(|it| it[r#"shale_shard_requests_total{shard="0"}"#] == 1.0);
    assert_eq!([web.get("/health").0, web.get("/metrics").0], [200; 2]);
    assert!(!sleeper.has_reply());
}

#[test]
fn it_is_healthy_but_not_ready_while_draining() {
    let (server, web) = start("");
    let (mut client, mut stalled) = (server.client(), server.client());
    stalled.send("SETRANGE big 30000000 x\r\nGET big\r\n");
    eventually("the stalled client is being answered", || client.run("EXISTS big") == ":1");
    web.metrics_when(|it| it[r#"shale_client_buffer_bytes{direction="output"}"#] > 1e7);
    server.signal("TERM");
    eventually("it drains", || web.get("/ready") == (503, "draining\n".into()));
    assert_eq!((web.get("/health").0, web.metrics()["shale_ready"]), (200, 0.0));
}

#[test]
fn the_metrics_say_what_happened() {
    let (server, web) = start("--maxmemory 100mb --maxclients 50 --enable-debug-command");
    let (mut client, mut blocked) = (server.client(), server.client());
    client.pipeline(["SET a 1", "SET b 2 EX 100", "SET brief 3 PX 1", "GET a", "MGET a b absent"]);
    client.pipeline(["LPUSH a wrong", "GET", "DEBUG SLEEP 0.02", "SELECT 3", "SET c 4"]);
    blocked.send("BLPOP queue 0\r\n");
    let metrics = web.metrics_when(|it| {
        let names = ["shale_expired_keys_total", "shale_keys", "shale_blocked_clients"];
        names.map(|name| sum(it, name)) == [1.0, 3.0, 1.0]
    });
    for (series, expected) in [
        (r#"shale_commands_total{command="set"}"#, 4),
        (r#"shale_commands_failed_total{command="lpush"}"#, 1),
        (r#"shale_commands_rejected_total{command="get"}"#, 1),
        (r#"shale_errors_total{code="WRONGTYPE"}"#, 1),
        (r#"shale_command_duration_seconds_bucket{command="debug",le="0.016777216"}"#, 0),
        (r#"shale_command_duration_seconds_bucket{command="debug",le="+Inf"}"#, 1),
        (r#"shale_command_duration_seconds_count{command="set"}"#, 4),
        (r#"shale_keys{db="3"}"#, 1),
        (r#"shale_expiring_keys{db="0"}"#, 1),
        (r#"shale_tier_hits_total{tier="ram"}"#, 3),
        ("shale_keyspace_hits_total", 3),
        ("shale_keyspace_misses_total", 1),
        ("shale_clients", 2),
        ("shale_clients_limit", 50),
        ("shale_connections_accepted_total", 2),
        ("shale_memory_limit_bytes", 100 << 20),
        ("shale_ready", 1),
        ("shale_snapshot_failed", 0),
    ] {
        assert_eq!(metrics.get(series), Some(&f64::from(expected)), "{series}");
    }
    assert!(metrics[r#"shale_command_duration_seconds_sum{command="debug"}"#] >= 0.02);
    let by_shard = ["shale_shard_keys", "shale_shard_clients", "shale_shard_requests_total"];
    assert_eq!(by_shard.map(|name| sum(&metrics, name)), [3.0, 2.0, 11.0]);

    client.run("CONFIG RESETSTAT");
    let after = web.metrics_when(|it| it["shale_expired_keys_total"] == 0.0);
    assert_eq!(sum(&after, "shale_tier_hits_total"), 0.0);
}

#[test]
fn a_snapshot_that_fails_shows_until_one_succeeds() {
    let (server, web) = start("");
    let (mut client, dump) = (server.client(), server.folder().join("dump.rdb"));
    std::fs::create_dir_all(dump.join("in the way")).unwrap();
    client.run("BGSAVE");
    web.metrics_when(|it| it["shale_snapshot_failed"] == 1.0);
    std::fs::remove_dir_all(dump).unwrap();
    assert_eq!(client.run("SAVE"), "+OK");
    let metrics = web.metrics();
    let time = metrics["shale_snapshot_last_success_timestamp_seconds"] as i64;
    assert_eq!(
        (metrics["shale_snapshot_failed"], Some(time)),
        (0.0, client.run("LASTSAVE").integer())
    );
}

#[test]
fn evictions_replicas_and_the_load_on_the_shards_show() {
    let (server, web) = start("--maxmemory 8mb");
    let mut client = server.client();
    client.pipeline((0..150).map(|n| format!("SETRANGE k{n} 100000 x")));
    let hot = crate::keys_on_distinct_shards("hot", 4);
    client.pipeline(hot.iter().map(|key| format!("SET {key} v")));
    eventually("hot keys are read from copies, at a cost in CPU time", || {
        client.pipeline(hot.iter().cycle().take(400).map(|key| format!("GET {key}")));
        let metrics = web.metrics();
        metrics[r#"shale_tier_hits_total{tier="replica"}"#] > 0.0
            && sum(&metrics, "shale_shard_cpu_seconds_total") > 0.0
    });
    eventually("the evictions agree", || {
        web.metrics()["shale_evicted_keys_total"] == client.info("evicted_keys") as f64
    });
    let metrics = web.metrics();
    assert!(
        metrics["shale_evicted_keys_total"] > 50.0 && metrics["shale_replica_memory_bytes"] > 0.0
    );
    assert_eq!(metrics["shale_replica_fills_total"], client.info("replica_fills") as f64);
    assert_eq!(sum(&metrics, "shale_tier_hits_total"), metrics["shale_keyspace_hits_total"]);
    assert!(
        sum(&metrics, "shale_shard_cpu_seconds_total")
            <= metrics["process_cpu_seconds_total"] + 0.1
    );
}

#[test]
fn with_an_ssd_tier_all_metrics_suit_promtool_the_dashboard_and_the_manual() {
    let disk = Disk::new();
    let (server, web) = start(&disk.flags(""));
    let mut client = server.client();
    client.pipeline((0..20).map(|n| format!("SET k{n} v")));
    push_out(&mut client);
    client.pipeline((0..20).map(|n| format!("GET k{n}")));
    client.call(["EVAL", r#"return redis.error_reply('A"\\\n\255} x')"#, "0"]);
    let hits = client.info("ssd_hits") as f64;
    let metrics = web.metrics_when(|it| it[r#"shale_tier_hits_total{tier="ssd"}"#] == hits);
    assert!(hits > 0.0 && metrics["shale_ssd_demotions_total"] > 0.0);

    let page = web.get("/metrics").1;
    std::fs::write(server.folder().join("page"), &page).unwrap();
    let check = ["-c", "promtool check metrics <page"];
    assert_eq!(shale_tests::run(Command::new("sh").args(check).current_dir(server.folder())), "");
    run_to_its_end(application("dashboard.py", &server).arg(web.0.to_string()));

    let manual = include_str!("../../docs/monitoring.md");
    let served = page.lines().flat_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let is_metric = |word: &&str| word.starts_with("shale_") || word.starts_with("process_");
    let listed = manual.split_once("## Metrics").unwrap().1.split(['`', '{']).filter(is_metric);
    let [served, listed] = [served.collect::<std::collections::BTreeSet<_>>(), listed.collect()];
    assert_eq!(served, listed);
}

#[test]
fn it_is_healthy_but_not_ready_while_loading() {
    let disk = Disk::new();
    let mut server = Server::start(&disk.flags(""));
    server.client().pipeline((0..5000).map(|n| format!("SET k{n} v")));
    server.signal("TERM");
    server.wait();
    // A start may be over before the first probe.
    eventually("a probe meets the loading", || {
        let web = Web(free_port());
        let flags =
            disk.flags(&format!("--shards 3 --port {} --admin-port {}", free_port(), web.0));
        let _program = Program::start(&mut shale(&flags));
        eventually("it listens", || web.is_up());
        let first = web.get("/ready");
        assert_eq!(web.get("/health").0, 200);
        eventually("it is ready", || web.get("/ready").0 == 200);
        first == (503, "loading\n".into())
    });
}

#[test]
fn a_shard_that_makes_no_progress_fails_the_health_probe_and_the_log_says_why() {
    let (server, web) = start("--shards 2 --busy-reply-threshold 10");
    let (mut runner, mut killer) = (server.client(), server.client());
    runner.send(shale_tests::encode(["EVAL", "while true do end", "0"]));
    eventually("the probe fails", || web.get("/health").0 == 503);
    let cause = "makes no progress: it waits for a script";
    assert!(web.get("/health").1.contains(cause) && server.log().contains(cause));
    assert_eq!(killer.run("SCRIPT KILL"), "+OK");
    eventually("the probe passes", || web.get("/health").0 == 200);
    eventually("the log says so", || server.log().contains("shard 0 makes progress again"));
}
