//! A system call that keeps failing leaves its thread asleep between attempts.

use std::fs;

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};
use shale_tests::{Server, eventually, free_port};

/// A server for which `call` fails with `error`, always or when its third argument is `len`.
/// It runs on epoll, since a filter does not see what a ring does.
fn server_failing(call: i64, len: Option<u64>, error: i32, flags: &str) -> Server {
    let has = |len| SeccompCondition::new(2, SeccompCmpArgLen::Qword, SeccompCmpOp::Eq, len);
    let rules = len.map(|len| SeccompRule::new(vec![has(len).unwrap()]).unwrap());
    let (rules, arch) = ([(call, Vec::from_iter(rules))], std::env::consts::ARCH.try_into());
    let refusal = SeccompAction::Errno(error as u32);
    let filter = SeccompFilter::new(rules.into(), SeccompAction::Allow, refusal, arch.unwrap());
    let start = || {
        seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
        Server::start(&format!("--io-backend epoll --shards 2 {flags}"))
    };
    std::thread::scope(|scope| scope.spawn(start).join().unwrap())
}

/// A thread that spins is never seen asleep, however busy the machine is.
#[track_caller]
fn assert_all_threads_sleep(server: &Server) {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
    for path in threads.map(|thread| thread.unwrap().path().join("stat")) {
        let is_asleep = || fs::read_to_string(&path).ok().is_none_or(|it| it.contains(") S "));
        (0..5).for_each(|_| eventually("each thread sleeps", is_asleep));
    }
}

#[test]
fn a_worker_whose_doorbell_fails_looks_for_its_mail_now_and_then() {
    let server = server_failing(libc::SYS_readv, None, libc::ENOMEM, "");
    eventually("it says so", || server.log().contains("cannot wait for its mail"));
    assert_all_threads_sleep(&server);
    assert_eq!(server.client().pipeline(["MSET a 1 b 2", "DBSIZE"]), ["+OK", ":2"]);
}

#[test]
fn a_worker_that_cannot_send_or_read_the_byte_of_a_turn_goes_by_its_ticks() {
    for (call, len) in [(libc::SYS_sendto, 1), (libc::SYS_recvfrom, 8)] {
        let server = server_failing(call, Some(len), libc::ENOMEM, "");
        let replies = server.client().pipeline(vec!["INCR n"; 6000]);
        assert_eq!(replies[5999], ":6000");
        assert!(server.log().contains("take turns only at ticks"));
        assert_all_threads_sleep(&server);
    }
}

#[test]
fn a_read_or_write_that_is_always_interrupted_holds_up_no_other_client() {
    let server = server_failing(libc::SYS_sendto, Some(7), libc::EINTR, "--shards 1");
    let (mut unlucky, mut other) = (server.client(), server.client());
    unlucky.send("PING\r\n");
    eventually("it has run", || other.run("CLIENT LIST").to_string().contains("cmd=ping"));
    assert_all_threads_sleep(&server);

    let mut server = server_failing(libc::SYS_recvfrom, Some(1024), libc::EINTR, "--shards 1");
    let mut unlucky = server.client();
    unlucky.send("PING\r\n");
    assert_all_threads_sleep(&server);
    server.signal("TERM");
    assert!(server.wait().success());
}

#[test]
fn listeners_sleep_when_an_error_that_should_pass_does_not() {
    let flags = format!("--admin-port {}", free_port());
    let server = server_failing(libc::SYS_accept4, None, libc::EPROTO, &flags);
    let _client = server.client();
    eventually("it says so", || server.log().contains("cannot accept a connection"));
    assert_all_threads_sleep(&server);
}
