//! The real server that Shale is compared with. `scripts/test` names each of its peers in turn.

use std::process::Command;
use std::sync::LazyLock;

use crate::run;

fn program() -> Command {
    Command::new(std::env::var_os("REDIS_SERVER").unwrap_or("redis-server".into()))
}

/// The command for a peer that listens on loopback and saves nothing.
pub fn command() -> Command {
    let mut command = program();
    command.args(["--bind", "127.0.0.1", "--save", ""]);
    command
}

/// Whether the peer is older than a release of Redis, such as "7.2" or "7.2.9". Valkey's numbers go
/// on from Redis 7.2.4.
pub fn predates(release: &str) -> bool {
    static VERSION: LazyLock<Vec<u32>> = LazyLock::new(|| {
        let banner = run(program().arg("--version"));
        let version = banner.split_whitespace().find_map(|word| word.strip_prefix("v="));
        numbers(version.unwrap_or_else(|| panic!("no version in {banner:?}")))
    });
    *VERSION < numbers(release)
}

fn numbers(version: &str) -> Vec<u32> {
    version.split('.').map(|number| number.parse().expect(version)).collect()
}
