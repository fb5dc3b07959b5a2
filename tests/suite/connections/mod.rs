//! Listeners, the limits on connections, and the CLIENT commands of an operator.

mod closing;
mod doors;
mod eviction;
mod failing_calls;
mod kernel;
mod limits;
mod listeners;
mod listing;
mod pause;
mod stops;

use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use shale_tests::{Client, eventually, run};

fn limit_files(pid: u32, count: usize) {
    run(Command::new("prlimit").args([format!("--pid={pid}"), format!("--nofile={count}:")]));
}

/// Lets one test at a time open 10,000 sockets.
fn many_files() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    limit_files(std::process::id(), 14_000);
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A field of a line of CLIENT LIST.
#[track_caller]
fn field<'a>(line: &'a str, name: &str) -> &'a str {
    let value = line.split_whitespace().find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_else(|| panic!("no {name} in {line:?}"))
}

fn id_of(client: &mut Client) -> i64 {
    client.run("CLIENT ID").integer().unwrap()
}

/// Empty once the client has gone.
fn line_of(admin: &mut Client, id: i64) -> String {
    admin.run(&format!("CLIENT LIST ID {id}")).to_string()
}

/// Sends inline commands, and waits until one of them holds the client up.
fn send_until_it_waits(admin: &mut Client, client: &mut Client, commands: &str) -> i64 {
    let id = id_of(client);
    client.send(format!("{commands}\r\n"));
    eventually(&format!("{commands} waits"), || field(&line_of(admin, id), "flags").contains('b'));
    id
}
