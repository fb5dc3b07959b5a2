//! When two replies count as the same, given what a command leaves open.

use shale_tests::{Value, peer};

use super::requests::Request;

/// How far apart the two servers may run one request, in seconds.
const DRIFT: i64 = 200;

#[derive(Default)]
pub struct Judge {
    queued: Vec<Request>,
}

impl Judge {
    pub fn check(&mut self, request: Request, ours: &Value, theirs: &Value, context: &str) {
        let name = String::from_utf8_lossy(&request[0]).to_lowercase();
        if let ("exec", Value::List(_, ours), Value::List(_, theirs)) = (&*name, ours, theirs) {
            assert_eq!(
                (ours.len(), theirs.len()),
                (self.queued.len(), self.queued.len()),
                "{context}"
            );
            for ((request, ours), theirs) in
                std::mem::take(&mut self.queued).into_iter().zip(ours).zip(theirs)
            {
                self.check(request, ours, theirs, context);
            }
            return;
        }
        let [a, b] = [ours, theirs].map(|reply| self.essence(&name, &request, reply));
        let shown = || Value::List(b'*', request.iter().cloned().map(Value::Line).collect());
        assert!(
            a == b || are_close_times(&name, ours, theirs),
            "{context}: {:?}\n shale: {a:?}\n redis: {b:?}",
            shown(),
        );
        match (&*name, &*theirs.to_string()) {
            ("multi", "+OK") => self.queued.clear(),
            (_, "+QUEUED") => self.queued.push(request),
            _ => {}
        }
    }

    /// A reply without what may differ.
    fn essence(&self, name: &str, request: &Request, reply: &Value) -> Value {
        let reply = if name.starts_with('z') {
            // Before 7.2, Redis spelled scores with 17 digits. Its ZSCAN still may.
            respelled(reply, !peer::predates("7.2") && name != "zscan")
        } else {
            reply.clone()
        };
        match (name, &reply) {
            _ if name.starts_with('x') => super::streams::essence(request, reply),
            (
                "keys" | "config" | "hkeys" | "hvals" | "smembers" | "sinter" | "sunion" | "sdiff"
                | "spop",
                _,
            ) => sorted(&reply, 1),
            // Each server chooses its own encodings.
            ("dump", _) => shape(&reply),
            ("hgetall", _) => sorted(&reply, 2),
            ("scan" | "sscan" | "hscan" | "zscan", Value::List(kind, items)) => {
                let width = if matches!(name, "scan" | "sscan") { 1 } else { 2 };
                Value::List(*kind, items.iter().map(|item| sorted(item, width)).collect())
            }
            // All but the version and the connection's number.
            ("hello", Value::List(kind, items)) => {
                Value::List(*kind, [0..3, 4..7, 8..14].map(|range| &items[range]).concat())
            }
            ("time" | "randomkey" | "hrandfield" | "srandmember" | "zrandmember", _) => {
                shape(&reply)
            }
            ("client", _) if request.len() == 2 && reply.integer().is_some() => {
                Value::Line(b":".into())
            }
            _ => reply,
        }
    }
}

/// A reply with its scores in one spelling, or with `only_zeros` just those.
fn respelled(reply: &Value, only_zeros: bool) -> Value {
    let respell = |text: &[u8]| match String::from_utf8_lossy(text).parse::<f64>() {
        // Which zero a set keeps depends on its encoding.
        Ok(score) if score == 0.0 || !only_zeros => (score + 0.0).to_string().into_bytes(),
        _ => text.to_vec(),
    };
    match reply {
        Value::List(kind, items) => {
            Value::List(*kind, items.iter().map(|it| respelled(it, only_zeros)).collect())
        }
        Value::Bulk(kind, text) => Value::Bulk(*kind, respell(text)),
        Value::Line(line) if line[0] == b',' => {
            Value::Line([&b","[..], &respell(&line[1..])].concat())
        }
        Value::Line(_) => reply.clone(),
    }
}

fn are_close_times(name: &str, ours: &Value, theirs: &Value) -> bool {
    let unit = if name.starts_with('p') { 1000 } else { 1 };
    let (Some(a @ 1..), Some(b @ 1..)) = (ours.integer(), theirs.integer()) else { return false };
    // Absolute deadlines, which are past this time, must agree exactly.
    let may_drift =
        name.ends_with("ttl") || (name.ends_with("expiretime") && b / unit < 7_000_000_000);
    may_drift && (a - b).abs() <= DRIFT * unit
}

/// A list with its groups of `width` items in order.
fn sorted(value: &Value, width: usize) -> Value {
    let Value::List(kind, items) = value else { return value.clone() };
    let mut groups: Vec<_> = items.chunks(width).collect();
    groups.sort();
    Value::List(*kind, groups.concat())
}

/// A reply with its strings and doubles blanked.
fn shape(value: &Value) -> Value {
    match value {
        Value::List(kind, items) => Value::List(*kind, items.iter().map(shape).collect()),
        Value::Bulk(kind, _) => Value::Bulk(*kind, Vec::new()),
        Value::Line(line) if line[0] == b',' => Value::Line(b",".into()),
        Value::Line(_) => value.clone(),
    }
}
