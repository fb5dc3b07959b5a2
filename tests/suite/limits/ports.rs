//! The limits of the memcached, admin and TLS ports.

use std::process::Command;

use shale_tests::{Client, free_port};

use super::subject::{CLOSED, READY, Subject, exchange, last_words, text, wait_for};
use super::{KIB, Limit, MIB};

const LONG_LINE: &str = "CLIENT_ERROR line too long\r\n(closed)";
const PASSWORD: &str = "--requirepass secret";
const TLS_FILES: &str = "--tls-cert-file crt --tls-key-file key --tls-auth-clients no";

pub const LIMITS: &[Limit] = &[
    Limit::new("A memcached key", 250, |it, n| memcached(it, format!("get {}\n", text(n))))
        .gives("END", "CLIENT_ERROR bad command line format\r\n(open)"),
    Limit::new("A memcached value", MIB, |it, n| memcached(it, set(n) + "delete k\n"))
        .gives("STORED\r\nDELETED", "SERVER_ERROR object too large for cache\r\nNOT_FOUND"),
    Limit::new("A line, up to", 16 * KIB, |it, n| memcached(it, line("touch k 0", n)))
        .gives("NOT_FOUND", LONG_LINE),
    Limit::new("A line of `get`", 4 * MIB, |it, n| memcached(it, line("get k", n)))
        .gives("END", LONG_LINE),
    Limit::new("A line before the password", 2 * KIB, |it, n| memcached(it, line("get k", n)))
        .gives("CLIENT_ERROR unauthenticated\r\n(open)", LONG_LINE)
        .flags(PASSWORD),
    Limit::new("The value that holds the password", 16 * KIB, |it, n| memcached(it, set(n)))
        .gives("bad authentication token format", "CLIENT_ERROR unauthenticated\r\n(closed)")
        .flags(PASSWORD),
    Limit::new("An HTTP request", 8 * KIB, |it, n| http(it, &format!("A: {}\r\n", text(n - 29))))
        .gives(" 200 ", " 431 "),
    Limit::new("Its headers", 64, |it, n| http(it, &"A: b\r\n".repeat(n))).gives(" 200 ", " 431 "),
    Limit::new("Time to send it", 5000, slow_http).gives(" 200 ", " 408 ").margin(1000).costly(),
    Limit::new("Connections to each", 16, crowded_http).gives(" 200 ", CLOSED).costly(),
    Limit::new("Time for a TLS handshake", 10_000, silent_tls)
        .gives("open", CLOSED)
        .margin(2000)
        .costly(),
    Limit::new("A file of certificates", 16 * MIB, long_certificate)
        .gives(READY, "not a plain file of up to 16 mib")
        .costly(),
];

/// The replies, and whether a further request was answered.
fn memcached(subject: &Subject, input: String) -> String {
    let output = exchange(subject.memcached_port, (input + "version\r\n").as_bytes());
    let is_answer = |line: &str| line.starts_with("VERSION") || line.contains("unauthenticated");
    match output.trim_end().rsplit_once('\n') {
        Some((replies, last)) if is_answer(last) => format!("{replies}\n(open)"),
        _ => output + CLOSED,
    }
}

fn set(len: usize) -> String {
    format!("set k 0 0 {len}\r\n{}\r\n", text(len))
}

fn line(start: &str, len: usize) -> String {
    format!("{start}{}\n", " ".repeat(len - start.len()))
}

fn connect(port: u16) -> Client {
    Client::connect(("127.0.0.1", port)).unwrap()
}

fn http(subject: &Subject, headers: &str) -> String {
    exchange(subject.admin_port, format!("GET /health HTTP/1.1\r\n{headers}\r\n").as_bytes())
}

fn slow_http(subject: &Subject, millis: usize) -> String {
    let mut client = connect(subject.admin_port);
    client.send("GET /health HTTP/1.1\r\n");
    if !wait_for(&client, millis) {
        client.send("\r\n");
    }
    last_words(&client)
}

/// What the oldest of so many connections gets, once the newest has been served.
fn crowded_http(subject: &Subject, count: usize) -> String {
    let mut clients: Vec<_> = (1..count).map(|_| connect(subject.admin_port)).collect();
    assert!(http(subject, "").contains(" 200 "));
    if wait_for(&clients[0], 100) {
        return CLOSED.into();
    }
    clients[0].send("GET /health HTTP/1.1\r\n\r\n");
    last_words(&clients[0])
}

fn make_certificate(subject: &Subject) {
    let args = "req -x509 -newkey ed25519 -nodes -subj /CN=localhost -keyout key -out crt";
    let made = Command::new("openssl").args(args.split(' ')).current_dir(subject.folder()).output();
    assert!(made.unwrap().status.success());
}

fn silent_tls(subject: &Subject, millis: usize) -> String {
    make_certificate(subject);
    let port = free_port();
    let _server = subject.sibling(&format!("--tls-port {port} {TLS_FILES}"));
    if wait_for(&connect(port), millis) { CLOSED } else { "open" }.into()
}

fn long_certificate(subject: &Subject, len: usize) -> String {
    make_certificate(subject);
    let mut pem = std::fs::read(subject.folder().join("crt")).unwrap();
    pem.resize(len, b'\n');
    subject.write("crt", pem);
    subject.sibling(&format!("--tls-port {} {TLS_FILES}", free_port())).1
}
