//! CONFIG.

use std::result::Result as Checked;

use super::glob;
use super::introspection::help;
use super::prelude::*;
use super::spec::Flag;
use crate::admin;
use crate::config::{
    self, Changes, Commit, Foreign, MAX_KNOB_LEN, MaxmemoryPolicy, Prepare, SETTINGS, Setting,
    Tunable, Verdict,
};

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
    let memory = (server.budget.limit(), server.policy.get());
    let mut plan = Plan { memory, tunables: Changes::new(), commits: Vec::new() };
    for Assignment { name, target, value } in assignments(server, args)? {
        plan.add(server, target, value).map_err(|cause| failed(name.as_bytes(), &cause))?;
    }
    if plan.memory != memory {
        // Until the loading ends, the stores are stand-ins.
        if server.is_loading() {
            return Err(super::LOADING);
        }
        db.set_memory(plan.memory.0, plan.memory.1);
    }
    server.tunables.apply(&plan.tunables);
    plan.commits.into_iter().for_each(|commit| commit(server));
    reply.ok();
    Ok(())
}

struct Assignment<'a> {
    /// In lower case.
    name: String,
    target: Target,
    value: &'a [u8],
}

enum Target {
    Limit,
    Policy,
    Tunable(&'static Setting),
    Custom(Prepare),
    Knob(Foreign),
    /// A fixed setting that is given the value which it has.
    Nothing,
}

/// As in Redis, a fault in any name goes before those in the values.
fn assignments<'a>(server: &Server, args: Args<'a>) -> Result<Vec<Assignment<'a>>> {
    let (current, mut found, mut seen) = (admin::settings(server), Vec::new(), Vec::new());
    let mut words = args.skip(2).iter();
    while let (Some(spelled), Some(value)) = (words.next(), words.next()) {
        let name = String::from_utf8_lossy(spelled).to_ascii_lowercase();
        let now = current.iter().find(|(known, _)| *known == name).map(|(_, now)| now.as_str());
        if now.is_none() && Foreign::find(&name).is_none() {
            let unknown = "ERR Unknown option or number of arguments for CONFIG SET - '";
            return Err(Error::quoting(unknown, spelled, "'"));
        }
        let target = Target::find(&name, value, now).map_err(|cause| failed(spelled, &cause))?;
        let first_name = match target {
            Target::Tunable(setting) => setting.names[0].to_owned(),
            Target::Knob(knob) => knob.names.to_owned(),
            _ => name.clone(),
        };
        if seen.contains(&first_name) {
            return Err(failed(spelled, "duplicate parameter"));
        }
        seen.push(first_name);
        found.push(Assignment { name, target, value });
    }
    Ok(found)
}

impl Target {
    fn find(name: &str, value: &[u8], now: Option<&str>) -> Checked<Self, String> {
        if PROTECTED.contains(&name) {
            return Err("can't set protected config".into());
        }
        if let Some(setting) = SETTINGS.iter().find(|it| it.names.contains(&name)) {
            return Ok(Self::Tunable(setting));
        }
        if let Some(prepare) =
            admin::custom_settings().find(|it| it.name == name).and_then(|it| it.set)
        {
            return Ok(Self::Custom(prepare));
        }
        let value = String::from_utf8_lossy(value);
        let is_path = ["file", "filename", "dirname", "socket"].iter().any(|it| name.ends_with(it));
        let is_same = |now: &str| value == now || (!is_path && value.eq_ignore_ascii_case(now));
        let holds = |it: Foreign| {
            it.parse(&value).map(|value| matches!(it.judge(&value, true), Verdict::Holds))
        };
        match (name, Foreign::find(name)) {
            ("maxmemory", _) => Ok(Self::Limit),
            ("maxmemory-policy", _) => Ok(Self::Policy),
            (_, Some(knob)) if knob.is_knob() && !is_path => Ok(Self::Knob(knob)),
            (_, Some(foreign)) if holds(foreign)? => Ok(Self::Nothing),
            _ if now.is_some_and(is_same) => Ok(Self::Nothing),
            _ => Err("can't set immutable config".into()),
        }
    }
}

/// Changes that have been checked, and cannot fail.
struct Plan {
    memory: (usize, MaxmemoryPolicy),
    tunables: Changes,
    commits: Vec<Commit>,
}

impl Plan {
    fn add(&mut self, server: &Server, target: Target, value: &[u8]) -> Checked<(), String> {
        let text = String::from_utf8_lossy(value);
        match target {
            Target::Limit => {
                self.memory.0 = config::parse_limit(&text, server.budget.reach())?;
                self.tunables
                    .push((Tunable::MaxmemoryIsZero, (config::size(&text) == Ok(0)).into()));
            }
            Target::Knob(knob) => self.commits.push(prepare_knob(server, knob, &text)?),
            Target::Policy => self.memory.1 = MaxmemoryPolicy::parse(&text)?,
            Target::Tunable(setting) => self.tunables.extend(setting.parse(&text)?),
            Target::Custom(prepare) => self.commits.push(prepare(server, value)?),
            Target::Nothing => {}
        }
        Ok(())
    }
}

fn prepare_knob(server: &Server, knob: Foreign, text: &str) -> Checked<Commit, String> {
    if text.len() > MAX_KNOB_LEN {
        return Err(format!("argument must have at most {MAX_KNOB_LEN} bytes"));
    }
    let value = knob.parse(text)?;
    let is_ignored = match knob.judge(&value, server.cluster.is_some()) {
        Verdict::Refused(reason) => return Err(reason.into()),
        verdict => matches!(verdict, Verdict::Ignored),
    };
    Ok(Box::new(move |server| {
        if server.config.knobs.set(knob, value, is_ignored) {
            let name = knob.names.split('|').next().unwrap_or_default();
            tracing::warn!("{}", config::warning_about(&[name]));
        }
    }))
}

fn failed(name: &[u8], cause: &str) -> Error {
    let before = "ERR CONFIG SET failed (possibly related to argument '";
    Error::quoting(before, name, &format!("') - {cause}"))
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
