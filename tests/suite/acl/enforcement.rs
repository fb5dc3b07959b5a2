//! Rules hold on every way that a command can take.

use shale_tests::{Client, Server, Value, eventually};

use super::{NO_AUTH, NO_KEY, agree, expect, gist, user};
use crate::keys_on_distinct_shards;

#[test]
fn a_command_with_one_forbidden_key_changes_no_shard() {
    let replies = agree(|server| {
        let mut client = user(server, "u", "+@all ~k* %R~r*");
        let keys = keys_on_distinct_shards("k", 4).join(" ");
        let mut replies = server.client().pipeline(["MSET r 1 x 2"]);
        replies.extend(client.pipeline([
            &format!("MSET {keys} x 1"),
            &format!("EXISTS {keys}"),
            &format!("MSET {keys}"),
            &format!("DEL {keys} r"),
            &format!("MGET {keys} r"),
            "MGET r x",
            "RENAME r k",
            "COPY r k",
            "COPY x k REPLACE",
            "GET k",
            "WATCH k x",
        ]));
        replies.iter().map(gist).collect()
    });
    assert_eq!(replies[1..3], ["-NOPERM", ":0"]);
}

#[test]
fn transactions_are_checked_when_queued_and_again_when_run() {
    let replies = agree(|server| {
        let (mut admin, mut replies) = (server.client(), Vec::new());
        // Each of these makes EXEC take another way.
        for extra in ["INCR n", "RENAME k0 k1", "DBSIZE", "EVAL return(1) 0", "PUBLISH c m"] {
            let queue = ["MULTI", "SET k0 v", "INCR n", extra, "INCR x", "GET n"];
            for change in ["+get", "-incr", "resetkeys ~k* ~n", "resetchannels", "-exec"] {
                let mut client = user(server, "u", "+@all ~* &*");
                replies.extend(client.pipeline(queue));
                replies.push(admin.run(&format!("ACL SETUSER u {change}")));
                let reply = client.run("EXEC");
                if change == "-exec" {
                    assert!(reply.to_string().starts_with("-EXECABORT"), "{reply}");
                } else {
                    replies.push(reply);
                    replies.extend(client.pipeline(queue.into_iter().chain(["EXEC"])));
                }
                replies.push(admin.run("MGET n x"));
            }
        }
        let _ = user(server, "reader", "+get +exec ~*");
        replies.extend(admin.pipeline(["MULTI", "AUTH reader any", "INCR n", "GET n", "EXEC"]));
        replies.iter().map(gist).collect()
    });
    assert!(replies.last().unwrap().contains("-NOPERM ACLs rules changed"));
}

#[test]
fn a_change_of_rules_holds_from_the_next_command_of_a_pipeline() {
    let server = Server::start("");
    let denied = "-NOPERM User default has no permissions to run the 'get' command";
    expect(
        &mut server.client(),
        &[
            ("GET k", "$-1"),
            ("ACL SETUSER default -get", "+OK"),
            ("GET k", denied),
            ("ACL SETUSER default +get", "+OK"),
            ("GET k", "$-1"),
        ],
    );
}

