//! What each path answers, and to whom.

use std::sync::atomic::Ordering::Acquire;

use super::{basic, metrics};
use crate::server::Server;

const OK: &str = "200 OK";
const UNAVAILABLE: &str = "503 Service Unavailable";

pub struct Request<'a> {
    pub method: &'a str,
    pub path: &'a str,
    pub authorization: Option<&'a [u8]>,
    /// Whether it comes from this machine.
    pub is_local: bool,
}

pub struct Response {
    pub status: &'static str,
    pub media_type: &'static str,
    /// One that its status calls for.
    pub header: Option<&'static str>,
    pub body: String,
}

impl Response {
    pub fn text(status: &'static str, line: &str) -> Self {
        Self { status, media_type: "text/plain", header: None, body: format!("{line}\n") }
    }

    fn with(self, header: &'static str) -> Self {
        Self { header: Some(header), ..self }
    }
}

pub fn answer(server: &Server, request: &Request<'_>) -> Response {
    if !["GET", "HEAD"].contains(&request.method) {
        return Response::text("405 Method Not Allowed", "use GET").with("Allow: GET, HEAD");
    }
    match request.path {
        "/health" => match server.samples.watchdog.fault() {
            None => Response::text(OK, "ok"),
            Some(fault) => Response::text(UNAVAILABLE, &fault),
        },
        "/ready" => match hindrance(server) {
            None => Response::text(OK, "ready"),
            Some(state) => Response::text(UNAVAILABLE, state),
        },
        "/metrics" => refusal(server, request).unwrap_or_else(|| Response {
            status: OK,
            media_type: "text/plain; version=0.0.4",
            header: None,
            body: metrics::render(server),
        }),
        _ => Response::text("404 Not Found", "the paths are /health, /ready and /metrics"),
    }
}

/// Why clients should not be sent here now.
pub fn hindrance(server: &Server) -> Option<&'static str> {
    if server.is_draining.load(Acquire) {
        Some("draining")
    } else if server.is_loading() {
        Some("loading")
    } else {
        server.executors.iter().any(|it| it.get().is_none()).then_some("starting")
    }
}

/// The metrics are for those who could run INFO.
fn refusal(server: &Server, request: &Request<'_>) -> Option<Response> {
    if !request.is_local && server.acl.is_protected(server) {
        let advice = "protected mode is on: set a password, or protected-mode no";
        return Some(Response::text("403 Forbidden", advice));
    }
    let credentials = request.authorization.and_then(basic::credentials);
    let credentials = credentials.as_ref().map(|(user, password)| (&user[..], &password[..]));
    (!server.acl.may_observe(server, credentials)).then(|| {
        Response::text("401 Unauthorized", "give the password of a user who may run INFO")
            .with("WWW-Authenticate: Basic realm=\"shale\", charset=\"UTF-8\"")
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::shard::Inbox;

    /// The statuses of a probe and of a scrape from another machine.
    fn from_afar(flags: &str, authorization: Option<&[u8]>) -> [&'static str; 2] {
        let args = format!("shale --maxmemory 8mb {flags}");
        let config = Config::from_args(args.split_whitespace().map(Into::into)).unwrap();
        let server = Server::new(config, [Inbox::new(|| {})].into(), std::sync::mpsc::channel().0);
        let server = server.unwrap();
        ["/health", "/metrics"].map(|path| {
            let request = Request { method: "GET", path, authorization, is_local: false };
            &answer(&server, &request).status[..3]
        })
    }

    #[test]
    fn protected_mode_keeps_the_metrics_from_other_machines() {
        let password_b = Some(&b"Basic OmI="[..]);
        assert_eq!(from_afar("", None), ["200", "403"]);
        assert_eq!(from_afar("", password_b), ["200", "403"]);
        assert_eq!(from_afar("--protected-mode no", None), ["200", "200"]);
        assert_eq!(from_afar("--requirepass b", None), ["200", "401"]);
        assert_eq!(from_afar("--requirepass b", password_b), ["200", "200"]);
    }
}
