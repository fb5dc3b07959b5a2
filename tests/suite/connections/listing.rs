//! CLIENT LIST, INFO, KILL, NO-EVICT and NO-TOUCH.

use shale_tests::{Client, Server, eventually};

use super::{field, id_of, line_of, send_until_it_waits};

/// Those of Redis 7.2, in its order.
const FIELDS: &str = "id addr laddr fd name age idle flags db sub psub ssub multi qbuf qbuf-free \
    argv-mem multi-mem rbs rbp obl oll omem tot-mem events cmd user redir resp lib-name lib-ver";

#[track_caller]
fn assert_has(line: &str, fields: &str) {
    for (name, value) in fields.split(' ').flat_map(|it| it.split_once('=')) {
        assert_eq!(field(line, name), value, "{name} in {line}");
    }
}

#[test]
fn a_clients_line_follows_what_it_does_on_another_core() {
    let server = Server::start("");
    let (mut admin, mut client) = (server.client(), server.client());
    let own = admin.run("CLIENT INFO").to_string();
    let names: Vec<_> = own.split(' ').flat_map(|it| it.split('=').next()).collect();
    assert_eq!(names.join(" "), FIELDS);
    assert_has(&own, "flags=N multi=-1 qbuf=26 cmd=client|info user=default resp=2 omem=0");
    eventually("it is listed", || !line_of(&mut admin, 2).is_empty());
    let (near, far) = (client.socket().local_addr().unwrap(), client.socket().peer_addr().unwrap());
    let line = line_of(&mut admin, 2);
    assert_has(&line, &format!("addr={near} laddr={far} cmd=NULL name="));
    let file = std::fs::read_link(format!("/proc/{}/fd/{}", server.pid(), field(&line, "fd")));
    assert!(file.unwrap().to_string_lossy().starts_with("socket:"));

    admin.run("ACL SETUSER app on nopass allcommands allkeys allchannels");
    for (commands, fields) in [
        ("CLIENT SETINFO LIB-NAME lib,CLIENT SETINFO lib-ver 1.0", "lib-name=lib lib-ver=1.0"),
        ("HELLO 3 AUTH app x SETNAME me,SELECT 3,GET k", "resp=3 user=app name=me db=3 cmd=get"),
        ("CLIENT NO-EVICT on,CLIENT NO-TOUCH on,CLIENT TRACKING on BCAST", "flags=tBeT redir=0"),
        ("RESET", "flags=N name= db=0 resp=2 user=default redir=-1 lib-name=lib"),
        ("MULTI,SET a b,GET a", "flags=x multi=2 multi-mem=49 cmd=get"),
        ("DISCARD,SUBSCRIBE a,SSUBSCRIBE b", "flags=P multi=-1 multi-mem=0 sub=1 psub=0 ssub=1"),
        ("RESET,MONITOR", "flags=O sub=0 cmd=monitor"),
    ] {
        client.pipeline(commands.split(','));
        assert_has(&line_of(&mut admin, 2), fields);
    }
    eventually("it is idle", || field(&line_of(&mut admin, 2), "idle") != "0");
    assert_ne!(field(&line_of(&mut admin, 2), "age"), "0");
    assert_has(&admin.run("CLIENT INFO").to_string(), "idle=0");
}

#[test]
fn wrong_arguments_get_the_errors_of_redis() {
    let (server, redis) = (Server::start(""), Server::redis());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    let requests = "KILL,KILL 1.2.3.4:5,KILL ID 0,KILL ID x,KILL ID 99,KILL TYPE odd,KILL TYPE master,\
        KILL USER nobody,KILL SKIPME maybe,KILL ID 1 ADDR,KILL MAXAGE 1,KILL LADDR x,KILL TYPE normal,\
        LIST TYPE,LIST TYPE odd,LIST TYPE replica,LIST ID,LIST ID x,LIST ID 99 98,LIST odd 1,INFO x,\
        PAUSE,PAUSE x,PAUSE -1,PAUSE 1 odd,PAUSE 1 all x,PAUSE 0 write,UNPAUSE,UNPAUSE x,\
        NO-EVICT odd,NO-EVICT on,REPLY odd";
    for request in requests.split(',').map(|it| format!("CLIENT {it}")) {
        assert_eq!(ours.run(&request), theirs.run(&request), "{request}");
    }
}