#[test]
fn scripts_and_functions_have_their_callers_rights() {
    let server = Server::start("");
    let (mut admin, mut client) = (server.client(), user(&server, "u", "+@all -del ~k* &c"));
    let library = "#!lua name=l\n\
        redis.register_function('relay', function(_, words) return redis.pcall(unpack(words)) end)";
    assert_eq!(admin.call(["FUNCTION", "LOAD", library]), "l");
    admin.pipeline(["SET secret s", "RPUSH klist 1"]);
    let failure = |cause: &str| format!("-ERR ACL failure in script: {cause}");
    for (request, expected) in [
        ("SET k v", "+OK".into()),
        ("GET secret", failure("No permissions to access a key")),
        ("DEL k", failure("User u has no permissions to run the 'del' command")),
        ("PUBLISH c m", ":0".into()),
        ("PUBLISH d m", failure("No permissions to access a channel")),
        ("SORT klist GET *", sort_denied("GET")),
    ] {
        let script = "return(redis.pcall(unpack(ARGV)))";
        for runner in [&format!("EVAL {script} 0"), &format!("EVAL {script} 1 k"), "FCALL relay 0"]
        {
            let call = format!("{runner} {request}");
            assert_eq!(client.run(&call), &*expected, "{call}");
            let replies = client.pipeline(["MULTI", &call, "EXEC"]);
            assert_eq!(replies[2].items()[0], &*expected, "{call}");
        }
    }
    let check = "EVAL return(redis.acl_check_cmd(unpack(ARGV))) 0";
    expect(
        &mut client,
        &[
            (&format!("{check} GET k"), ":1"),
            (&format!("{check} GET secret"), "$-1"),
            (&format!("{check} DEL k"), "$-1"),
            (&format!("{check} DEL"), "$-1"),
            ("EVAL return(1) 1 secret", NO_KEY),
        ],
    );
    assert_eq!(admin.run(&format!("{check} DEL k")), ":1");
}

#[test]
fn scripts_of_different_users_that_share_a_loan_keep_their_own_rights() {
    let server = Server::start("");
    let mut clients = [server.client(), user(&server, "u", "+@all ~k*")];
    clients[0].run("SET secret s");
    let request = shale_tests::encode(["EVAL", "return redis.pcall('get', 'secret')", "0"]);
    for _ in 0..20 {
        clients.iter_mut().for_each(|client| client.send(request.repeat(10)));
        for _ in 0..10 {
            assert_eq!(clients[0].reply(), "s");
            assert!(clients[1].reply().to_string().starts_with("-ERR ACL failure"));
        }
    }
}

fn sort_denied(option: &str) -> String {
    format!("-ERR {option} option of SORT denied due to insufficient ACL permissions.")
}

#[test]
fn sort_looks_other_keys_up_only_for_a_user_who_may_read_them_all() {
    let replies = agree(|server| {
        let mut replies = server.client().pipeline(["RPUSH k 1 2", "MSET w1 9 w2 8"]);
        for rules in ["~k ~w*", "~k %R~*", "~k %W~*", "~k (+get ~*)", "(+@all ~*)"] {
            let mut client = user(server, "u", &format!("+@all {rules}"));
            for options in ["DESC", "BY w*", "GET w*", "BY nosort", "GET #", "GET w* BY w*"] {
                let (sort, read_only) =
                    (format!("SORT k {options}"), format!("SORT_RO k {options}"));
                replies.extend(client.pipeline([&sort, &read_only, "MULTI", &sort, "EXEC"]));
            }
        }
        replies.iter().map(gist).collect()
    });
    assert!(replies.contains(&sort_denied("BY")) && replies.contains(&sort_denied("GET")));
}

#[test]
fn delmatch_takes_only_a_pattern_that_lies_within_the_users_keys() {
    let server = Server::start("");
    let mut client = user(&server, "u", "+delmatch +multi +exec ~app:* %R~* %W~log? ~a[b]*");
    server.client().run("MSET app:1 v app:2 v app:x v log1 v other v");
    for pattern in ["*", "app*", "a?p:*", "other", "log*", "a[b]c"] {
        assert_eq!(client.run(&format!("DELMATCH {pattern}")), NO_KEY, "{pattern}");
    }
    expect(
        &mut client,
        &[
            ("DELMATCH app:[0-9]", ":2"),
            ("UNLINK app:x", "-NOPERM User u has no permissions to run the 'unlink' command"),
            ("MULTI", "+OK"),
            ("DELMATCH log?", "+QUEUED"),
            ("EXEC", "*[:1]"),
        ],
    );
    assert_eq!(server.client().run("DBSIZE"), ":2");
}

