//! Runs the programs that talk to a server.

use std::fs;
use std::process::{Child, Command, Stdio};

use tempfile::NamedTempFile;

use crate::{Server, eventually};

/// A client's or a tool's process, which ends with its test.
pub struct Program {
    pub process: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Program {
    pub fn start(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let process = command.stdin(Stdio::null()).spawn();
        let process = process.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { process, stdout, stderr }
    }

    pub fn has_exited(&mut self) -> bool {
        self.process.try_wait().unwrap().is_some()
    }

    pub fn output(&self) -> [String; 2] {
        [&self.stdout, &self.stderr]
            .map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into())
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        // It may have exited already.
        let _ = self.process.kill().and_then(|()| self.process.wait());
        if std::thread::panicking() {
            eprintln!("a client's output:\n{}", self.output().concat());
        }
    }
}

/// Runs a program that must succeed without complaint, and returns what it printed.
pub fn run(command: &mut Command) -> String {
    let mut program = Program::start(command);
    eventually(&format!("{command:?} exits"), || program.has_exited());
    let (status, [stdout, stderr]) = (program.process.wait().unwrap(), program.output());
    assert!(status.success() && stderr.is_empty(), "{command:?}: {status}");
    stdout
}

/// The command for a program in tests/clients.
pub fn application(file: &str, server: &Server) -> Command {
    let python = std::env::var("SHALE_PYTHON").unwrap_or("python3".into());
    let mut command = Command::new(if file.ends_with(".py") { &python } else { "node" });
    command.arg(format!("{}/clients/{file}", env!("CARGO_MANIFEST_DIR")));
    command.arg(server.port.to_string());
    command
}

/// Node exits quietly when nothing is left to wait for, so a program must say that it got through.
pub fn run_to_its_end(application: &mut Command) {
    let output = run(application);
    assert_eq!(output.lines().last(), Some("ok"), "{output}");
}

/// Runs redis-cli or one of its kin against a server.
pub fn tool(name: &str, server: &Server, args: &str) -> String {
    run(Command::new(name)
        .args(["-h", "127.0.0.1", "-p", &server.port.to_string()])
        .args(args.split(' ')))
}
