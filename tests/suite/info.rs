//! INFO, MEMORY and LATENCY: each figure moves when the thing that it counts happens.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{SystemTime, UNIX_EPOCH};

use shale_tests::{Client, Server, eventually};

/// One reply to INFO.
struct Info(BTreeMap<String, String>);

impl Info {
    fn of(client: &mut Client) -> Self {
        let text = client.run("INFO everything").to_string();
        let fields = text.lines().flat_map(|line| line.split_once(':'));
        Self(fields.map(|(name, value)| (name.into(), value.into())).collect())
    }

    #[track_caller]
    fn text(&self, field: &str) -> &str {
        self.0.get(field).expect(field)
    }

    #[track_caller]
    fn number(&self, field: &str) -> f64 {
        self.text(field).trim_end_matches('%').parse().expect(field)
    }

    /// A number from a field of the form `a=1,b=2`.
    #[track_caller]
    fn part(&self, field: &str, name: &str) -> f64 {
        let mut parts = self.text(field).split(',').flat_map(|part| part.split_once('='));
        parts.find(|part| part.0 == name).expect(name).1.parse().unwrap()
    }

    /// Checks fields that are given as `name:value`.
    #[track_caller]
    fn has(&self, fields: &str) {
        for (name, value) in fields.split_whitespace().flat_map(|it| it.split_once(':')) {
            assert_eq!(self.text(name), value, "{name}");
        }
    }
}

fn titles(client: &mut Client, request: &str) -> Vec<String> {
    client
        .run(request)
        .to_string()
        .lines()
        .flat_map(|it| it.strip_prefix("# "))
        .map(Into::into)
        .collect()
}

