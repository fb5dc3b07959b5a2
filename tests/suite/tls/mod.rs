//! TLS, with certificates that openssl makes and clients that use OpenSSL.

mod certificates;

use std::fs::{self, File};
use std::io::Read;
use std::process::{Command, Stdio};

use shale_tests::{Client, Program, Server, encode, eventually, free_port, run, shale};
use tempfile::TempDir;

const FILES: &str =
    "--tls-cert-file server.crt --tls-key-file server.key --tls-ca-cert-file ca.crt";
const CURVE: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
const CLIENT: &str = "--cert client.crt --key client.key";

/// A folder with an authority `ca`, which has signed `server` and `client`.
struct Pki(TempDir);

impl Pki {
    fn new() -> Self {
        let pki = Self(TempDir::new().unwrap());
        pki.write("v3", "subjectAltName=IP:127.0.0.1\nextendedKeyUsage=serverAuth,clientAuth");
        pki.authority("ca");
        pki.issue("server", CURVE, "-CA ca.crt -CAkey ca.key -extfile v3");
        pki.issue("client", CURVE, "-CA ca.crt -CAkey ca.key -extfile v3");
        pki
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.path().join(name)).unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&self.0).stdin(Stdio::null());
        command
    }

    fn openssl(&self, args: &str) {
        let output = self.command(&format!("openssl {args}")).output().expect("openssl runs");
        assert!(output.status.success(), "{args}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// All authorities have the same name, so only a signature tells them apart.
    fn authority(&self, name: &str) {
        let files = format!("-keyout {name}.key -out {name}.crt");
        self.openssl(&format!("req -x509 -newkey {CURVE} -nodes -subj /CN=authority {files}"));
    }

    /// Without `-extfile`, OpenSSL before 3.2 makes a certificate of version 1.
    fn issue(&self, name: &str, key: &str, how: &str) {
        self.openssl(&format!(
            "req -newkey {key} -nodes -subj /CN={name} -keyout {name}.key -out r"
        ));
        self.openssl(&format!("x509 -req -in r -set_serial 1 -out {name}.crt {how}"));
    }

    fn serve(&self, flags: &str) -> Secured<'_> {
        let port = free_port();
        let flags = format!("--dir {} --tls-port {port} {flags}", self.0.path().display());
        Secured { server: Server::start(&flags), port, pki: self }
    }
}

struct Secured<'a> {
    server: Server,
    port: u16,
    pki: &'a Pki,
}

impl Secured<'_> {
    fn cli(&self, args: &str) -> Command {
        self.pki.command(&format!(
            "redis-cli -h 127.0.0.1 -p {} --tls --cacert ca.crt {args}",
            self.port
        ))
    }

    fn admits(&self, args: &str) -> bool {
        self.cli(&format!("{args} PING")).output().unwrap().stdout == b"PONG\n"
    }

    /// What `openssl s_client` says of a connection on which it sends `input`, until it is closed.
    fn s_client(&self, args: &str, input: &str) -> String {
        self.pki.write("input", input);
        let line = format!("openssl s_client -connect 127.0.0.1:{} -ign_eof {args}", self.port);
        let input = File::open(self.pki.0.path().join("input")).unwrap();
        let output = self.pki.command(&line).stdin(input).output().unwrap();
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
    }

    #[track_caller]
    fn assert_handshake(&self, args: &str, expected: &str) {
        let report = self.s_client(args, "QUIT\r\n");
        assert!(report.contains(expected), "{args}: no {expected:?} in {report}");
    }

    #[track_caller]
    fn set(&self, name: &str, value: &str) {
        assert_eq!(self.server.client().call(["CONFIG", "SET", name, value]), "+OK", "{name}");
    }
}