#[test]
fn a_hot_key_is_denied_on_the_cores_that_have_a_copy() {
    let server = Server::start("");
    let mut readers: Vec<_> = (0..4).map(|_| user(&server, "u", "+@all ~*")).collect();
    let mut admin = server.client();
    admin.run("SET hot v");
    let mut read_copies = |readers: &mut [Client]| {
        eventually("three cores answer from their copies", || {
            let hits = admin.info("replica_hits");
            readers.iter_mut().for_each(|reader| assert_eq!(reader.run("GET hot"), "v"));
            admin.info("replica_hits") >= hits + 3
        });
    };
    read_copies(&mut readers);
    readers[0].run("ACL SETUSER u resetkeys ~cold");
    for reader in &mut readers {
        expect(reader, &[("GET hot", NO_KEY), ("MGET cold hot", NO_KEY), ("EXISTS hot", NO_KEY)]);
    }
    // Rules that allow the key do not stand in the way of its copies.
    readers[0].run("ACL SETUSER u %R~hot");
    read_copies(&mut readers);
    readers[0].run("CONFIG SET requirepass opal");
    readers.iter_mut().for_each(|it| expect(it, &[("RESET", "+RESET"), ("GET hot", NO_AUTH)]));
}

fn block(admin: &mut Client, client: &mut Client, request: &str) {
    client.send(shale_tests::encode(request.split(' ')));
    eventually("the client blocks", || admin.info("blocked_clients") == 1);
}

#[test]
fn a_blocked_client_that_has_lost_its_key_gets_an_error_and_no_data() {
    let (server, keys) = (Server::start(""), keys_on_distinct_shards("k", 2));
    let (mut admin, [list, other]) = (server.client(), [&keys[0], &keys[1]]);
    for request in [format!("BLPOP {list} 0"), format!("BLMOVE {list} {other} LEFT LEFT 0")] {
        let mut client = user(&server, "u", "+@all ~*");
        block(&mut admin, &mut client, &request);
        admin.pipeline(["ACL SETUSER u resetkeys", &format!("RPUSH {list} job")]);
        assert_eq!(client.reply(), NO_KEY);
        assert_eq!(admin.run(&format!("LPOP {list}")), "job");
        assert_eq!(client.run("PING"), "+PONG");
    }
    assert_eq!(admin.info("acl_access_denied_key"), 2);
}

#[test]
fn the_clients_of_a_deleted_user_are_closed() {
    let server = Server::start("");
    let mut admin = server.client();
    let mut clients: Vec<_> = (0..4).map(|_| user(&server, "u", "+@all ~* &*")).collect();
    let mut bystander = user(&server, "other", "+@all");
    clients[0].run("SUBSCRIBE c");
    clients[1].run("MULTI");
    block(&mut admin, &mut clients[2], "BLPOP jobs 0");
    // The same name is a new user, and none of theirs.
    let again = "ACL SETUSER u on nopass +@all ~*";
    expect(&mut admin, &[("ACL DELUSER u", ":1"), (again, "+OK"), ("RPUSH jobs j", ":1")]);
    for client in &mut clients {
        assert_eq!(client.remaining_replies(), [] as [Value; 0]);
    }
    assert_eq!(admin.run("LLEN jobs"), ":1");
    bystander.send("ACL DELUSER other\r\nPING\r\n");
    assert_eq!(bystander.remaining_replies(), [":1"]);
}

#[test]
fn only_the_subscribers_who_lose_a_channel_are_closed() {
    let server = Server::start("");
    let subscriber = |request| {
        let mut client = user(&server, "u", "+@all &*");
        client.run(request);
        client
    };
    let mut losers = ["SUBSCRIBE sport", "SSUBSCRIBE sport", "PSUBSCRIBE news:1*"].map(subscriber);
    let mut keepers = ["SUBSCRIBE news:1", "PSUBSCRIBE news:*", "SUBSCRIBE tv"].map(subscriber);
    expect(
        &mut server.client(),
        &[("ACL SETUSER u resetchannels &news:* (&tv)", "+OK"), ("PUBLISH tv on", ":1")],
    );
    server.client().run("PUBLISH sport goal");
    for client in &mut losers {
        assert_eq!(client.remaining_replies(), [] as [Value; 0]);
    }
    assert_eq!(keepers[2].reply(), "*[message, tv, on]");
    keepers.iter_mut().for_each(|client| assert_eq!(client.run("PING"), "*[pong, ]"));
}
