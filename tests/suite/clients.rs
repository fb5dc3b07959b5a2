//! Real clients, unchanged.

use std::process::Command;

use shale_tests::Server;

/// Runs a program that must succeed without complaint, and returns what it printed.
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success() && output.stderr.is_empty(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn tool(name: &str, server: &Server, args: &str) -> String {
    run(Command::new(name)
        .args(["-h", "127.0.0.1", "-p", &server.port.to_string()])
        .args(args.split(' ')))
}

#[test]
fn redis_cli_works_in_both_protocols() {
    let server = Server::start("");
    assert_eq!(tool("redis-cli", &server, "-n 3 mset a 1 b 2"), "OK\n");
    assert_eq!(tool("redis-cli", &server, "-3 -n 3 mget a none b"), "1\n\n2\n");
    assert_eq!(tool("redis-cli", &server, "-n 3 --scan --pattern b*"), "b\n");
    assert!(tool("redis-cli", &server, "-n 3 --bigkeys").contains("2 strings with 2 bytes"));
}

#[test]
fn a_default_run_of_redis_benchmark_has_no_error_or_warning() {
    let server = Server::start("");
    let report = tool("redis-benchmark", &server, "--csv -n 4000 -P 8");
    assert!(
        report.lines().skip(1).all(|line| line.starts_with('"')) && report.contains("MSET"),
        "{report}"
    );
    assert_eq!(server.client().run("GET counter:__rand_int__"), "4000");
    assert_eq!(server.client().info("total_error_replies"), 0);
}

#[test]
fn redis_py_works_in_both_protocols() {
    let server = Server::start("");
    let python = std::env::var("SHALE_PYTHON").unwrap_or("python3".into());
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/clients/redis_py.py");
    assert_eq!(run(Command::new(python).args([script, &server.port.to_string()])), "ok\n");
}
