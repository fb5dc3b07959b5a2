//! Real clients, unchanged. `tests/clients/install` fetches the libraries, and `SHALE_PYTHON` names
//! the Python that has them.

#[path = "../clients/redis_rs.rs"]
mod redis_rs;

use std::fs;
use std::process::{Child, Command, Stdio};

use shale_tests::{Server, eventually};
use tempfile::NamedTempFile;

const PROTOCOLS: [u8; 2] = [2, 3];

/// A client's process, which ends with its test.
struct Program {
    process: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Program {
    fn start(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let process = command.stdin(Stdio::null()).spawn();
        let process = process.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { process, stdout, stderr }
    }

    fn has_exited(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }

    fn output(&self) -> [String; 2] {
        [&self.stdout, &self.stderr]
            .map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // It may have exited already.
        let _ = self.process.kill().and_then(|()| self.process.wait());
        if std::thread::panicking() {
            eprintln!("a client's output:\n{}", self.output().concat());
        }
    }
}

/// Runs a program that must succeed without complaint, and returns what it printed.
fn run(command: &mut Command) -> String {
    let mut program = Program::start(command);
    eventually(&format!("{command:?} exits"), || program.has_exited());
    let (status, [stdout, stderr]) = (program.process.wait().unwrap(), program.output());
    assert!(status.success() && stderr.is_empty(), "{command:?}: {status}");
    stdout
}

/// The command for a program in tests/clients.
fn application(file: &str, server: &Server) -> Command {
    let python = std::env::var("SHALE_PYTHON").unwrap_or("python3".into());
    let mut command = Command::new(if file.ends_with(".py") { &python } else { "node" });
    command.arg(format!("{}/clients/{file}", env!("CARGO_MANIFEST_DIR")));
    command.arg(server.port.to_string());
    command
}

/// Node exits quietly when nothing is left to wait for, so a program must say that it got through.
fn run_to_its_end(application: &mut Command) {
    let output = run(application);
    assert_eq!(output.lines().last(), Some("ok"), "{output}");
}

fn run_in_both_protocols(file: &str) {
    for protocol in PROTOCOLS {
        let server = Server::start("");
        run_to_its_end(application(file, &server).arg(protocol.to_string()));
    }
}

/// Starts the producer once the worker is blocked, so that the first job has to wake it.
fn run_jobs(file: &str, flags: &str) {
    let server = Server::start(flags);
    let mut worker = Program::start(application(file, &server).arg("worker"));
    let mut client = server.client();
    eventually("the worker waits for a job", || {
        assert!(!worker.has_exited(), "the worker has exited");
        client.info("blocked_clients") > 0
    });
    run_to_its_end(application(file, &server).arg("producer"));
    assert!(!worker.has_exited(), "the worker has exited");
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
    run_in_both_protocols("redis_py.py");
}

#[test]
fn ioredis_works_in_both_protocols() {
    run_in_both_protocols("ioredis.js");
}

#[test]
fn node_redis_works_in_both_protocols() {
    run_in_both_protocols("node_redis.js");
}

#[test]
fn redis_rs_works_in_both_protocols() {
    for protocol in PROTOCOLS {
        let server = Server::start("");
        redis_rs::run(server.port, protocol).unwrap();
    }
}

#[test]
fn django_caches_values_and_sessions() {
    let server = Server::start("");
    run_to_its_end(&mut application("django_cache.py", &server));
}

#[test]
fn a_waiting_celery_worker_runs_jobs_and_returns_their_results() {
    run_jobs("celery_job.py", "");
}

#[test]
fn a_waiting_rq_worker_runs_jobs_and_returns_their_results() {
    run_jobs("rq_job.py", "");
}

#[test]
fn a_waiting_bullmq_worker_runs_jobs_and_returns_their_results() {
    // BullMQ prints a warning for any other policy.
    run_jobs("bullmq_job.js", "--maxmemory-policy noeviction");
}