#[test]
fn large_values_and_pipelines_pass_both_ways() {
    let pki = Pki::new();
    let secured = pki.serve(FILES);
    let (mut plain, mut rng) = (secured.server.client(), fastrand::Rng::with_seed(1));
    let feed = |args: &str, input: &[u8]| {
        pki.write("input", input);
        let input = File::open(pki.0.path().join("input")).unwrap();
        secured.cli(&format!("{CLIENT} {args}")).stdin(input).output().unwrap().stdout
    };
    for len in [1, 16_383, 16_384, 100_000, 5 << 20] {
        let value: Vec<_> = (0..len).map(|_| rng.alphanumeric() as u8).collect();
        assert_eq!(feed("-x SET k", &value), b"OK\n");
        assert!(plain.run("GET k").bytes() == value, "{len}");
        assert!(
            feed("MGET k none k", b"") == [&value[..], b"\n\n", &value, b"\n"].concat(),
            "{len}"
        );
    }
    let report = feed("--pipe", &encode(["INCR", "n"]).repeat(20_000));
    assert!(report.ends_with(b"errors: 0, replies: 20000\n"), "{}", report.escape_ascii());
    assert_eq!(plain.run("GET n"), "20000");
}

#[test]
fn messages_and_the_ends_of_waits_reach_clients_until_the_server_stops() {
    let pki = Pki::new();
    let mut secured = pki.serve(FILES);
    let mut plain = secured.server.client();
    let start = |command| Program::start(&mut secured.cli(&format!("{CLIENT} {command}")));
    let [subscriber, leaver] = ["SUBSCRIBE news", "BLPOP list 0"].map(start);
    eventually("it waits", || plain.info("blocked_clients") == 1);
    drop(leaver);
    eventually("it has left", || plain.info("blocked_clients") == 0);
    let popper = start("BLPOP list 0");
    eventually("both wait", || plain.info("blocked_clients") + plain.info("pubsub_channels") == 2);
    let message = "m".repeat(100_000);
    assert_eq!(plain.pipeline([&*format!("PUBLISH news {message}"), "RPUSH list x"]), [":1", ":1"]);
    eventually("the element arrives", || popper.output()[0] == "list\nx\n");
    eventually("the message arrives", || {
        subscriber.output()[0].ends_with(&format!("\n{message}\n"))
    });
    secured.server.signal("TERM");
    assert!(secured.server.wait().success() && !secured.server.log().contains("WARN"));
}

#[test]
fn a_client_needs_a_current_certificate_from_the_authority() {
    let pki = Pki::new();
    pki.authority("other");
    pki.write("servers", "extendedKeyUsage=serverAuth");
    let (ours, theirs) = ("-CA ca.crt -CAkey ca.key", "-CA other.crt -CAkey other.key");
    pki.issue("old", "rsa:2048", ours);
    pki.issue("expired", CURVE, &format!("{ours} -days -1 -extfile v3"));
    pki.issue("old-expired", CURVE, &format!("{ours} -days -1"));
    pki.issue("foreign", CURVE, &format!("{theirs} -extfile v3"));
    pki.issue("old-foreign", CURVE, theirs);
    pki.issue("grandchild", CURVE, "-CA client.crt -CAkey client.key");
    pki.issue("for-servers", CURVE, &format!("{ours} -extfile servers"));
    pki.write("grandchild.crt", [pki.read("grandchild.crt"), pki.read("client.crt")].concat());
    let secured = pki.serve(FILES);
    let admits = |name: &str| secured.admits(&format!("--cert {name}.crt --key {name}.key"));
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        secured.set("tls-protocols", protocol);
        assert!(["client", "old", "ca"].into_iter().all(admits), "{protocol}");
        assert!(!secured.admits(""), "{protocol}");
        let refused = "expired old-expired foreign old-foreign other grandchild for-servers";
        assert_eq!(refused.split(' ').find(|name| admits(name)), None, "{protocol}");
    }
    assert!(secured.server.log().contains("failed: peer sent no certificates"));

    secured.set("tls-auth-clients", "optional");
    assert_eq!([secured.admits(""), admits("client"), admits("foreign")], [true, true, false]);
    secured.set("tls-auth-clients", "no");
    assert_eq!([secured.admits(""), admits("foreign")], [true, true]);
}

