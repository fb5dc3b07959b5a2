//! The Unix socket, port 0 and keepalive.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use shale_tests::{Program, Server, eventually, run, shale};
use tempfile::TempDir;

use super::field;

fn start_without_tcp(folder: &Path) -> Program {
    let mut server = Program::start(shale("--port 0 --unixsocket s").current_dir(folder));
    eventually("it is ready", || server.output()[0].contains("ready to") || server.has_exited());
    server
}

fn cli(socket: &Path, command: &str) -> String {
    run(Command::new("redis-cli").arg("-s").arg(socket).args(command.split(' ')))
}

#[test]
fn the_unix_socket_serves_the_same_keys_and_goes_with_the_server() {
    let mut server = Server::start("--unixsocket my.sock --unixsocketperm 640");
    let (path, mut client) = (server.folder().join("my.sock"), server.client());
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(client.run("CONFIG GET unixsocketperm"), "*[unixsocketperm, 640]");
    let line = cli(&path, "CLIENT INFO");
    assert_eq!(
        ["addr", "laddr", "flags"].map(|it| field(&line, it)),
        ["my.sock:0", "my.sock:0", "U"]
    );

    let value = "v".repeat(1 << 20);
    client.call(["SET", "large", &value]);
    let (mut socket, mut replies) = (UnixStream::connect(&path).unwrap(), String::new());
    socket.write_all(b"GET large\r\nBLPOP list 0\r\nQUIT\r\n").unwrap();
    client.run("RPUSH list x");
    socket.read_to_string(&mut replies).unwrap();
    assert!(replies == format!("$1048576\r\n{value}\r\n*2\r\n$4\r\nlist\r\n$1\r\nx\r\n+OK\r\n"));

    let _idle = UnixStream::connect(&path).unwrap();
    server.signal("TERM");
    assert!(server.wait().success() && !path.exists());
}

#[test]
fn a_stale_socket_is_replaced_but_a_live_one_or_another_file_is_not() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("s");
    let refusal = || {
        let mut server = start_without_tcp(folder.path());
        assert!(server.has_exited());
        server.output()[1].clone()
    };
    fs::write(&path, "precious").unwrap();
    assert!(refusal().contains("not a socket"));
    assert_eq!(fs::read(&path).unwrap(), b"precious");
    fs::remove_file(&path).unwrap();

    let first = start_without_tcp(folder.path());
    assert!(refusal().contains("another process is listening"));
    assert_eq!(cli(&path, "PING"), "PONG\n");
    drop(first);
    assert!(path.exists());
    let second = start_without_tcp(folder.path());
    assert_eq!(cli(&path, "CONFIG GET port"), "port\n0\n");
    assert!(second.output()[0].contains("connections on s\n"));
}

#[test]
fn with_nothing_to_listen_on_it_does_not_start() {
    let output = shale("--port 0").output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("nothing to listen on"));
}

#[test]
fn protected_mode_lets_this_machine_in() {
    let server = Server::start("--protected-mode yes --bind 127.0.0.1 127.0.0.2 --unixsocket s");
    let mut client = shale_tests::Client::connect(("127.0.0.2", server.port)).unwrap();
    assert_eq!(client.run("PING"), "+PONG");
    assert_eq!(cli(&server.folder().join("s"), "PING"), "PONG\n");
}

#[test]
fn new_connections_get_the_keepalive_that_is_set() {
    let server = Server::start("--tcp-keepalive 7000");
    // The kernel's table has the kind of the timer that runs, and its time in hundredths.
    let seconds_to_probe = || {
        let mut client = server.client();
        client.run("PING");
        let port = client.socket().local_addr().unwrap().port();
        let ends = format!(":{:04X} 0100007F:{port:04X} 01 ", server.port);
        let mut timer = None;
        eventually("the reply is acknowledged", || {
            let table = fs::read_to_string("/proc/net/tcp").unwrap();
            let row = table.lines().find(|row| row.contains(&ends));
            timer = row.and_then(|row| row.split_whitespace().nth(5)).map(str::to_owned);
            timer.as_ref().is_some_and(|it| it.starts_with("00:") || it.starts_with("02:"))
        });
        timer.unwrap().strip_prefix("02:").map(|it| u64::from_str_radix(it, 16).unwrap() / 100)
    };
    assert!(matches!(seconds_to_probe(), Some(6000..=7000)));
    server.client().run("CONFIG SET tcp-keepalive 100000");
    assert!(matches!(seconds_to_probe(), Some(31_000..=32_767)));
    server.client().run("CONFIG SET tcp-keepalive 0");
    assert_eq!(seconds_to_probe(), None);
}
