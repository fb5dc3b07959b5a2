//! The settings of the listeners.

use super::tls::{Files, Policy};
use crate::config::{Custom, spelling};
use crate::server::Server;

/// The Unix socket and TLS.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Flags {
    /// The path of a Unix socket to listen on. Empty is none
    #[arg(long, value_name = "FILE", default_value = "")]
    pub(super) unixsocket: String,

    /// Its permissions in octal, such as 770. 0 leaves them to the umask
    #[arg(long, value_name = "MODE", default_value = "0", value_parser = mode)]
    pub(super) unixsocketperm: u32,

    /// The name of its group. Empty is the process's
    #[arg(long, value_name = "GROUP", default_value = "")]
    pub(super) unixsocketgroup: String,

    /// The firewall mark of clients' TCP connections. 0 is none
    #[arg(long, value_name = "MARK", default_value_t = 0)]
    pub(super) socket_mark_id: u32,

    /// The TCP port for TLS. 0 is none
    #[arg(long, value_name = "PORT", default_value_t = 0)]
    pub(super) tls_port: u16,

    #[command(flatten)]
    pub(super) files: Files,

    #[command(flatten)]
    pub(super) policy: Policy,
}

fn mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or("expected an octal number up to 777")
}

const fn fixed(name: &'static str, get: fn(&Server) -> String) -> Custom {
    Custom { name, get, set: None }
}

/// One of the [`Files`]. Setting it to what it is reads them all again.
macro_rules! file {
    ($name:literal, $field:ident) => {
        Custom {
            name: $name,
            get: |server| server.config.network.files.$field.clone(),
            set: Some(|server, path| match path == server.config.network.files.$field.as_bytes() {
                true => server.tls.prepare_reload(),
                false => Err("can't set protected config".into()),
            }),
        }
    };
}

/// A part of the [`Policy`], with the functions that parse and show it.
macro_rules! policy {
    ($name:literal, $field:ident, $parse:expr, $show:expr) => {
        Custom {
            name: $name,
            get: |server| $show(server.tls.policy().$field),
            set: Some(|server, text| {
                let value = $parse(&String::from_utf8_lossy(text))?;
                server.tls.prepare_change(move |policy| policy.$field.clone_from(&value))
            }),
        }
    };
}

pub static SETTINGS: &[Custom] = {
    use super::tls::parse::{auth_clients, cache_size, protocols, seconds, suites, switch};
    &[
        fixed("unixsocket", |it| it.config.network.unixsocket.clone()),
        fixed("unixsocketperm", |it| format!("{:o}", it.config.network.unixsocketperm)),
        fixed("unixsocketgroup", |it| it.config.network.unixsocketgroup.clone()),
        fixed("socket-mark-id", |it| it.config.network.socket_mark_id.to_string()),
        fixed("tls-port", |it| it.config.network.tls_port.to_string()),
        file!("tls-cert-file", tls_cert_file),
        file!("tls-key-file", tls_key_file),
        file!("tls-ca-cert-file", tls_ca_cert_file),
        file!("tls-ca-cert-dir", tls_ca_cert_dir),
        policy!("tls-auth-clients", tls_auth_clients, auth_clients, spelling),
        policy!("tls-protocols", tls_protocols, protocols, plain),
        policy!("tls-ciphersuites", tls_ciphersuites, suites, plain),
        policy!("tls-prefer-server-ciphers", tls_prefer_server_ciphers, switch, yes_or_no),
        policy!("tls-session-caching", tls_session_caching, switch, yes_or_no),
        policy!("tls-session-cache-size", tls_session_cache_size, cache_size, plain),
        policy!("tls-session-cache-timeout", tls_session_cache_timeout, seconds, plain),
    ]
};

fn plain(value: impl ToString) -> String {
    value.to_string()
}

fn yes_or_no(is_on: bool) -> String {
    if is_on { "yes" } else { "no" }.into()
}
