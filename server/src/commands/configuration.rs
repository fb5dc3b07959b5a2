//! CONFIG.

use super::glob;
use super::introspection::help;
use super::prelude::*;
use super::spec::Flag;
use crate::admin;
use crate::config::{self, Changes, Foreign, MaxmemoryPolicy, SETTINGS, Verdict};

const ADMIN: &[Flag] = &[Admin, NoScript, Loading, Stale];
/// They say where data is written. Redis has words of its own for refusing these.
const PROTECTED: &[&str] = &["dir", "dbfilename"];

pub const COMMANDS: &[Command] = &[Command::container(
    "config",
    &[
        Command::new("config|get", -3, Run::Plain(get))
            .is(ADMIN, &[])
            .doc("parameter [parameter ...]", "Gives the settings that match the patterns."),
        Command::new("config|set", -4, Run::AllKeys(set))
            .is(ADMIN, &[])
            .in_order()
            .tips(&["request_policy:all_nodes", "response_policy:all_succeeded"])
            .doc("parameter value [parameter value ...]", "Changes settings, all or none."),
        Command::new("config|resetstat", 2, Run::AllKeys(resetstat))
            .is(ADMIN, &[])
            .in_order()
            .tips(&["request_policy:all_nodes", "response_policy:all_succeeded"])
            .doc("", "Starts the counts in INFO and the metrics anew."),
        Command::new("config|rewrite", 2, Run::Plain(rewrite))
            .is(ADMIN, &[])
            .tips(&["request_policy:all_nodes", "response_policy:all_succeeded"])
            .doc("", "Is refused: the configuration file is never written."),
        help("config|help"),
    ],
)
.doc("", "Commands about the settings.")];

fn get(server: &Server, _: ShardId, args: Args<'_>, reply: &mut Reply) -> Result {
    let patterns: Vec<_> = args.skip(2).iter().map(<[u8]>::to_ascii_lowercase).collect();
    let mut settings = admin::settings(server);
    settings
        .retain(|(name, _)| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes())));
    reply.map(settings.len());
    for (name, value) in settings {
        // A setting that is asked for by name comes back in the client's spelling.
        let spelled = args.skip(2).iter().find(|word| word.eq_ignore_ascii_case(name.as_bytes()));
        reply.bulk(spelled.unwrap_or(name.as_bytes()));
        reply.bulk(value);
    }
    Ok(())
}

/// It has all the stores, so a new limit or policy holds for every shard from one instant.
fn set(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    if !args.len().is_multiple_of(2) {
        return Err(SYNTAX);
    }
    let server = db.server();
    let (mut limit, mut policy) = (server.budget.limit(), server.policy.get());
    let mut commits = Vec::new();
    let (current, mut changes, mut seen) = (admin::settings(server), Changes::new(), Vec::new());
    for position in (2..args.len()).step_by(2) {
        let (name, value) = (&args[position], String::from_utf8_lossy(&args[position + 1]));
        let is_named = |known: &&str| name.eq_ignore_ascii_case(known.as_bytes());
        let failed = |cause: String| {
            let before = "ERR CONFIG SET failed (possibly related to argument '";
            Error::quoting(before, name, &format!("') - {cause}"))
        };
        let Some((known, now)) = current.iter().find(|(known, _)| is_named(known)) else {
            let unknown = "ERR Unknown option or number of arguments for CONFIG SET - '";
            return Err(match Foreign::find(&String::from_utf8_lossy(name)) {
                Some(_) => failed("it has no meaning in Shale".into()),
                None => Error::quoting(unknown, name, "'"),
            });
        };
        let setting = SETTINGS.iter().find(|setting| setting.names.iter().any(is_named));
        let first_name = setting.map_or(*known, |setting| setting.names[0]);
        let custom = admin::custom_settings().find(|it| it.name == *known).and_then(|it| it.set);
        let parsed = match setting {
            _ if seen.contains(&first_name) => Err("duplicate parameter".into()),
            _ if PROTECTED.contains(known) => Err("can't set protected config".into()),
            Some(setting) => setting.parse(&value).map(|parsed| changes.extend(parsed)),
            None if custom.is_some() => custom.map_or(Ok(()), |prepare| {
                prepare(server, &args[position + 1]).map(|it| commits.push(it))
            }),
            None if *known == "maxmemory" => {
                config::parse_limit(&value, server.budget.reach()).map(|parsed| limit = parsed)
            }
            None if *known == "maxmemory-policy" => {
                MaxmemoryPolicy::parse(&value).map(|parsed| policy = parsed)
            }
            None if is_same(known, &value, now) => Ok(()),
            None => Err("can't set immutable config".into()),
        };
        parsed.map_err(failed)?;
        seen.push(first_name);
    }
    if (limit, policy) != (server.budget.limit(), server.policy.get()) {
        // Until the loading ends, the stores are stand-ins.
        if server.is_loading() {
            return Err(super::LOADING);
        }
        db.set_memory(limit, policy);
    }
    server.tunables.apply(&changes);
    commits.into_iter().for_each(|commit| commit(server));
    reply.ok();
    Ok(())
}

/// Whether a value for a setting that is fixed asks for what holds already.
fn is_same(name: &str, value: &str, now: &str) -> bool {
    if name.ends_with("file") || name == "unixsocket" {
        return value == now;
    }
    let holds = |it: Foreign| [value, now].map(|text| matches!(it.judge(text), Ok(Verdict::Holds)));
    value.eq_ignore_ascii_case(now) || Foreign::find(name).map(holds) == Some([true; 2])
}

fn rewrite(server: &Server, _: ShardId, _: Args<'_>, _: &mut Reply) -> Result {
    Err(Error::Fixed(match server.config.file {
        None => "ERR The server is running without a config file",
        Some(_) => "ERR Rewriting config file: Shale never writes it; make the change there too",
    }))
}

fn resetstat(db: &mut Keyspace<'_>, _: Args<'_>, reply: &mut Reply) -> Result {
    db.reset_stats();
    db.server().reset_stats();
    reply.ok();
    Ok(())
}
