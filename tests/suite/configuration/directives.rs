//! Directives that Redis's files have, and that Shale keeps or passes over.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::time::Duration;

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};
use shale_tests::{Server, free_port, run};
use tempfile::TempDir;

use super::assert_settings;
use crate::loading::{Folder, launch};

#[test]
fn a_knob_without_meaning_reads_back_and_is_named_once() {
    let server = Server::start("--hz 50 --lazyfree-lazy-expire YES");
    assert_settings(&server, &[("hz", "50"), ("maxmemory-samples", "5")]);
    let mut client = server.client();
    for hz in [100, 20] {
        let pairs =
            format!("hz {hz} maxmemory-samples {hz} slave-priority 1 repl-backlog-size 1kb");
        assert_eq!(client.run(&format!("CONFIG SET {pairs}")), "+OK");
    }
    for (pairs, cause) in [
        ("hz 7 appendfsync often", "must be one of the following: everysec, always, no"),
        ("hz 7 timeout x", "couldn't be parsed into an integer"),
        ("hz -1", "must be between 0 and 2147483647 inclusive"),
        ("slave-priority 2 replica-priority 3", "duplicate parameter"),
        ("hz 7 appendonly yes", "can't set immutable config"),
        ("enable-protected-configs yes", "can't set immutable config"),
    ] {
        assert!(client.run(&format!("CONFIG SET {pairs}")).to_string().contains(cause), "{pairs}");
    }
    assert_settings(
        &server,
        &[
            ("hz", "20"),
            ("maxmemory-samples", "20"),
            ("replica-priority", "1"),
            ("repl-backlog-size", "1024"),
        ],
    );
    let log = server.log();
    for (name, count) in [(" hz", 1), ("maxmemory-samples", 1), ("lazyfree", 0)] {
        assert_eq!(log.matches(name).count(), count, "{log}");
    }
}

#[test]
fn config_get_has_every_setting_of_a_real_redis() {
    let (ours, theirs) = (Server::start("--shards 1"), Server::redis());
    let [ours, theirs] = [&ours, &theirs].map(|it| it.client().run("CONFIG GET *"));
    for name in theirs.items().iter().step_by(2) {
        assert!(ours.items().iter().step_by(2).any(|it| it == name), "{name}");
    }
}

#[test]
fn maxmemory_0_reads_back_as_0_and_stands_for_the_default() {
    let default = Server::start("").client().info("maxmemory");
    let server = Server::start("--maxmemory 0");
    let mut client = server.client();
    assert_settings(&server, &[("maxmemory", "0")]);
    for (value, shown, limit) in [("64mb", "67108864", 64 << 20), ("0", "0", default)] {
        assert_eq!(client.run(&format!("CONFIG SET maxmemory {value}")), "+OK");
        assert_ne!(client.run("CONFIG SET maxmemory 0 timeout x"), "+OK");
        assert_settings(&server, &[("maxmemory", shown)]);
        assert_eq!(client.info("maxmemory"), limit);
    }
}

#[test]
fn a_kernel_without_ipv6_listens_on_the_other_addresses() {
    let (length, family) = (SeccompCmpArgLen::Dword, libc::AF_INET6 as u64);
    let is_ipv6 = SeccompCondition::new(0, length, SeccompCmpOp::Eq, family).unwrap();
    let rules = [(libc::SYS_socket, vec![SeccompRule::new(vec![is_ipv6]).unwrap()])];
    let refuse = SeccompAction::Errno(libc::EAFNOSUPPORT as u32);
    let arch = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(rules.into(), SeccompAction::Allow, refuse, arch).unwrap();
    let test = move || {
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        let ports = format!("--memcached-port {}", free_port());
        let server = Server::start(&format!("--bind 127.0.0.1 ::1 {ports}"));
        assert_eq!(server.client().run("PING"), "+PONG");
        assert!(server.log().contains("not listening on \"::1\""));
        let refusal = Folder::new().refusal("--bind ::1");
        assert!(refusal.contains("none of the --bind addresses is available"), "{refusal}");
    };
    std::thread::spawn(test).join().unwrap();
}

#[test]
fn syslog_gets_a_copy_of_the_log_also_after_its_daemon_has_restarted() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("log");
    let expect = |daemon: &UnixDatagram, start: String| {
        daemon.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut line = [0; 1024];
        while !daemon.recv(&mut line).map(|len| line[..len].starts_with(start.as_bytes())).unwrap()
        {
        }
    };
    let daemon = UnixDatagram::bind(&path).unwrap();
    let flags = "--syslog-enabled yes --syslog-ident cache --syslog-facility LOCAL1 --shards 1";
    let server = Server::start(&format!("{flags} --syslog-socket {}", path.display()));
    expect(&daemon, format!("<141>cache[{}]: ready to accept", server.pid()));
    fs::remove_file(&path).unwrap();
    let (daemon, mut client) = (UnixDatagram::bind(&path).unwrap(), server.client());
    // The daemon reads none of these meanwhile, and its queue is shorter.
    let script = "for i = 1, 2000 do redis.log(redis.LOG_WARNING, 'a\\nb') end return 1";
    assert_eq!(client.call(["EVAL", script, "0"]), ":1");
    expect(&daemon, format!("<140>cache[{}]: script: a", server.pid()));
}

#[test]
fn the_unix_socket_gets_its_group() {
    // Only root may give a file to a group that it is not in.
    let id = |flag| run(Command::new("id").arg(flag)).trim().to_owned();
    let group = if id("-u") == "0" { "daemon".into() } else { id("-gn") };
    let entry = run(Command::new("getent").args(["group", &group]));
    let server = Server::start(&format!("--unixsocket s --unixsocketgroup {group}"));
    let gid = fs::metadata(server.folder().join("s")).unwrap().gid();
    assert_eq!(entry.split(':').nth(2), Some(&*gid.to_string()));
    let refusal = Folder::new().refusal("--unixsocket s --unixsocketgroup no-such-group");
    assert!(refusal.contains("there is no such group"), "{refusal}");
}

#[test]
fn sockets_are_marked_or_the_start_says_why_not() {
    let probe = socket_mark_is_allowed();
    match launch(&format!("--port {} --socket-mark-id 7", free_port())) {
        Ok(_) => assert!(probe),
        Err(cause) => assert!(!probe && cause.contains("cannot set --socket-mark-id"), "{cause}"),
    }
}

/// It takes CAP_NET_ADMIN, or from Linux 5.17 on CAP_NET_RAW.
fn socket_mark_is_allowed() -> bool {
    let script = "import socket; socket.socket().setsockopt(socket.SOL_SOCKET, socket.SO_MARK, 7)";
    Command::new("python3").args(["-c", script]).output().unwrap().status.success()
}

#[test]
fn what_only_a_cluster_or_tls_would_use_does_not_stop_another_server() {
    let flags = "--cluster-announce-port 7 --cluster-announce-hostname a --tls-key-file-pass a \
        --cluster-announce-client-ipv4 127.0.0.2 --locale-collate C.UTF-8 --supervised upstart";
    assert_eq!(Server::start(flags).client().run("PING"), "+PONG");
    let refusal = Folder::new().refusal(&format!("{flags} --cluster-enabled yes"));
    assert!(refusal.contains("--cluster-announce-client-ipv4: a node has one"), "{refusal}");
}
