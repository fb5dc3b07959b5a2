//! The settings of TLS that are not files, and what rustls makes of them.

use std::sync::Arc;
use std::time::Duration;

use clap::{ArgAction, ValueEnum};
use rustls::crypto::ring;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoClientAuth, NoServerSessionStorage};
use rustls::sign::SingleCertAndKey;
use rustls::{ServerConfig, SupportedCipherSuite, SupportedProtocolVersion, version};

use super::files::Credentials;
use super::sessions::Sessions;
use super::verifier::Verifier;

#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Policy {
    /// Whether clients need a certificate
    #[arg(long, value_name = "yes|no|optional", default_value = "yes")]
    #[arg(value_parser = parse::auth_clients)]
    pub tls_auth_clients: AuthClients,

    /// TLSv1.2, TLSv1.3 or both. Empty is both
    #[arg(long, value_name = "VERSIONS", default_value = "", value_parser = parse::protocols)]
    pub tls_protocols: String,

    /// The cipher suites of TLS 1.3, separated by colons. Empty is all
    #[arg(long, value_name = "SUITES", default_value = "", value_parser = parse::suites)]
    pub tls_ciphersuites: String,

    /// Whether the server's order of cipher suites counts, rather than the client's
    #[arg(long, value_name = "yes|no", default_value = "no", value_parser = parse::switch)]
    #[arg(action = ArgAction::Set)]
    pub tls_prefer_server_ciphers: bool,

    /// Whether clients can resume their sessions
    #[arg(long, value_name = "yes|no", default_value = "yes", value_parser = parse::switch)]
    #[arg(action = ArgAction::Set)]
    pub tls_session_caching: bool,

    /// How many sessions are kept for that. 0 is the most, a million
    #[arg(long, value_name = "COUNT", default_value = "20480", value_parser = parse::cache_size)]
    pub tls_session_cache_size: usize,

    /// For how long they are kept
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = parse::seconds)]
    pub tls_session_cache_timeout: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum AuthClients {
    No,
    Yes,
    Optional,
}

impl Policy {
    pub fn build(&self, credentials: &Credentials) -> Result<ServerConfig, String> {
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, as the manual says")]
        let mut provider = ring::default_provider();
        if !self.tls_ciphersuites.is_empty() {
            provider.cipher_suites.retain(|suite| suite.tls13().is_none());
            provider.cipher_suites.extend(suites(&self.tls_ciphersuites)?);
        }
        let mut config = ServerConfig::builder_with_provider(Arc::new(provider))
            .with_protocol_versions(&versions(&self.tls_protocols)?)
            .map_err(|cause| cause.to_string())?
            .with_client_cert_verifier(self.verifier(credentials)?)
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(credentials.identity.clone())));
        config.ignore_client_order = self.tls_prefer_server_ciphers;
        config.send_tls13_tickets = self.tls_session_caching.into();
        let lifetime = Duration::from_secs(self.tls_session_cache_timeout);
        config.session_storage = match self.tls_session_caching {
            true => Arc::new(Sessions::new(self.tls_session_cache_size, lifetime)),
            false => Arc::new(NoServerSessionStorage {}),
        };
        Ok(config)
    }

    fn verifier(&self, credentials: &Credentials) -> Result<Arc<dyn ClientCertVerifier>, String> {
        let authorities = credentials.authorities.clone();
        if self.tls_auth_clients == AuthClients::No {
            return Ok(Arc::new(NoClientAuth));
        }
        if authorities.is_empty() {
            return Err("tls-auth-clients needs tls-ca-cert-file or tls-ca-cert-dir".into());
        }
        let is_mandatory = self.tls_auth_clients == AuthClients::Yes;
        Ok(Arc::new(Verifier { authorities, is_mandatory }))
    }
}

fn versions(text: &str) -> Result<Vec<&'static SupportedProtocolVersion>, &'static str> {
    if text.trim().is_empty() {
        return Ok(rustls::ALL_VERSIONS.to_vec());
    }
    let version = |word: &str| match &*word.to_ascii_lowercase() {
        "tlsv1.2" => Ok(&version::TLS12),
        "tlsv1.3" => Ok(&version::TLS13),
        _ => Err("only TLSv1.2 and TLSv1.3 are supported"),
    };
    text.split_whitespace().map(version).collect()
}

fn suites(text: &str) -> Result<Vec<SupportedCipherSuite>, &'static str> {
    let suite = |name| match name {
        "TLS_AES_256_GCM_SHA384" => Ok(ring::cipher_suite::TLS13_AES_256_GCM_SHA384),
        "TLS_AES_128_GCM_SHA256" => Ok(ring::cipher_suite::TLS13_AES_128_GCM_SHA256),
        "TLS_CHACHA20_POLY1305_SHA256" => Ok(ring::cipher_suite::TLS13_CHACHA20_POLY1305_SHA256),
        _ => Err("only TLS_AES_256_GCM_SHA384, TLS_AES_128_GCM_SHA256 and \
            TLS_CHACHA20_POLY1305_SHA256 are supported"),
    };
    text.split_terminator(':').map(suite).collect()
}

/// For flags and CONFIG SET alike.
pub mod parse {
    use clap::ValueEnum;

    use super::super::sessions::MAX_SESSIONS;
    use super::AuthClients;
    use crate::config::integer;

    pub fn auth_clients(text: &str) -> Result<AuthClients, &'static str> {
        AuthClients::from_str(text, true)
            .map_err(|_| "argument(s) must be one of the following: no, yes, optional")
    }

    pub fn protocols(text: &str) -> Result<String, &'static str> {
        super::versions(text).map(|_| text.into())
    }

    pub fn suites(text: &str) -> Result<String, &'static str> {
        super::suites(text).map(|_| text.into())
    }

    pub use crate::config::yes_or_no as switch;

    pub fn cache_size(text: &str) -> Result<usize, String> {
        integer(text, &(0..=MAX_SESSIONS as i64)).map(|size| size as usize)
    }

    pub fn seconds(text: &str) -> Result<u64, String> {
        integer(text, &(0..=i32::MAX.into())).map(|seconds| seconds as u64)
    }
}
