//! Makes a `Config` of the files and the command line.
//!
//! ```text
//! file, standard input, flags ─▶ directives ─┬─ one of our flags ─▶ clap
//!                                            └─ Redis's alone ────▶ `foreign`: warn or refuse
//! ```

use std::any::TypeId;
use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches};

use super::arguments::Arguments;
use super::directive::Directive;
use super::file::Reader;
use super::foreign::{Foreign, Verdict};
use super::knobs::warning_about;
use super::{Changes, Config, Origins, SETTINGS, Tunable};
use crate::commands::table::names::Names;

/// What a file that leaves them out would have meant to Redis, and means here.
const OTHER_DEFAULTS: &[(&str, &str)] = &[
    ("bind", "only 127.0.0.1 is listened on, where Redis would listen on every address"),
    (
        "maxmemory-policy",
        "any key may be evicted when memory is full, where Redis would evict none",
    ),
    ("save", "no snapshot is saved unasked, where Redis would save one at least hourly"),
];

pub fn assemble(args: impl IntoIterator<Item = OsString>) -> Result<Config, String> {
    let (arguments, mut command) = (Arguments::split(args)?, flags());
    if let Some(question) = arguments.question {
        // This prints the answer and exits.
        flags().get_matches_from(["shale", question]);
    }
    let mut reader = Reader::default();
    if let Some(file) = &arguments.file {
        reader.read_file(file)?;
    }
    if arguments.reads_stdin {
        reader.read_stdin()?;
    }
    arguments.flags.into_iter().try_for_each(|flag| reader.add(flag))?;

    let (mut ours, mut others) = (Vec::new(), Vec::new());
    for directive in reader.directives {
        match command.get_arguments().find(|flag| is_named(flag, &directive.name)) {
            Some(flag) if takes(flag, &directive) => ours.push(directive),
            Some(_) => return Err(directive.wrong_count()),
            None => note_foreign(directive, &mut others)?,
        }
    }
    let mut config = parse(&mut command, &ours).map_err(|it| blame(&mut command, &ours, &it))?;
    check_renames(&config, &ours)?;
    judge_foreign(&mut config, &others)?;
    // Left out, it reads as the limit in force.
    let is_zero = config.maxmemory == 0 && ours.iter().any(|it| it.name == "maxmemory");
    config.tunables.push((Tunable::MaxmemoryIsZero, is_zero.into()));
    if arguments.file.is_some() || arguments.reads_stdin {
        let unset =
            OTHER_DEFAULTS.iter().filter(|(name, _)| ours.iter().all(|it| it.name != *name));
        config.warnings.extend(unset.map(|(name, effect)| format!("{name} is not set: {effect}")));
    }
    config.origins = Origins::of(&ours);
    config.file = arguments.file.map(|file| std::path::absolute(&file).unwrap_or(file));
    Ok(config)
}

pub fn flags() -> Command {
    Config::command().next_help_heading("Settings that CONFIG SET can change").args(
        SETTINGS.iter().map(|setting| {
            Arg::new(setting.names[0])
                .long(setting.names[0])
                .aliases(&setting.names[1..])
                .value_name("VALUE")
                .help(setting.help)
                .default_value(setting.default)
                .action(ArgAction::Append)
                .value_parser(|text: &str| setting.parse(text))
        }),
    )
}

fn is_named(flag: &Arg, name: &str) -> bool {
    flag.get_long() == Some(name) || flag.get_all_aliases().is_some_and(|it| it.contains(&name))
}

/// Several words are joined for the flag's parser to judge, unless it would take any text.
fn takes(flag: &Arg, directive: &Directive) -> bool {
    match directive.words.len() {
        0 => {
            directive.place.is_none() && flag.get_num_args().is_some_and(|it| it.min_values() == 0)
        }
        1 => true,
        _ if directive.has_comment() => false,
        _ if matches!(flag.get_action(), ArgAction::Append) => true,
        _ => !directive.is_secret() && !is_free_text(flag),
    }
}

