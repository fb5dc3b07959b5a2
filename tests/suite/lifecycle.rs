//! Starting and stopping.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use shale_tests::{Client, Server, binary, encode, eventually, free_port, shale};

/// The one line that a start which fails prints.
fn refusal(flags: &str) -> String {
    let mut command = Command::new(binary());
    command.args(["--port", &free_port().to_string()]).args(flags.split(' '));
    let output = command.output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!((output.status.code(), text.lines().count()), (Some(1), 1), "{flags}: {text}");
    text
}

/// Runs `test` on a thread whose children are refused these system calls, as in a container.
fn forbidding(calls: &[i64], test: impl FnOnce() + Send) {
    failing_with(libc::EPERM, calls, test);
}

fn failing_with(error: i32, calls: &[i64], test: impl FnOnce() + Send) {
    let rules = calls.iter().map(|&call| (call, Vec::new())).collect();
    let (refuse, arch) = (SeccompAction::Errno(error as u32), std::env::consts::ARCH.try_into());
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, refuse, arch.unwrap()).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
            test();
        });
    });
}

#[test]
fn a_bad_flag_is_named_in_one_line() {
    let cases = [
        ("--colour red", "--colour"),
        ("--port 70000", "--port"),
        ("--port", "--port"),
        ("--shards 0", "--shards"),
        ("--maxmemory lots", "--maxmemory"),
        ("--maxmemory -1", "--maxmemory"),
        ("--maxmemory 100kb", "at least"),
        ("--maxmemory-policy allkeys", "volatile-ttl"),
        ("--io-backend kqueue", "io_uring"),
        ("--eviction mru", "s3fifo"),
        ("--pinning socket", "node"),
        ("--small-queue-ratio 1", "--small-queue-ratio"),
        ("--ghost-ratio nan", "--ghost-ratio"),
        ("--dir /no/such\nfolder", "--dir"),
        ("--bind", "--bind"),
    ];
    for (flags, expected) in cases {
        assert!(refusal(flags).contains(expected), "{flags}");
    }
}

#[test]
fn a_port_that_another_shale_has_is_refused() {
    let server = Server::start("");
    assert!(refusal(&format!("--port {}", server.port)).contains("Address already in use"));
}

#[test]
fn it_listens_on_every_address_given_and_on_no_other() {
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    let server = Server::start("--bind 127.0.0.2 127.0.0.3 -::1");
    for (host, expected) in
        [("127.0.0.2", true), ("127.0.0.3", true), ("::1", has_ipv6), ("127.0.0.4", false)]
    {
        let answer = Client::connect((host, server.port)).map(|mut client| client.run("PING"));
        assert_eq!(answer.is_ok_and(|answer| answer == "+PONG"), expected, "{host}");
    }
}

/// The CPUs that a process or a thread may run on, from its folder in /proc.
fn allowed_cpus(folder: &Path) -> String {
    let status = fs::read_to_string(folder.join("status")).unwrap();
    status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:\t")).unwrap().to_owned()
}

fn cpus_of_workers(server: &Server) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    let is_worker =
        |it: &PathBuf| fs::read_to_string(it.join("comm")).is_ok_and(|it| it.starts_with("shard"));
    threads.map(|it| it.unwrap().path()).filter(is_worker).map(|it| allowed_cpus(&it)).collect()
}

#[test]
fn shards_default_to_the_cpus_that_it_may_use_and_are_pinned_there() {
    let all = allowed_cpus(Path::new("/proc/self"));
    let cpu = all.rsplit([',', '-']).next().unwrap();
    let confined = Server::spawn(|| {
        let mut command = Command::new("taskset");
        command.args(["-c", cpu]).arg(binary());
        command
    });
    assert_eq!(confined.client().info("shards"), 1);
    assert!(confined.log().contains(&format!("shard 0: CPU {cpu}, ")));
}

#[test]
fn fewer_shards_than_cpus_are_kept_to_their_node_unless_the_flag_says_otherwise() {
    let workers = |flags| cpus_of_workers(&Server::start(flags));
    let all = allowed_cpus(Path::new("/proc/self"));
    let pinned = workers("--shards 4 --pinning cpu");
    assert_eq!(pinned.iter().filter(|it| it.parse::<u32>().is_ok()).count(), 4);
    assert_eq!(workers("--shards 2 --pinning none"), [all.as_str(); 2]);

    let lone = workers("--shards 1");
    assert_eq!(lone, workers("--shards 1 --pinning node"));
    if !Path::new("/sys/devices/system/node/node1").exists() {
        assert_eq!(lone, [all]);
    }
}

