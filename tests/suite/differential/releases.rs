//! What the releases of Redis 7.2 have mended or changed. Shale must give these answers, and so must
//! a peer that has the release.

use shale_tests::{Server, peer};

/// A release, the requests that lead up to a change in it, and the reply to the last of them.
/// Semicolons separate the requests.
const CHANGES: &[(&str, &str, &str)] = &[
    ("7.2.0", "HINCRBYFLOAT h f inf; EXISTS h", ":0"),
    ("7.2.0", "ZADD z 1 a 2.5 b; ZRANK z b WITHSCORE", "*[:1, 2.5]"),
    ("7.2.0", "HELLO 2 SETNAME taken AUTH nobody wrong; CLIENT GETNAME", "$-1"),
    ("7.2.0", "EVAL return(redis.call('blpop','none',0)) 0", "$-1"),
    ("7.2.0", "EVAL return{{double=0/0},{double=-(0/0)}} 0", "*[nan, nan]"),
    (
        "7.2.0",
        "ACL SETUSER u (+get (+set)",
        "-ERR Error in ACL SETUSER modifier '(+get (+set)': Syntax error",
    ),
    (
        "7.2.0",
        "RPUSH l a; LPOS l a RANK -9223372036854775808",
        "-ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
    ),
    ("7.2.5", "EVAL redis.call('set','n',1e17) 0; INCR n", ":100000000000000001"),
    ("7.2.6", "ACL SETUSER u %~a", "-ERR Error in ACL SETUSER modifier '%~a': Syntax error"),
    ("7.2.7", "ACL SETUSER u %", "-ERR Error in ACL SETUSER modifier '%': Syntax error"),
    ("7.2.11", "EVAL return(pcall(unpack,{},-2^31,2^31-1)) 0", "$-1"),
    ("7.2.11", "EVAL return(pcall(rawset,getmetatable(''),'a',1)) 0", "$-1"),
];

/// The same for a group that has read the first of five entries: what it has read then, and its lag.
const LAGS: &[(&str, &str, [&str; 2])] = &[
    ("7.2.7", "XDEL s 1 2", [":1", ":3"]),
    ("7.2.7", "XDEL s 3", [":1", "$-1"]),
    ("7.2.7", "XDEL s 1 2 3 4 5", [":1", ":0"]),
    ("7.2.7", "XTRIM s MAXLEN 2", [":1", ":2"]),
    ("7.2.7", "XDEL s 2; XREADGROUP GROUP g c STREAMS s >", [":5", ":0"]),
    ("7.2.9", "XTRIM s MAXLEN 2; XREADGROUP GROUP g c COUNT 1 STREAMS s >", [":4", ":1"]),
    ("7.2.9", "XADD s MAXLEN 1 6 a 1; XREADGROUP GROUP g c STREAMS s >", [":6", ":0"]),
];

fn servers_with<'a>(
    release: &str,
    [shale, redis]: &'a [Server; 2],
) -> impl Iterator<Item = &'a Server> + use<'a> {
    [shale].into_iter().chain((!peer::predates(release)).then_some(redis))
}

#[test]
fn what_redis_has_mended_is_mended() {
    let servers = [Server::start(""), Server::redis()];
    for (release, requests, expected) in CHANGES {
        for server in servers_with(release, &servers) {
            let mut client = server.client();
            let replies: Vec<_> = requests.split("; ").map(|it| client.run(it)).collect();
            assert_eq!(replies.last().unwrap(), expected, "{requests}");
        }
    }
}

#[test]
fn the_lag_leaves_out_entries_that_went_unread() {
    let servers = [Server::start(""), Server::redis()];
    for (release, requests, expected) in LAGS {
        for server in servers_with(release, &servers) {
            let mut client = server.client();
            client.pipeline(["DEL s", "XGROUP CREATE s g 0 MKSTREAM"]);
            client.pipeline((1..=5).map(|id| format!("XADD s {id} a 1")));
            client.run("XREADGROUP GROUP g c COUNT 1 STREAMS s >");
            client.pipeline(requests.split("; "));
            let group = client.run("XINFO GROUPS s").items()[0].clone();
            assert_eq!([9, 11].map(|at| group.items()[at].to_string()), *expected, "{requests}");
        }
    }
}