#[test]
fn it_has_the_sections_of_redis_and_names_each_field_that_it_lacks_in_the_manual() {
    let (server, redis) = (Server::start(""), Server::redis());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    for request in ["INFO", "INFO default", "INFO all", "INFO CPU commandstats", "INFO nonsense"] {
        let mut found = titles(&mut ours, request);
        found.retain(|title| !["Shards", "SSD"].contains(&title.as_str()));
        assert_eq!(found, titles(&mut theirs, request), "{request}");
    }
    let (ours, theirs) = (Info::of(&mut ours), Info::of(&mut theirs));
    let manual: BTreeSet<_> = include_str!("../../docs/monitoring.md").split('`').collect();
    let is_listed = |field: &str| {
        let covers = |entry: &&str| match entry.split_once('*') {
            Some((start, end)) => {
                entry.len() > 4 && field.starts_with(start) && field.ends_with(end)
            }
            None => *entry == field,
        };
        manual.iter().any(covers)
    };
    let lacking = theirs.0.keys().filter(|it| !ours.0.contains_key(*it) && !is_listed(it));
    assert_eq!(lacking.collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn it_describes_the_process() {
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as f64;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("two\nlines:1.conf");
    std::fs::write(&file, "maxmemory 64mb\n").unwrap();
    let server = Server::spawn(|| {
        let mut command = std::process::Command::new(shale_tests::binary());
        command.arg(&file).args(["--shards", "2"]);
        command
    });
    let mut client = server.client();
    let (before, info, after) = (now(), Info::of(&mut client), now());
    info.has(&format!("process_id:{} tcp_port:{}", server.pid(), server.port));
    info.has("redis_mode:standalone role:master hz:10 shards:2 maxmemory_human:64.00M loading:0");
    assert!((before..=after).contains(&(info.number("server_time_usec") / 1000.0)));
    assert!(info.text("config_file").ends_with("/two_lines:1.conf"));
    assert!(info.text("executable").ends_with("/shale"));
    assert_eq!(client.run("ROLE"), "*[master, :0, *[]]");
    let cpu = |it: &Info| it.number("used_cpu_user") + it.number("used_cpu_sys");
    eventually("time passes", || {
        std::thread::sleep(std::time::Duration::from_millis(50));
        let later = Info::of(&mut client);
        later.number("uptime_in_seconds") >= 1.0 && cpu(&later) > cpu(&info)
    });
}

#[test]
fn the_totals_of_commands_hits_and_errors_are_those_of_redis() {
    let fields =
        ["total_commands_processed", "keyspace_hits", "keyspace_misses", "total_error_replies"];
    let [ours, theirs] = [Server::start(""), Server::redis()].map(|server| {
        let mut client = server.client();
        client.pipeline(crate::observation::REQUESTS);
        let info = Info::of(&mut client);
        fields.map(|field| (field, info.number(field)))
    });
    assert_eq!(ours, theirs);
}

#[test]
fn it_counts_the_clients_and_what_they_wait_for() {
    let server = Server::start("--maxclients 5");
    let [mut client, mut popper, mut reader, mut subscriber, mut tracker] =
        [(); 5].map(|()| server.client());
    client.run("XGROUP CREATE stream group $ MKSTREAM");
    popper.send("BLPOP one two 0\r\n");
    reader.send("XREADGROUP GROUP group me BLOCK 0 STREAMS stream >\r\n");
    subscriber.pipeline(["SUBSCRIBE a", "SUBSCRIBE b", "PSUBSCRIBE c*", "SSUBSCRIBE d"]);
    tracker.pipeline(["HELLO 3", "CLIENT TRACKING ON", "MGET x y z"]);
    assert_eq!(server.client().reply(), "-ERR max number of clients reached");
    eventually("both are blocked", || client.info("blocked_clients") == 2);
    Info::of(&mut client).has(
        "connected_clients:5 maxclients:5 total_connections_received:5 rejected_connections:1 \
        total_blocking_keys:3 total_blocking_keys_on_nokey:1 tracking_clients:1 tracking_total_keys:3 \
        pubsub_channels:2 pubsub_patterns:1 pubsubshard_channels:1",
    );
    drop((popper, reader, subscriber, tracker));
    eventually("they have left", || client.info("connected_clients") == 1);
    client.run("CONFIG SET maxclients 7");
    Info::of(&mut client)
        .has("maxclients:7 blocked_clients:0 tracking_clients:0 pubsub_channels:0");
    let mut paused = server.client();
    client.run("CLIENT PAUSE 600000 WRITE");
    paused.send("SET k v\r\n");
    eventually("a paused client counts as blocked", || client.info("blocked_clients") == 1);
}

#[test]
fn it_counts_bytes_and_their_rates() {
    let server = Server::start("");
    let mut client = server.client();
    client.send("ECHO hello\r\nPING\r\n");
    assert_eq!([client.reply(), client.reply()], ["hello", "+PONG"]);
    client.send("INFO stats\r\n");
    let text = client.reply().to_string();
    assert!(text.contains("total_net_input_bytes:30\r\ntotal_net_output_bytes:18\r\n"), "{text}");
    eventually("the rates show the traffic", || {
        client.pipeline(["PING"; 100]);
        let info = Info::of(&mut client);
        let rates =
            ["instantaneous_ops_per_sec", "instantaneous_input_kbps", "instantaneous_output_kbps"];
        rates.iter().all(|rate| info.number(rate) > 0.0)
    });
}

#[test]
fn it_counts_the_clients_that_were_closed_at_their_output_limit() {
    let server = Server::start("");
    let [mut client, mut slow] = [(); 2].map(|()| server.client());
    client.call(["CONFIG", "SET", "client-output-buffer-limit", "pubsub 100kb 0 0"]);
    assert_eq!(slow.run("SUBSCRIBE news").items().len(), 3);
    client.call(["PUBLISH", "news", &"x".repeat(500_000)]);
    eventually("it has left", || client.info("connected_clients") == 1);
    assert_eq!(client.info("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn it_weighs_the_buffers_of_clients() {
    let server = Server::start("");
    let [mut client, mut sender, mut stalled] = [(); 3].map(|()| server.client());
    sender.send(format!("*2\r\n$4\r\nECHO\r\n$2000000\r\n{}", "x".repeat(1_000_000)));
    stalled.send("SETRANGE big 30000000 x\r\nGET big\r\n");
    eventually("both buffers show", || {
        let info = Info::of(&mut client);
        let [input, output] =
            ["input", "output"].map(|it| info.number(&format!("client_recent_max_{it}_buffer")));
        input >= 1e6 && output >= 1e7 && info.number("mem_clients_normal") >= input + output
    });
    assert!(memory_stats(&mut client)["clients.normal"].integer() > Some(10_000_000));
    drop((sender, stalled));
    eventually("they are gone", || client.info("mem_clients_normal") < 100_000);
}

#[test]
fn it_counts_snapshots_and_denials_until_a_reset() {
    let server = Server::start("");
    let [mut client, mut guest] = [(); 2].map(|()| server.client());
    client.pipeline(["SET a 1", "SET b 2", "ACL SETUSER guest on >pw ~own +get +publish"]);
    guest.pipeline([
        "AUTH guest no",
        "AUTH guest pw",
        "SET own 1",
        "GET a",
        "GET b",
        "PUBLISH c m",
    ]);
    Info::of(&mut client).has(
        "rdb_changes_since_last_save:2 rdb_saves:0 acl_access_denied_auth:1 acl_access_denied_cmd:1 \
        acl_access_denied_key:2 acl_access_denied_channel:1 errorstat_NOPERM:count=4",
    );
    client.run("SAVE");
    Info::of(&mut client)
        .has("rdb_changes_since_last_save:0 rdb_saves:1 rdb_last_bgsave_status:ok");
    client.run("CONFIG RESETSTAT");
    Info::of(&mut client).has("rdb_saves:0 acl_access_denied_key:0");
}

fn memory_stats(client: &mut Client) -> BTreeMap<String, shale_tests::Value> {
    let stats = client.run("MEMORY STATS");
    stats.items().chunks(2).map(|pair| (pair[0].to_string(), pair[1].clone())).collect()
}

#[test]
fn the_figures_for_memory_follow_the_data_and_the_peak_stays() {
    let server = Server::start("--maxmemory 32mb");
    let mut client = server.client();
    assert_eq!(client.run("MEMORY DOCTOR"), "Nothing is amiss with the memory.\n");
    client.pipeline((0..100).map(|n| format!("SETRANGE k{n} 99999 x")));
    let (info, stats) = (Info::of(&mut client), memory_stats(&mut client));
    let [used, dataset, overhead, resident] =
        ["", "_dataset", "_overhead", "_rss"].map(|end| info.number(&format!("used_memory{end}")));
    assert!((1e7..13e6).contains(&dataset) && used == dataset + overhead && overhead > 0.0);
    assert!((info.number("mem_fragmentation_ratio") - resident / used).abs() < 0.01);
    assert!((info.number("used_memory_dataset_perc") - 100.0 * dataset / used).abs() < 0.01);
    assert_eq!((0..4).map(|id| info.part(&format!("shard{id}"), "keys")).sum::<f64>(), 100.0);
    assert_eq!(stats["keys.count"], ":100");
    assert_eq!(stats["dataset.bytes"].integer(), Some(dataset as i64));
    assert!(stats["db.0"].items()[1].integer() > Some(800) && !stats.contains_key("db.1"));
    eventually("the allocator's figure follows", || {
        client.info("allocator_allocated") > 10_000_000
    });
    assert!(client.run("MEMORY MALLOC-STATS").to_string().contains("Allocated: 1"));

    client.pipeline((100..500).map(|n| format!("SETRANGE k{n} 99999 x")));
    let info = Info::of(&mut client);
    assert_eq!(info.number("evicted_keys") + info.part("db0", "keys"), 500.0);
    assert!(client.run("MEMORY DOCTOR").to_string().contains(" keys were evicted"));
    assert_eq!(client.pipeline(["FLUSHALL", "MEMORY PURGE"]), ["+OK"; 2]);
    eventually("the memory is returned", || client.info("used_memory_dataset") == 0);
    let info = Info::of(&mut client);
    assert!(info.number("used_memory_peak") > 25e6 && info.number("used_memory_peak_perc") < 20.0);
}

#[test]
fn it_counts_scripts_and_each_databases_keys() {
    let server = Server::start("");
    let mut client = server.client();
    let library = "#!lua name=lib\nredis.register_function('f', function() end)";
    assert_eq!(client.call(["FUNCTION", "LOAD", library]), "lib");
    client.pipeline(["SCRIPT LOAD return(1)", "EVAL return(2) 0", "SET a 1", "SELECT 5"]);
    client.pipeline(["SET a 1", "SET b 1 EX 1000", "SET c 1 EX 3000"]);
    let info = Info::of(&mut client);
    info.has("number_of_cached_scripts:2 number_of_functions:1 number_of_libraries:1");
    info.has(&format!("used_memory_functions:{} db0:keys=1,expires=0,avg_ttl=0", library.len()));
    assert!(info.number("used_memory_scripts_eval") >= 18.0);
    assert!(info.text("db5").starts_with("keys=3,expires=2,"));
    assert!((1900e3..=2000e3).contains(&info.part("db5", "avg_ttl")));
}

#[test]
fn the_durations_of_a_command_show_until_tracking_is_turned_off() {
    let server = Server::start(
        "--enable-debug-command --latency-tracking yes --latency-tracking-info-percentiles 50 99 99.9 1",
    );
    let mut client = server.client();
    client.pipeline(["DEBUG SLEEP 0", "DEBUG SLEEP 0", "DEBUG SLEEP 0.02"]);
    let (info, field) = (Info::of(&mut client), "latency_percentiles_usec_debug");
    assert!(
        info.part(field, "p50") <= info.part(field, "p99") && info.part(field, "p99.9") >= 20e3
    );
    assert!(info.part("cmdstat_debug", "usec") >= 20e3 && info.text(field).contains(",p1="));
    let histogram = client.run("LATENCY HISTOGRAM debug nonsense");
    let [name, details] = histogram.items() else { panic!("{histogram}") };
    let [.., bound, below] = details.items()[3].items() else { panic!("{histogram}") };
    assert!(*name == "debug" && *below == ":3" && bound.integer() >= Some(20_000), "{histogram}");

    let set = |client: &mut Client, to| {
        client.call(["CONFIG", "SET", "latency-tracking-info-percentiles", to])
    };
    assert!(set(&mut client, "101").to_string().ends_with("should sit between [0.0,100.0]"));
    assert_eq!(set(&mut client, "0 100"), "+OK");
    let info = Info::of(&mut client);
    assert!(info.text(field).starts_with("p0=") && info.part(field, "p100") >= 20e3);
    let replies = client.pipeline([
        "CONFIG SET latency-tracking no",
        "INFO latencystats",
        "LATENCY HISTOGRAM",
    ]);
    assert_eq!(replies, ["+OK", "# Latencystats\r\n", "*[]"]);
    assert_eq!(client.pipeline(["LATENCY LATEST", "LATENCY RESET"]), ["*[]", ":0"]);
}
