//! The soak itself: it must notice what it is there to find.

use std::io::Write;
use std::process::Command;

use shale_tests::{Client, Program, binary, encode, eventually};

/// Does `harm` to the owners' keys behind their backs, and returns the soak's verdict.
fn verdict_after(harm: &str) -> String {
    let flags = "--seed 1 --minutes 2 --memory 4 --rate 2000 --ram-only --one-process --binary";
    let mut command = Command::new(env!("CARGO_BIN_EXE_shale-soak"));
    let (mut soak, mut port) = (Program::start(command.args(flags.split(' ')).arg(binary())), None);
    eventually("its server runs", || {
        let [output, _] = soak.output();
        port = output.lines().find_map(|line| line.strip_prefix("port ")?.parse::<u16>().ok());
        port.is_some()
    });
    let mut client = Client::connect(("127.0.0.1", port.unwrap())).unwrap();
    let script = format!("for _, key in ipairs(redis.call('KEYS', 'own:*')) do {harm} end");
    eventually("the soak gives up", || {
        // The server goes when the soak does.
        let _ = client.socket().write_all(&encode(["EVAL", &script, "0"]));
        let _ = client.try_reply();
        soak.has_exited()
    });
    assert_eq!(soak.process.wait().unwrap().code(), Some(1));
    soak.output()[1].split_once("FAILED with seed 1: ").expect("it says why").1.into()
}

#[test]
fn one_wrong_byte_fails_the_soak() {
    let is_string = "redis.call('TYPE', key).ok == 'string'";
    let verdict =
        verdict_after(&format!("if {is_string} then redis.call('SETRANGE', key, 0, '!') end"));
    // Which command comes upon it first depends on the timing.
    assert!(verdict.contains(" own:"), "{verdict}");
}

#[test]
fn a_key_that_goes_while_there_is_room_fails_the_soak() {
    let verdict = verdict_after("redis.call('DEL', key)");
    assert!(verdict.contains(" own:"), "{verdict}");
}
