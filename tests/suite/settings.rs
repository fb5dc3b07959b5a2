//! CONFIG GET, SET and REWRITE.

use std::collections::HashSet;

use shale_tests::Server;

use crate::configuration::assert_settings;

#[test]
fn config_set_changes_the_log_level_and_the_number_of_clients() {
    let mut server = Server::start("--maxclients 1");
    let mut client = server.client();
    assert_eq!(server.client().reply(), "-ERR max number of clients reached");
    assert_eq!(client.run("CONFIG SET maxclients 3 loglevel WARNING"), "+OK");
    assert_settings(&server, &[("maxclients", "3"), ("loglevel", "warning")]);
    assert_eq!(client.info("maxclients"), 3);
    assert!(client.run("CONFIG SET maxclients 4000000000").to_string().contains("try with "));
    server.signal("TERM");
    server.wait();
    assert!(!server.log().contains("stopped"));
}

#[test]
fn config_answers_as_redis_does() {
    let servers = [Server::start(""), Server::redis()];
    let [mut ours, mut theirs] = servers.each_ref().map(Server::client);
    for request in [
        "GET|client-output-buffer-limit",
        "SET|client-output-buffer-limit|Normal 1mb 1kb 5 replica 1 2 3",
        "SET|client-output-buffer-limit|pubsub 1 1 1 master 1 2 3",
        "SET|client-output-buffer-limit|pubsub 1 2",
        "SET|client-output-buffer-limit|pubsub 1 x 3",
        "GET|client-output-*",
        "SET|dir|.",
        "SET|dbfilename|other.rdb",
        "SET|logfile|other.log",
        "SET|pidfile|other.pid",
        "SET|unixsocket|other.sock",
        "SET|aclfile|other.acl",
        "SET|MaxClients|0",
        "SET|timeout|x|nothing|1",
        "SET|timeout|x|LogFile|other.log",
        "SET|timeout|x|TIMEOUT|1",
        "SET|timeout|1|tcp-keepalive",
        "SET|timeout|700|tcp-keepalive|-1",
        "GET|timeout",
        "SET|timeout|700|TCP-keepalive|800|maxmemory|1GB|maxmemory-clients|0",
        "GET|TimeOut",
        "GET|*-keepaliv?|tcp-k*|nothing",
        "GET|maxmemor[x-z]",
        "GET|",
        "SET|proto-max-bulk-len|512mb",
        "GET|slave-read-only",
        "GET|replicaof",
        "GET|io-threads",
        "GET|daemon[i]ze",
        "SET|hz|50|appendfsync|NO|repl-backlog-size|2mb",
        "GET|hz",
        "GET|appendfsync",
        "GET|repl-backlog-size",
        "SET|appendfsync|often",
        "SET|appendfilename|other.aof",
        "SET|maxmemory|0",
        "GET|maxmemory",
        "REWRITE",
    ] {
        let words = || ["CONFIG"].into_iter().chain(request.split('|'));
        assert_eq!(ours.call(words()), theirs.call(words()), "{request}");
    }
}

#[test]
fn no_setting_that_names_a_file_or_folder_can_be_changed() {
    let server = Server::start("");
    let mut client = server.client();
    let before = client.run("CONFIG GET *file *filename *dir unixsocket");
    assert!(before.items().len() >= 2 * 6, "{before}");
    for pair in before.items().chunks(2) {
        let reply = client.run(&format!("CONFIG SET {} elsewhere", pair[0])).to_string();
        assert!(reply.contains("can't set"), "{reply}");
    }
    assert_eq!(client.run("CONFIG GET *file *filename *dir unixsocket"), before);
}

#[test]
fn config_get_gives_each_name_once() {
    let reply = Server::start("").client().run("CONFIG GET * max* port");
    let names: Vec<_> = reply.items().iter().step_by(2).map(ToString::to_string).collect();
    assert!(names.len() > 100, "{reply}");
    assert_eq!(names.iter().collect::<HashSet<_>>().len(), names.len(), "{reply}");
}
