//! Running as a daemon, under systemd, and from the package.

use std::fs::{self, Permissions};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use shale_tests::{Client, Program, Server, binary, eventually, free_port, run, shale};
use tempfile::TempDir;

const NOBODY: u32 = 65534;

/// Ends a daemon that a failing test would leave behind.
struct Daemon(String);

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = Command::new("sh").args(["-c", &format!("kill -9 {}", self.0)]).status();
        }
    }
}

#[test]
fn a_daemon_is_ready_when_its_start_returns_and_keeps_its_log_and_pidfile() {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let path = |name| folder.path().join(name);
    let flags = format!("--port {port} --daemonize yes --logfile log --pidfile pid");
    let start = || shale(&flags).arg("--dir").arg(folder.path()).output().unwrap();
    fs::write(path("log"), "earlier\n").unwrap();
    let first = start();
    let daemon = Daemon(fs::read_to_string(path("pid")).unwrap());
    assert_eq!((first.status.code(), &first.stdout[..]), (Some(0), &b""[..]));
    let mut client = Client::connect(("127.0.0.1", port)).unwrap();
    assert_eq!(format!("{}\n", client.info("process_id")), daemon.0);

    let second = start();
    assert_eq!(second.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&second.stderr).contains("Address already in use"));
    assert_eq!(fs::read_to_string(path("pid")).unwrap(), daemon.0);

    fs::rename(path("log"), path("log.1")).unwrap();
    client.send("SHUTDOWN\r\n");
    eventually("the pidfile is removed", || !path("pid").exists());
    let [old, new] = ["log.1", "log"].map(|name| fs::read_to_string(path(name)).unwrap());
    assert!(old.starts_with("earlier\n") && old.contains("ready to accept"), "{old}");
    assert!(old.contains("Address already in use") && new.ends_with("stopped\n"), "{old}{new}");
}

#[test]
fn debians_stock_file_starts_it_as_a_daemon() {
    // Only root may read the original, so scripts/test makes a copy.
    let stock = std::env::var("REDIS_CONF").unwrap_or("/etc/redis/redis.conf".into());
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let flags = format!("--port {port} --dir . --logfile log --pidfile pid");
    run(Command::new(binary()).arg(stock).args(shale(&flags).get_args()).current_dir(&folder));
    let _daemon = Daemon(fs::read_to_string(folder.path().join("pid")).unwrap());
    let mut client = Client::connect(("127.0.0.1", port)).unwrap();
    assert_eq!(client.run("SET k v"), "+OK");
    let log = fs::read_to_string(folder.path().join("log")).unwrap();
    assert_eq!(log.matches(" appendfsync").count(), 1, "{log}");
    client.send("SHUTDOWN NOSAVE\r\n");
    eventually("the pidfile is removed", || !folder.path().join("pid").exists());
}

/// The socket on which systemd listens to a service.
struct Systemd(UnixDatagram);

impl Systemd {
    fn at(name: &str) -> Self {
        let address = match name.strip_prefix('@') {
            Some(name) => SocketAddr::from_abstract_name(name),
            None => SocketAddr::from_pathname(name),
        };
        let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self(socket)
    }

    /// The last line of the next message.
    fn next(&self) -> Option<String> {
        let mut message = [0; 200];
        let len = self.0.recv(&mut message).ok()?;
        String::from_utf8_lossy(&message[..len]).lines().last().map(String::from)
    }
}

#[test]
fn systemd_hears_of_readiness_once_the_data_is_loaded_and_then_of_the_stop() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("notify").display().to_string();
    for (name, runs) in [(format!("@{path}"), ":1"), (path, ":2")] {
        let (systemd, port) = (Systemd::at(&name), free_port());
        let mut command = shale("--supervised auto --daemonize yes --maxmemory 8mb --ssd-size 8mb");
        command.args(["--port", &port.to_string()]).current_dir(&folder).env("NOTIFY_SOCKET", name);
        let mut server = Program::start(&mut command);
        assert_eq!(
            [systemd.next().unwrap(), systemd.next().unwrap()],
            ["STATUS=Loading", "READY=1"]
        );
        let mut client = Client::connect(("127.0.0.1", port)).unwrap();
        assert_eq!(client.run("INCR runs"), runs);
        assert_eq!(client.info("process_id"), server.process.id() as usize);
        client.send("SHUTDOWN\r\n");
        assert_eq!(systemd.next().unwrap(), "STOPPING=1");
        eventually("the server exits", || server.has_exited());
        assert!(server.process.wait().unwrap().success());
    }
}

#[test]
fn systemd_never_hears_of_readiness_if_the_data_cannot_be_loaded() {
    let folder = TempDir::new().unwrap();
    let name = format!("@{}", folder.path().display());
    let systemd = Systemd::at(&name);
    fs::write(folder.path().join("dump.rdb"), "REDIS0009\0\x05cut").unwrap();
    let mut command = shale(&format!("--supervised systemd --port {}", free_port()));
    let mut server = Program::start(command.current_dir(&folder).env("NOTIFY_SOCKET", name));
    eventually("the server exits", || server.has_exited());
    assert_eq!(server.process.wait().unwrap().code(), Some(1));
    systemd.0.set_nonblocking(true).unwrap();
    assert!(std::iter::from_fn(|| systemd.next()).all(|message| message != "READY=1"));
}

#[test]
fn the_package_runs_as_its_unit_says_for_a_user_who_is_not_root() {
    let folder = TempDir::new().unwrap();
    let root = folder.path().join("root").display().to_string();
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/package"));
    let built = script.arg("--binary").arg(binary()).arg("--output").arg(folder.path());
    let built = built.output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let package = String::from_utf8(built.stdout).unwrap();
    let dpkg =
        |action, argument| run(Command::new("dpkg-deb").args([action, package.trim(), argument]));
    assert!(dpkg("--field", "Depends").contains("libc6"));
    dpkg("--extract", &root);
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();

    let unit = fs::read_to_string(format!("{root}/usr/lib/systemd/system/shale.service")).unwrap();
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let within = |word: &str| format!("{}{word}", if word.starts_with('/') { &root } else { "" });
    let words: Vec<_> = start.split(' ').map(within).collect();
    // It must not include the files of a package that is installed.
    let sample = fs::read_to_string(&words[1]).unwrap();
    fs::write(&words[1], sample.replace("include /", &format!("include {root}/"))).unwrap();
    fs::write(format!("{root}/etc/shale/conf.d/local.conf"), "maxmemory 9mb").unwrap();
    let name = format!("@{root}");
    let systemd = Systemd::at(&name);
    let server = Server::spawn(|| {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args(shale("--dir").arg(&root).get_args());
        if folder.path().metadata().unwrap().uid() == 0 {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.env("NOTIFY_SOCKET", &name);
        command
    });
    assert_eq!([systemd.next().unwrap(), systemd.next().unwrap()], ["STATUS=Loading", "READY=1"]);
    assert_eq!(server.client().info("maxmemory"), 9 << 20);
}
