//! Small requests that ask for far more than a limit allows.

use std::iter::repeat_n;

use shale_tests::encode;

use super::MIB;
use super::subject::{CLOSED, Subject};

/// Each is made of a different part of RESP. The cap stands in for the limit of 1 GiB.
#[test]
#[ignore = "it takes many seconds: see docs/limits.md"]
fn a_reply_that_finds_no_room_costs_only_its_client_whatever_it_is_made_of() {
    let subject = Subject::start(256 * MIB, "--maxmemory 32mb");
    let mut client = subject.client();
    client.pipeline(repeat_n("XADD stream * field value", 50_000));
    client.call(["RPUSH", "list"].into_iter().chain(repeat_n("x", 200_000)));
    client.call(["CLIENT", "SETNAME", &"n".repeat(4096)]);
    let transaction =
        |command: &str, count| format!("HELLO 3\nMULTI\n{}EXEC\n", command.repeat(count));
    let streams = repeat_n("stream", 20_000).chain(repeat_n("0", 20_000));
    for (kind, input) in [
        ("arrays", encode(["XREAD", "STREAMS"].into_iter().chain(streams))),
        ("integers", transaction("LPOS list x COUNT 0\n", 200).into()),
        ("text", transaction("CLIENT LIST\n", 80_000).into()),
        ("statuses", encode(["COMMAND", "INFO"].into_iter().chain(repeat_n("client", 200_000)))),
    ] {
        assert!(subject.send(input).ends_with(CLOSED), "{kind}");
        assert_eq!(client.run("LLEN list"), ":200000", "{kind}");
    }
    subject.assert_serves();
}