#[test]
fn a_certificate_is_no_use_without_its_key() {
    let pki = Pki::new();
    pki.issue("old", CURVE, "-CA ca.crt -CAkey ca.key");
    let secured = pki.serve(FILES);
    for (name, protocol) in [("old", "TLSv1.2"), ("old", "TLSv1.3"), ("ca", "TLSv1.3")] {
        secured.set("tls-protocols", protocol);
        // The secret number changes and the public half stays, which is all that OpenSSL compares.
        pki.openssl(&format!("ec -in {name}.key -outform DER -out key.der"));
        let mut key = pki.read("key.der");
        key[20] ^= 1;
        pki.write("key.der", key);
        pki.openssl("ec -inform DER -in key.der -out wrong.key");
        assert!(secured.admits(&format!("--cert {name}.crt --key {name}.key")));
        secured
            .assert_handshake(&format!("-cert {name}.crt -key wrong.key"), "alert decrypt error");
    }
}

#[test]
fn a_folder_gives_the_authorities_that_are_hashed_and_a_certificate_replaces_no_password() {
    let pki = Pki::new();
    pki.authority("other");
    fs::create_dir(pki.0.path().join("trusted")).unwrap();
    pki.write("trusted/ca.crt", pki.read("ca.crt"));
    pki.openssl("rehash trusted");
    pki.write("trusted/stray.crt", pki.read("other.crt"));
    let files = FILES.replace("file ca.crt", "dir trusted");
    let secured = pki.serve(&format!("{files} --requirepass secret"));
    assert!(run(&mut secured.cli(&format!("{CLIENT} PING"))).starts_with("NOAUTH"));
    assert!(secured.admits(&format!("{CLIENT} -a secret")));
    assert!(!secured.admits("--cert other.crt --key other.key -a secret"));
}

#[test]
fn versions_suites_and_sessions_follow_their_settings() {
    let pki = Pki::new();
    let secured = pki.serve(&format!("{FILES} --tls-auth-clients no --tls-protocols TLSv1.3"));
    secured.assert_handshake("-tls1_2", "alert protocol version");
    secured.set("tls-protocols", "TLSv1.2 TLSv1.3");
    for version in ["-tls1_2", "-tls1_3"] {
        secured.set("tls-session-caching", "yes");
        secured.assert_handshake(&format!("{version} -sess_out session"), "\nNew, ");
        secured.assert_handshake(&format!("{version} -sess_in session"), "\nReused, ");
        secured.set("tls-session-caching", "no");
        secured.assert_handshake(&format!("{version} -sess_in session"), "\nNew, ");
    }
    let (aes, chacha) = ("TLS_AES_128_GCM_SHA256", "TLS_CHACHA20_POLY1305_SHA256");
    secured.set("tls-ciphersuites", &format!("{chacha}:{aes}"));
    secured.assert_handshake("-ciphersuites TLS_AES_256_GCM_SHA384 -tls1_3", "handshake failure");
    secured.assert_handshake(&format!("-ciphersuites {aes}:{chacha}"), &format!("Cipher is {aes}"));
    secured.set("tls-prefer-server-ciphers", "yes");
    secured
        .assert_handshake(&format!("-ciphersuites {aes}:{chacha}"), &format!("Cipher is {chacha}"));
    let mut plain = secured.server.client();
    assert_eq!(plain.run("CONFIG GET tls-protocols"), "*[tls-protocols, TLSv1.2 TLSv1.3]");
}