fn is_free_text(flag: &Arg) -> bool {
    let texts = [TypeId::of::<String>(), TypeId::of::<OsString>(), TypeId::of::<PathBuf>()];
    flag.get_value_delimiter().is_none()
        && texts.iter().any(|text| flag.get_value_parser().type_id() == *text)
}

fn parse(command: &mut Command, directives: &[Directive]) -> Result<Config, clap::Error> {
    let args = ["shale".into()].into_iter().chain(directives.iter().map(Directive::flag));
    let matches = command.try_get_matches_from_mut(args)?;
    let mut config = Config::from_arg_matches(&matches)?;
    for setting in SETTINGS {
        // A value may change only a part of its setting.
        config.tunables.extend(setting.parse(setting.default).into_iter().flatten());
        let given = matches.get_many::<Changes>(setting.names[0]);
        config.tunables.extend(given.into_iter().flatten().flatten());
    }
    Ok(config)
}

/// Finds the directive that clap objects to, since clap knows no lines and would print a password.
fn blame(command: &mut Command, directives: &[Directive], error: &clap::Error) -> String {
    let good = (1..=directives.len()).collect::<Vec<_>>().partition_point(|&count| {
        parse(command, &directives[..count]).err().is_none_or(|it| it.kind() != error.kind())
    });
    let cause = match (error.source(), error.get(ContextKind::ValidValue)) {
        (Some(cause), _) => cause.to_string(),
        (_, Some(choices)) if !choices.to_string().is_empty() => {
            format!("expected one of {choices}")
        }
        _ if error.kind() == ErrorKind::InvalidValue => "it may not be empty".into(),
        _ if error.kind() == ErrorKind::InvalidUtf8 => "it is not in UTF-8".into(),
        _ => error.kind().to_string(),
    };
    directives.get(good).map_or(cause.clone(), |directive| directive.bad_value(&cause))
}

/// Redis's errors name the line.
fn check_renames(config: &Config, directives: &[Directive]) -> Result<(), String> {
    let Err((position, cause)) = Names::after(&config.rename_command) else { return Ok(()) };
    let line = directives.iter().filter(|it| it.name == "rename-command").nth(position);
    Err(line.map_or(cause.into(), |line| line.fault(cause)))
}

/// Keeps the last use of each, so that a flag can take back what the file asks for.
fn note_foreign(
    directive: Directive,
    last: &mut Vec<(Foreign, Directive, String)>,
) -> Result<(), String> {
    let foreign = Foreign::find(&directive.name).ok_or_else(|| directive.unknown())?;
    if !foreign.takes(directive.words.len()) || directive.has_comment() {
        return Err(directive.wrong_count());
    }
    let value = foreign.parse(&String::from_utf8_lossy(&directive.value()));
    let value = value.map_err(|cause| directive.bad_value(&cause))?;
    last.retain(|(earlier, ..)| earlier.names != foreign.names);
    last.push((foreign, directive, value));
    Ok(())
}

/// Keeps their values, and warns of those that are ignored.
fn judge_foreign(
    config: &mut Config,
    directives: &[(Foreign, Directive, String)],
) -> Result<(), String> {
    let mut ignored = Vec::new();
    for (foreign, directive, value) in directives {
        let verdict = foreign.judge(value, config.cluster.cluster_enabled);
        if let Verdict::Refused(reason) = verdict {
            return Err(directive.fault(reason));
        }
        if config.knobs.set(*foreign, value.clone(), matches!(verdict, Verdict::Ignored)) {
            ignored.push(directive.name.as_str());
        }
    }
    config.warnings.extend((!ignored.is_empty()).then(|| warning_about(&ignored)));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flag_is_also_listed_as_ignored_or_refused() {
        for flag in flags().get_arguments() {
            let aliases = flag.get_all_aliases().unwrap_or_default();
            for name in flag.get_long().into_iter().chain(aliases) {
                assert!(Foreign::find(name).is_none(), "{name}");
            }
        }
    }
}
