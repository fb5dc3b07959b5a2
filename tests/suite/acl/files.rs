//! Users from the configuration and from the ACL file.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use shale_tests::{Client, Program, Server, Value, binary, eventually, free_port, shale};
use tempfile::TempDir;

use super::{NO_AUTH, NO_KEY, WRONG_PASSWORD, expect};

fn file_with(text: &str) -> (TempDir, PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("users");
    fs::write(&path, text).unwrap();
    (folder, path)
}

fn with_config(path: &Path) -> Command {
    let mut command = Command::new(binary());
    command.arg(path).args(shale("").get_args());
    command
}

#[track_caller]
fn logged_in(server: &Server, credentials: &str) -> Client {
    let mut client = server.client();
    assert_eq!(client.run(&format!("AUTH {credentials}")), "+OK");
    client
}

#[test]
fn user_directives_declare_users() {
    let (_folder, path) = file_with(
        "acl-pubsub-default allchannels\n\
        user default off\n\
        USER ann on \">two words\" ~a* +@all (+get ~b*)\n",
    );
    let server = Server::spawn(|| with_config(&path));
    let mut client = server.client();
    assert_eq!(client.run("PING"), NO_AUTH);
    assert_eq!(client.call(["AUTH", "ann", "two words"]), "+OK");
    expect(&mut client, &[("GET b", "$-1"), ("SET b v", NO_KEY), ("PUBLISH c m", ":0")]);
}

#[test]
fn a_faulty_user_stops_the_start_with_its_place_and_without_its_password() {
    let (_folder, users) = file_with("user ann on\nuser bob on >opal opal\n");
    let aclfile = format!("aclfile {}", users.display());
    for (config, cause) in [
        (
            "\nuser ann on >opal +gte",
            ":2: user: bad value: Unknown command or category name in ACL: 'gte'",
        ),
        ("user ann on opal", ":1: user: bad value: Syntax error"),
        ("user ann <opal", ":1: user: bad value: The password you are trying"),
        ("user ann >opal\nuser ann", "Duplicate user 'ann'"),
        (&aclfile, "users:2: Syntax error"),
        (&format!("{aclfile}\nuser ann >opal"), "but not both"),
        ("aclfile absent.acl", "absent.acl': No such file"),
    ] {
        let (folder, path) = file_with(config);
        let mut start = Program::start(
            with_config(&path).args(["--port", &free_port().to_string()]).current_dir(&folder),
        );
        eventually("the server exits", || start.has_exited());
        let output = start.output().concat();
        assert!(!start.process.wait().unwrap().success());
        assert!(output.contains(cause) && !output.contains("opal"), "{config}: {output}");
    }
}

#[test]
fn load_replaces_all_users_or_none() {
    let kept = "user default on >root ~* &* +@all\r\n\r\n# unchanged\r\nuser ann on >a +ping\r\n";
    let (_folder, path) = file_with(&format!("\u{feff}{kept}user bob on >b +@all\nuser cy on >c"));
    let server = Server::start(&format!("--aclfile {}", path.display()));
    let [mut admin, mut ann, mut bob, mut cy] =
        ["root", "ann a", "bob b", "cy c"].map(|it| logged_in(&server, it));

    fs::write(&path, "user dee on\nuser dee off\nnonsense\nuser eve +gte >opal\n").unwrap();
    let error = admin.run("ACL LOAD").to_string();
    for part in [":2: Duplicate user 'dee'", ":3 should start with user", ":4: Unknown command"] {
        assert!(error.contains(part) && !error.contains("opal"), "{error}");
    }
    assert_eq!(admin.run("ACL USERS"), "*[ann, bob, cy, default]");
    assert_eq!(bob.run("PING"), "+PONG");

    fs::write(&path, format!("{kept}user bob on >new +@all")).unwrap();
    expect(&mut admin, &[("ACL LOAD", "+OK"), ("ACL USERS", "*[ann, bob, default]")]);
    assert_eq!(ann.run("PING"), "+PONG");
    for client in [&mut bob, &mut cy] {
        assert_eq!(client.remaining_replies(), [] as [Value; 0]);
    }
    expect(&mut server.client(), &[("AUTH bob b", WRONG_PASSWORD), ("AUTH bob new", "+OK")]);
}

#[test]
fn a_file_without_the_default_user_leaves_requirepass_in_force() {
    let (_folder, path) = file_with("user ann on >a +@all");
    let server = Server::start(&format!("--requirepass opal --aclfile {}", path.display()));
    assert_eq!(server.client().run("PING"), NO_AUTH);
    assert_eq!(logged_in(&server, "opal").run("ACL LOAD"), "+OK");
    assert_eq!(server.client().run("PING"), NO_AUTH);
}

#[test]
fn what_save_writes_is_read_back_by_shale_and_by_redis() {
    let (folder, path) = file_with("");
    let flags = format!("--aclfile {}", path.display());
    let server = Server::start(&flags);
    let mut admin = server.client();
    let rules = "on >opal %R~r:* ~a\"b &c* +@read -keys +select|0 +acl|whoami (+set %W~w:*)";
    expect(&mut admin, &[(&format!("ACL SETUSER ann {rules}"), "+OK"), ("ACL SAVE", "+OK")]);
    let saved = fs::read_to_string(&path).unwrap();
    assert!(!saved.contains("opal"));

    let restarted = Server::start(&flags);
    assert_eq!(restarted.client().run("ACL LIST"), admin.run("ACL LIST"));
    let redis = Server::spawn(|| {
        let mut command = shale_tests::peer::command();
        command.args(flags.split(' '));
        command
    });
    for server in [&restarted, &redis] {
        expect(&mut logged_in(server, "ann opal"), &[("SET w:1 v", "+OK"), ("GET r:1", "$-1")]);
    }

    // The file has no quoting, so this selector would end at its first pattern.
    admin.call(["ACL", "SETUSER", "odd", "(~a) ~b)"]);
    assert!(admin.run("ACL SAVE").to_string().starts_with("-ERR There was an error"));
    assert_eq!(fs::read_to_string(&path).unwrap(), saved);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    let redirected = admin.run("CONFIG SET aclfile elsewhere").to_string();
    assert!(redirected.ends_with("can't set immutable config"), "{redirected}");
}