#[test]
fn a_list_of_cpus_holds_for_all_shards() {
    let all = allowed_cpus(Path::new("/proc/self"));
    let last = all.rsplit([',', '-']).next().unwrap();
    let server = Server::start(&format!("--shards 2 --server_cpulist {last}"));
    assert_eq!(cpus_of_workers(&server), [last; 2]);
    assert_eq!(server.client().run("CONFIG GET server_cpulist").items()[1], last);
    assert!(refusal("--server-cpulist 1023").contains("--server-cpulist"));
}

#[test]
fn where_io_uring_is_forbidden_auto_uses_epoll_and_asking_for_it_fails() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        forbidding(&[call], || {
            let server = Server::start("--io-backend auto");
            assert!(server.log().contains(", epoll"));
            assert!(server.log().contains("shard 3 falls back to epoll, since io_uring is"));
            assert_eq!(server.client().run("MSET a 1 b 2"), "+OK");
            assert!(refusal("--io-backend io_uring").contains("cannot use io_uring"));
        });
    }
}

#[test]
fn a_ring_that_finds_no_memory_is_a_warning_that_names_the_limit() {
    failing_with(libc::ENOMEM, &[libc::SYS_io_uring_setup], || {
        let server = Server::start("--io-backend auto");
        let is_warning = |line: &&str| {
            line.contains("WARN") && line.contains("to epoll") && line.contains("RLIMIT_MEMLOCK")
        };
        assert_eq!(server.log().lines().filter(is_warning).count(), 4, "{}", server.log());
        let info = server.client().run("INFO server");
        assert!(String::from_utf8_lossy(info.bytes()).contains("multiplexing_api:epoll"));
    });
}

#[test]
fn where_pinning_and_binding_are_refused_it_warns_once_and_runs() {
    forbidding(&[libc::SYS_sched_setaffinity, libc::SYS_mbind], || {
        let server = Server::start("--maxclients 100");
        assert_eq!(server.log().matches("WARN").count(), 1, "{}", server.log());
        assert_eq!(server.client().run("MSET a 1 b 2"), "+OK");
    });
}

#[test]
fn a_signal_lets_the_requests_in_flight_finish() {
    for signal in ["TERM", "INT"] {
        let mut server = Server::start("");
        let (mut client, mut idle) = (server.client(), server.client());
        client.call(["SET", "k", &"v".repeat(10_000)]);
        // More replies than the sockets hold, so that most are still to be sent.
        client.send([encode(["GET", "k"]).repeat(3000), encode(["SET", "last", "1"])].concat());
        eventually("the requests have arrived", || idle.run("EXISTS last") == ":1");
        server.signal(signal);
        assert!(idle.remaining_replies().is_empty());
        assert_eq!(client.remaining_replies().len(), 3001);
        assert_eq!(server.wait().code(), Some(0));
    }
}

#[test]
fn shutdown_answers_what_came_before_it_and_does_not_wait_for_ever() {
    let mut server = Server::start("");
    let (mut client, mut stalled) = (server.client(), server.client());
    stalled.send("SETRANGE big 50000000 x\r\nGET big\r\n");
    eventually("the stalled client is being answered", || client.run("EXISTS big") == ":1");
    client.send("MSET a 1 b 2\r\nSHUTDOWN NOSAVE\r\nPING\r\n");
    assert_eq!(client.remaining_replies(), ["+OK"]);
    assert_eq!(server.wait().code(), Some(0));
}

#[test]
fn a_log_that_cannot_be_opened_stops_the_start_and_a_pidfile_does_not() {
    assert!(refusal("--logfile absent/log").contains("cannot open --logfile"));
    assert!(Server::start("--pidfile absent/pid").log().contains("cannot write --pidfile"));
}

#[test]
fn a_hangup_is_ignored_and_each_other_signal_saves_as_configured() {
    for (signal, saves) in [("TERM", true), ("INT", false)] {
        let mut server = Server::start("--shutdown-on-sigterm save now");
        server.signal("HUP");
        assert_eq!(server.client().run("SET k v"), "+OK");
        server.signal(signal);
        assert_eq!(server.wait().code(), Some(0));
        assert_eq!(server.folder().join("dump.rdb").exists(), saves, "{signal}");
    }
}

#[test]
fn each_listener_takes_its_descriptors_from_the_clients() {
    let maxclients = |addresses| {
        let server = Server::spawn(|| {
            let mut command = Command::new("prlimit");
            command.arg("--nofile=200").arg(binary()).args(shale(addresses).get_args());
            command
        });
        server.client().info("maxclients")
    };
    assert_eq!(maxclients("--bind 127.0.0.1 127.0.0.2 127.0.0.3") + 2, maxclients(""));
}