#[test]
fn kill_closes_exactly_the_clients_that_its_filters_name() {
    let server = Server::start("--bind 127.0.0.1 127.0.0.2");
    let mut admin = server.client();
    admin.run("ACL SETUSER app on nopass allcommands");
    let mut clients = [(); 5].map(|()| server.client());
    let mut elsewhere = Client::connect(("127.0.0.2", server.port)).unwrap();
    let [by_id, by_address, by_old_form, subscriber, user] = &mut clients;
    let (id, address) = (id_of(by_id), |it: &Client| it.socket().local_addr().unwrap());
    id_of(by_address);
    id_of(by_old_form);
    id_of(&mut elsewhere);
    subscriber.run("SUBSCRIBE news");
    user.run("AUTH app x");
    assert_eq!(admin.run(&format!("CLIENT KILL ID {id} TYPE pubsub")), ":0");
    let victims = [
        (format!("ID {id}"), ":1", by_id),
        (format!("ADDR {} SKIPME no", address(by_address)), ":1", by_address),
        (address(by_old_form).to_string(), "+OK", by_old_form),
        ("TYPE pubsub".into(), ":1", subscriber),
        ("USER app".into(), ":1", user),
        (format!("LADDR 127.0.0.2:{}", server.port), ":1", &mut elsewhere),
    ];
    for (left, (filter, reply, victim)) in (1..7).rev().zip(victims) {
        let replies = admin.pipeline([format!("CLIENT KILL {filter}"), "CLIENT LIST".into()]);
        assert_eq!(replies[0], reply, "{filter}");
        assert_eq!(replies[1].to_string().lines().count(), left, "{filter}");
        assert!(victim.remaining_replies().is_empty(), "{filter}");
    }
    admin.send("CLIENT KILL TYPE normal\r\nCLIENT KILL TYPE normal SKIPME no\r\nPING\r\n");
    assert_eq!(admin.remaining_replies(), [":0", ":1"]);
}

#[test]
fn a_killed_client_takes_no_element_and_runs_no_further_command() {
    let server = Server::start("");
    let (mut admin, mut victim) = (server.client(), server.client());
    let id = send_until_it_waits(&mut admin, &mut victim, "BLPOP list 0\r\nSET after 1");
    let replies = admin.pipeline([&*format!("CLIENT KILL ID {id}"), "RPUSH list x"]);
    assert_eq!(replies, [":1", ":1"]);
    assert!(victim.remaining_replies().is_empty());
    assert_eq!(admin.pipeline(["LLEN list", "EXISTS after"]), [":1", ":0"]);
    assert_eq!(admin.info("blocked_clients"), 0);
}

#[test]
fn a_client_that_is_killed_in_the_middle_of_its_pipeline_runs_no_more_of_it() {
    let server = Server::start("");
    let (mut admin, mut victim) = (server.client(), server.client());
    admin.pipeline((0..30_000).map(|key| format!("SET doomed:{key} v")));
    let id = id_of(&mut victim);
    victim.send("DELMATCH doomed:*\r\nSET after 1\r\n");
    eventually("it has begun", || admin.run("DBSIZE") != ":30000");
    let replies = admin.pipeline([&*format!("CLIENT KILL ID {id}"), "DBSIZE"]);
    victim.remaining_replies();
    // On a busy machine the victim may have got to its end first.
    if replies[1].integer() > Some(1000) {
        assert_eq!(admin.run("EXISTS after"), ":0");
        assert_ne!(admin.run("DBSIZE"), ":0");
    }
    assert_eq!(replies[0], ":1");
}

#[test]
fn with_no_touch_only_touch_counts_as_a_use() {
    let server = Server::start("--maxmemory-policy allkeys-lfu");
    let mut client = server.client();
    client.pipeline(["SET a 1", "SET b 1", "SET c 1"]);
    let unused = client.run("OBJECT FREQ a");
    client.pipeline(["GET c", "CLIENT NO-TOUCH on", "GET a", "MGET a a", "TOUCH b"]);
    client.pipeline(["MULTI", "GET a", "EXEC"]);
    client.pipeline(["WATCH a", "MULTI", "GET a", "EXEC", "LCS a none"]);
    client.call(["EVAL", "return redis.call('GET', 'a')", "0"]);
    let uses = client.pipeline(["OBJECT FREQ a", "OBJECT FREQ b", "OBJECT FREQ c"]);
    assert!(uses[0] == unused && uses[1] != unused && uses[2] == uses[1], "{uses:?}");
    client.pipeline(["CLIENT NO-TOUCH off", "GET a"]);
    assert_eq!(client.run("OBJECT FREQ a"), uses[1]);
}
