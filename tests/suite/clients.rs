//! Real clients, unchanged. `tests/clients/install` fetches the libraries, and `SHALE_PYTHON` names
//! the Python that has them.

#[path = "../clients/redis_rs.rs"]
mod redis_rs;

use shale_tests::{Program, Server, application, eventually, run_to_its_end, tool};

const PROTOCOLS: [u8; 2] = [2, 3];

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
