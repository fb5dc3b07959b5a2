//! AUTH, and what a client may do before it.

use shale_tests::{Server, Value, encode, tool};

use super::{NO_AUTH, NO_KEY, WRONG_PASSWORD, agree, expect, field, one_by_one};

#[test]
fn authentication_goes_as_in_redis() {
    let replies = agree(|server| {
        let mut admin = server.client();
        let mut replies = admin.pipeline([
            "AUTH nobody any",
            "AUTH none",
            "AUTH default any",
            "AUTH a b c",
            "ACL SETUSER ann on >one >two ~* +@all",
            "ACL SETUSER asleep off >one ~* +@all",
            "CONFIG SET requirepass opal",
            "CONFIG GET requirepass",
            "SET k v",
        ]);
        let mut client = server.client();
        let requests = "GET k;PING;MULTI;EXEC;NONSENSE;GET;HELLO 3 AUTH default wrong;\
            AUTH wrong;AUTH opa;AUTH opall;GET k;AUTH opal;GET k;AUTH asleep one;ACL WHOAMI;\
            AUTH ann two;ACL WHOAMI;AUTH ann opal;ACL WHOAMI;MULTI;AUTH opal;ACL WHOAMI;EXEC;\
            AUTH ann one;SET k w;RESET;GET k;SET k x;ACL WHOAMI";
        replies.extend(one_by_one(&mut client, requests));
        replies.extend(admin.pipeline(["ACL SETUSER ann <one", "CONFIG SET requirepass "]));
        replies.extend(one_by_one(&mut client, "GET k;AUTH ann one;AUTH ann two"));
        replies.push(admin.run("ACL SETUSER default off"));
        replies.extend(one_by_one(&mut server.client(), "GET k;AUTH default any;QUIT"));
        replies.iter().map(Value::to_string).collect()
    });
    assert!(replies.contains(&NO_AUTH.into()) && replies.contains(&WRONG_PASSWORD.into()));
}

#[test]
fn the_flag_sets_a_password_that_auth_hello_and_redis_cli_can_give() {
    let server = Server::start("--requirepass opal");
    expect(&mut server.client(), &[("SET k v", NO_AUTH), ("AUTH opal", "+OK"), ("SET k v", "+OK")]);
    let mut client = server.client();
    assert!(client.run("HELLO 3").to_string().starts_with("-NOAUTH HELLO must be called with"));
    let hello = client.run("HELLO 3 AUTH default opal SETNAME me");
    assert_eq!(*field(&hello, "proto"), ":3");
    expect(&mut client, &[("GET absent", "_"), ("CLIENT GETNAME", "me")]);
    assert_eq!(tool("redis-cli", &server, "--no-auth-warning -a opal GET k"), "v\n");
}

#[test]
fn each_command_of_a_pipeline_runs_as_the_user_that_precedes_it() {
    let server = Server::start("--requirepass opal");
    let read = "EVAL return(redis.pcall('get','k')) 0";
    expect(
        &mut server.client(),
        &[
            ("AUTH opa", WRONG_PASSWORD),
            ("SET k 0", NO_AUTH),
            ("AUTH opal", "+OK"),
            ("ACL SETUSER u on >jade +@all", "+OK"),
            ("SET k 1", "+OK"),
            (read, "1"),
            ("AUTH u jade", "+OK"),
            ("SET k 2", NO_KEY),
            (read, "-ERR ACL failure in script: No permissions to access a key"),
            ("AUTH opal", "+OK"),
            (read, "1"),
            ("RESET", "+RESET"),
            ("GET k", NO_AUTH),
        ],
    );
}

#[test]
fn a_stranger_may_send_only_small_frames() {
    let replies = agree(|server| {
        assert_eq!(server.client().run("CONFIG SET requirepass opal"), "+OK");
        let (limit, beyond) = ("v".repeat(16 << 10), "v".repeat((16 << 10) + 1));
        let (auth, large) = (encode(["AUTH", "opal"]), encode(["SET", "k", &beyond]));
        let inputs = [
            b"*11\r\n".to_vec(),
            b"*2\r\n$4\r\nAUTH\r\n$16385\r\n".to_vec(),
            b"*1\r\n$536870912\r\n".to_vec(),
            encode(["MGET"; 10]),
            encode(["MGET"; 11]),
            encode(["SET", "k", &limit]),
            [encode(["AUTH", "wrong"]), b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$16385\r\n".into()]
                .concat(),
            [auth, large, encode(["EXISTS"; 20]), encode(["STRLEN", "k"])].concat(),
        ];
        let answers = |input: &Vec<u8>| {
            let mut client = server.client();
            client.send([&input[..], b"QUIT\r\n"].concat());
            format!("{:?}", client.remaining_replies())
        };
        inputs.iter().map(answers).collect()
    });
    assert!(replies[0].contains("unauthenticated multibulk length"));
    assert!(replies[1].contains("unauthenticated bulk length"));
    assert_eq!(replies[7], r#"["+OK", "+OK", ":0", ":16385", "+OK"]"#);
}

#[test]
fn reset_brings_back_the_limits_of_a_stranger() {
    let server = Server::start("--requirepass opal");
    let mut client = server.client();
    expect(&mut client, &[("AUTH opal", "+OK"), ("RESET", "+RESET"), ("PING", NO_AUTH)]);
    client.send("*11\r\n");
    assert_eq!(
        client.remaining_replies(),
        ["-ERR Protocol error: unauthenticated multibulk length"]
    );
}

#[test]
fn genpass_gives_as_many_random_digits_as_asked_for() {
    let server = Server::start("");
    let mut client = server.client();
    let replies =
        client.pipeline(["ACL GENPASS", "ACL GENPASS", "ACL GENPASS 5", "ACL GENPASS 4096"]);
    assert_eq!(replies.iter().map(|it| it.bytes().len()).collect::<Vec<_>>(), [64, 64, 2, 1024]);
    assert!(replies.iter().flat_map(Value::bytes).all(u8::is_ascii_hexdigit));
    assert_ne!(replies[0], replies[1]);
    for bits in ["0", "-1", "4097", "many"] {
        assert!(client.run(&format!("ACL GENPASS {bits}")).to_string().starts_with("-ERR"));
    }
}