#[test]
fn config_set_reads_the_same_files_again_and_no_others() {
    let pki = Pki::new();
    let secured = pki.serve(&format!("{FILES} --tls-auth-clients no"));
    let mut plain = secured.server.client();
    let subscriber = Program::start(&mut secured.cli("SUBSCRIBE news"));
    eventually("it has subscribed", || plain.info("pubsub_channels") == 1);
    pki.issue("renewed", "rsa:2048", "-CA ca.crt -CAkey ca.key");
    let refusal = plain.run("CONFIG SET tls-cert-file renewed.crt tls-key-file renewed.key");
    assert!(refusal.to_string().ends_with("can't set protected config"), "{refusal}");

    pki.write("server.crt", pki.read("renewed.crt"));
    let refusal = plain.run("CONFIG SET tls-auth-clients yes tls-cert-file server.crt");
    assert!(refusal.to_string().contains("tls-key-file is not the key"), "{refusal}");
    secured.assert_handshake("", "= server\n");
    assert!(secured.admits(""));

    pki.write("server.key", pki.read("renewed.key"));
    assert_eq!(plain.run("CONFIG SET tls-cert-file server.crt tls-protocols TLSv1.2"), "+OK");
    secured.assert_handshake("", "= renewed\n");
    secured.assert_handshake("", "New, TLSv1.2");
    plain.run("PUBLISH news still");
    eventually("the old connection goes on", || subscriber.output()[0].ends_with("still\n"));
}

#[test]
fn what_cannot_work_stops_the_start_with_its_cause() {
    let pki = Pki::new();
    pki.openssl("pkey -in server.key -aes128 -passout pass:secret -out locked.key");
    pki.openssl("ecparam -genkey -name secp521r1 -out odd.key");
    pki.write("cut.crt", &pki.read("server.crt")[..200]);
    for (flags, cause) in [
        ("--tls-cert-file=", "tls-port needs tls-cert-file"),
        ("--tls-cert-file absent", "tls-cert-file \"absent\": No such file"),
        ("--tls-cert-file server.key", "it has no certificate"),
        ("--tls-cert-file cut.crt", "its PEM is damaged"),
        ("--tls-cert-file .", "not a plain file"),
        ("--tls-key-file client.key", "tls-key-file is not the key"),
        ("--tls-key-file server.crt", "it has no private key"),
        ("--tls-key-file locked.key", "must not be encrypted"),
        ("--tls-key-file odd.key", "the key must be RSA"),
        ("--tls-ca-cert-file=", "tls-auth-clients needs tls-ca-cert-file"),
        ("--tls-ca-cert-dir .", "openssl rehash"),
        ("--tls-protocols TLSv1.1", "only TLSv1.2 and TLSv1.3"),
        ("--tls-ciphersuites TLS_AES_128_CCM_SHA256", "are supported"),
        ("--tls-ciphers DEFAULT", "ECDHE"),
    ] {
        let mut command = shale(&format!("--port 0 --tls-port {} {FILES} {flags}", free_port()));
        let mut server = Program::start(command.current_dir(&pki.0));
        eventually("it exits", || server.has_exited());
        assert!(server.output()[1].contains(cause), "{flags}: {}", server.output()[1]);
    }
}

#[test]
fn a_full_server_says_so_over_tls_and_closes_those_who_never_shake_hands() {
    let pki = Pki::new();
    let secured = pki.serve(&format!("{FILES} --maxclients 1"));
    let connect = || Client::connect(("127.0.0.1", secured.port)).unwrap();
    let mut dawdler = connect();
    dawdler.send([22, 3, 1]);
    eventually("a newcomer is told", || {
        let report = secured.s_client("-cert client.crt -key client.key", "QUIT\r\n");
        report.contains("-ERR max number of clients reached\r\n")
    });
    assert!(dawdler.remaining_replies().is_empty());
    eventually("its place is free", || secured.admits(CLIENT));

    eventually("plain text gets an alert", || {
        let (mut client, mut answer) = (connect(), [0]);
        client.send("PING\r\n");
        client.socket().read_exact(&mut answer).is_ok() && answer == [21]
    });
}
