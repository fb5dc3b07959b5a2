//! ACL LOG and the counts of errors, and that no record holds a password.

use shale_tests::{Server, Value, shale};

use super::{agree, field, one_by_one, user};

fn summary(entry: &Value) -> String {
    let fields = ["count", "reason", "context", "object", "username"];
    fields.map(|name| field(entry, name).to_string()).join(" ")
}

#[test]
fn denials_are_logged_and_grouped_as_in_redis() {
    let entries = agree(|server| {
        let (mut admin, mut client) = (server.client(), user(server, "u", "+@all -del -config ~k"));
        let requests = "DEL k;GET x;DEL k;MGET k y;PUBLISH c m;CONFIG GET port;AUTH nobody any;\
            HELLO 2 AUTH nobody any;MULTI;GET x;EXEC;EVAL redis.pcall('del','k') 0;MULTI;GET k";
        one_by_one(&mut client, requests);
        admin.pipeline(["ACL DRYRUN u DEL k", "ACL SETUSER u -get"]);
        client.run("EXEC");
        let mut logs = admin.pipeline(["ACL LOG", "ACL LOG 2", "ACL LOG -1"]);
        admin.pipeline(["ACL LOG RESET", "CONFIG SET acllog-max-len 2"]);
        client.pipeline(["TYPE a", "TYPE b", "TYPE c"]);
        logs.push(admin.run("ACL LOG"));
        logs.iter().flat_map(Value::items).map(summary).collect()
    });
    assert_eq!(entries.len(), 14);
    assert!(entries.contains(&":2 command toplevel del u".into()));
}

#[test]
fn an_entry_names_its_client_and_info_counts_the_denials() {
    let server = Server::start("");
    let (mut admin, mut client) = (server.client(), user(&server, "u", "+@all -del"));
    let id = client.run("CLIENT ID").integer().unwrap();
    client.pipeline(["AUTH nobody any", "DEL k", "DEL k", "GET k", "GET k", "GET k"]);
    let entry = admin.run("ACL LOG 1").items()[0].clone();
    assert_eq!(*field(&entry, "entry-id"), ":2");
    let info = field(&entry, "client-info").to_string();
    assert!(info.starts_with(&format!("id={id} addr=127.")) && info.contains(" cmd=get user=u "));
    let counts = |admin: &mut shale_tests::Client| {
        ["auth", "cmd", "key", "channel"].map(|it| admin.info(&format!("acl_access_denied_{it}")))
    };
    assert_eq!(counts(&mut admin), [1, 2, 3, 0]);
    client.run("EVAL redis.pcall('del','k') 0");
    assert!(admin.run("ACL LOG 1").to_string().contains(" cmd=eval "));
    admin.run("CONFIG RESETSTAT");
    assert_eq!(counts(&mut admin), [0; 4]);
}

#[test]
fn errors_in_and_of_scripts_are_counted_as_in_redis() {
    let scripts = [
        "redis.call('incr', 'k')",
        "return redis.pcall('incr', 'k')",
        "redis.pcall('lpush', 'k', 1) return 1",
        "redis.call('get')",
        "redis.pcall('nonsense')",
        "redis.call('multi')",
        "redis.call('del', 'k')",
        "return redis.pcall('get', 'forbidden')",
        "redis.call('select', 99)",
        "return redis.error_reply('MINE went wrong')",
        "return {1, {err = 'ONE thing'}, {err = 'TWO things'}}",
        "error('plain')",
        "error({err = 'RAISED by hand'})",
        "return nonsense",
        "this is no Lua",
    ];
    let counts = agree(|server| {
        let (mut admin, mut client) = (server.client(), user(server, "u", "+@all -del ~k"));
        admin.run("SET k text");
        let requests = scripts.iter().map(|script| ["EVAL", script, "0"]);
        let others = [["EVAL_RO", "redis.call('set', 'k', 1)", "0"], ["DEL", "k", "k"]];
        let count = |request: [&str; 3]| {
            admin.run("CONFIG RESETSTAT");
            client.call(request);
            let info = admin.run("INFO commandstats errorstats").to_string();
            let untimed =
                |line: &str| line.split(',').filter(|it| !it.starts_with("usec")).collect();
            let mut lines: Vec<String> =
                info.lines().filter(|it| it.contains(':')).map(untimed).collect();
            lines.sort();
            format!("{request:?}: {lines:?}")
        };
        requests.chain(others).map(count).collect()
    });
    assert!(counts[0].contains("errorstat_ERR:count=1"), "{}", counts[0]);
}

#[test]
fn no_password_shows_in_an_error_a_log_or_a_monitor() {
    let server = Server::spawn(|| {
        let mut command = shale("--loglevel debug --slowlog-log-slower-than 0 --requirepass opal0");
        command.args(["--user", "ann on >opal1 +@all"]);
        command
    });
    let [mut monitor, mut client] = [(); 2].map(|()| server.client());
    monitor.pipeline(["AUTH opal0", "MONITOR"]);
    let requests = "AUTH opal;AUTH ann opal;HELLO 2 AUTH ann opal;AUTH opal0;AUTH ann opal1;\
        HELLO 2 SETNAME me AUTH ann opal1;AUTH a b opal;ACL SETUSER bob >opal2;\
        ACL SETUSER bob <opal3;ACL SETUSER bob #opal4;ACL SETUSER bob !opal5;\
        ACL SETUSER bob (+get >opal6);ACL SETUSER bob (>opal7;CONFIG SET requirepass opal8;\
        CONFIG SET timeout 0 REQUIREPASS opal9;CONFIG SET masterauth opal;MULTI;AUTH ann opal1;\
        ACL SETUSER bob >opal;EXEC;ACL DRYRUN ann AUTH opal;COMMAND GETKEYS AUTH opal;\
        COMMAND GETKEYS MIGRATE host 1 k 0 0 AUTH opal;\
        ACL LIST;ACL GETUSER bob;ACL LOG;SLOWLOG GET -1;INFO everything;CLIENT LIST";
    let mut seen = client.pipeline(requests.split(';'));
    seen.push(client.call(["ACL", "SETUSER", "bob", "on >opal ~*"]));
    client.run("ECHO end");
    while !seen.last().unwrap().to_string().ends_with("\"end\"") {
        seen.push(monitor.reply());
    }
    let seen: Vec<_> = seen.iter().map(Value::to_string).chain([server.log()]).collect();
    assert!(seen.iter().any(|it| it.ends_with(r#""AUTH" "(redacted)" "(redacted)""#)));
    assert!(seen.iter().any(|it| it.contains("ACL, SETUSER, (redacted), (redacted)")));
    seen.iter().for_each(|text| assert!(!text.contains("opal"), "{text}"));
}
