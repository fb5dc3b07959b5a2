//! COMMAND and HELP: the table, as clients read it.

mod docs;
pub mod modules;
pub mod usage;

use super::glob;
use super::key_spec::{Extent, KeySpec};
use super::prelude::*;
use super::spec::{Flag, SessionFn};
use super::table::{self, names};

const fn command(name: &'static str, arity: i32, run: SessionFn) -> Command {
    Command::new(name, arity, Run::Session(run)).is(&[Loading, Stale], &[Category::Connection])
}

/// The HELP subcommand of any container.
pub const fn help(name: &'static str) -> Command {
    Command::new(name, 2, Run::Session(list_subcommands))
        .is(&[Loading, Stale], &[])
        .doc("", "Lists the subcommands.")
}

pub const COMMANDS: &[Command] = &[command("command", -1, info)
    .tips(UNORDERED)
    .subcommands(&[
        command("command|count", 2, count).doc("", "Counts the commands."),
        command("command|list", -2, list)
            .tips(UNORDERED)
            .doc("[FILTERBY MODULE name|ACLCAT category|PATTERN pattern]", "Names the commands."),
        command("command|info", -2, info)
            .tips(UNORDERED)
            .doc("[name [name ...]]", "Gives the arity, flags and key positions of commands."),
        command("command|docs", -2, docs)
            .tips(UNORDERED)
            .doc("[name [name ...]]", "Gives the summaries, groups and arguments of commands."),
        command("command|getkeys", -3, |_, args, reply| getkeys(args, reply, false))
            .doc("command [arg [arg ...]]", "Picks the keys out of a request."),
        command("command|getkeysandflags", -3, |_, args, reply| getkeys(args, reply, true)).doc(
            "command [arg [arg ...]]",
            "Picks the keys out of a request, with how each is used.",
        ),
        help("command|help").is(&[], &[Category::Connection]),
    ])
    .doc("", "Describes every command.")];

fn list_subcommands(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let parent = names::find(&args[0]).ok_or(SYNTAX)?;
    reply.array(1 + 2 * parent.subcommands.len());
    reply.status(&format!(
        "{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
        args[0].to_ascii_uppercase().escape_ascii()
    ));
    for child in parent.subcommands {
        reply.status(
            format!("{} {}", &child.title()[parent.name.len() + 1..], child.syntax).trim_end(),
        );
        reply.status(&format!("    {}", child.summary));
    }
    Ok(())
}

fn count(_: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(names::callable().len());
    Ok(())
}

fn list(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut commands: Vec<_> = names::callable()
        .into_iter()
        .flat_map(|it| [it].into_iter().chain(it.subcommands))
        .collect();
    if args.len() > 2 {
        if args.len() != 5 || !args[2].eq_ignore_ascii_case(b"filterby") {
            return Err(SYNTAX);
        }
        let wanted = args[4].to_ascii_lowercase();
        match &*Keyword::new(&args[3]) {
            b"module" => commands.clear(),
            b"aclcat" => {
                commands.retain(|it| it.categories().any(|it| it.name().as_bytes() == wanted))
            }
            b"pattern" => commands.retain(|it| glob::matches(&wanted, it.name.as_bytes())),
            _ => return Err(SYNTAX),
        }
    }
    reply.array(commands.len());
    commands.iter().for_each(|command| reply.bulk(command.name));
    Ok(())
}

/// Finds `get` or `client|id`.
pub fn find_by_full_name(name: &[u8]) -> Option<&'static Command> {
    match memchr::memchr(b'|', name) {
        None => names::find(name),
        Some(bar) => table::find_subcommand(names::find(&name[..bar])?, &name[bar + 1..]),
    }
}

/// The commands that the arguments name, or all if there are none.
fn named(args: Args<'_>) -> Vec<Option<&'static Command>> {
    if args.len() > 2 {
        args.skip(2).iter().map(find_by_full_name).collect()
    } else {
        names::callable().into_iter().map(Some).collect()
    }
}

fn info(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let commands = named(args);
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(command, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn write_info(command: &Command, reply: &mut Reply) {
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity.into());
    write_set(Flag::ALL.iter().filter(|&&flag| command.has(flag)).map(|flag| flag.name()), reply);
    let mut ranges = command.keys.iter().filter_map(|spec| Some((spec, spec.last_offset()?)));
    let (first, last) = (ranges.clone().next().map(|(spec, _)| spec), ranges.next_back());
    reply.count(first.map_or(0, |spec| spec.first));
    reply.integer(
        last.map_or(
            0,
            |(spec, offset)| if offset < 0 { offset } else { spec.first as i64 + offset },
        ),
    );
    reply.count(first.map_or(0, |spec| spec.step));
    write_set(command.categories().map(|category| format!("@{}", category.name())), reply);
    reply.set(command.tips.len());
    command.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(command.keys.len());
    command.keys.iter().for_each(|spec| write_key_spec(spec, reply));
    if command.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(command.subcommands.len())
    }
    command.subcommands.iter().for_each(|child| write_info(child, reply));
}

fn write_key_spec(spec: &KeySpec, reply: &mut Reply) {
    reply.map(3);
    reply.bulk("flags");
    write_set(spec.access.split(' '), reply);
    if let Extent::Found(_) = spec.extent {
        write_search("begin_search", "unknown", &[], reply);
        return write_search("find_keys", "unknown", &[], reply);
    }
    let step = ("keystep", spec.step as i64);
    if let Extent::After(keys) = spec.extent {
        reply.bulk("begin_search");
        reply.map(2);
        ["type", "keyword", "spec"].iter().for_each(|word| reply.bulk(word));
        reply.map(2);
        ["keyword", keys.keyword, "startfrom"].iter().for_each(|word| reply.bulk(word));
        reply.count(spec.first);
        let fields = [("lastkey", keys.last), step, ("limit", keys.limit)];
        return write_search("find_keys", "range", &fields, reply);
    }
    write_search("begin_search", "index", &[("index", spec.first as i64)], reply);
    match spec.last_offset() {
        Some(last) => {
            write_search("find_keys", "range", &[("lastkey", last), step, ("limit", 0)], reply)
        }
        None => {
            write_search("find_keys", "keynum", &[("keynumidx", 0), ("firstkey", 1), step], reply)
        }
    }
}

fn write_search(name: &str, kind: &str, fields: &[(&str, i64)], reply: &mut Reply) {
    reply.bulk(name);
    reply.map(2);
    ["type", kind, "spec"].iter().for_each(|word| reply.bulk(word));
    reply.map(fields.len());
    for &(field, value) in fields {
        reply.bulk(field);
        reply.integer(value);
    }
}

fn write_set(words: impl Iterator<Item = impl AsRef<str>> + Clone, reply: &mut Reply) {
    reply.set(words.clone().count());
    words.for_each(|word| reply.status(word.as_ref()));
}

fn docs(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    docs::write(named(args).into_iter().flatten(), reply);
    Ok(())
}

fn getkeys(args: Args<'_>, reply: &mut Reply, with_flags: bool) -> Result {
    let request = args.skip(2);
    let command =
        table::named_by(request).map_err(|_| Error::Fixed("ERR Invalid command specified"))?;
    if command.keys.is_empty() || command.has(PubSub) {
        return Err(Error::Fixed("ERR The command has no key arguments"));
    }
    if !command.accepts(request.len()) {
        return Err(Error::Fixed("ERR Invalid number of arguments specified for command"));
    }
    let lacks_keys = |spec: &KeySpec| {
        matches!(spec.extent, Extent::Stated) && spec.positions(request).count() == 0
    };
    if !command.has(NoMandatoryKeys) && command.keys.iter().any(lacks_keys) {
        return Err(Error::Fixed("ERR Invalid arguments specified for command"));
    }
    reply.array(command.key_positions(request).count());
    for spec in command.keys {
        let access = spec.access_in(command, request);
        for position in spec.positions(request) {
            if with_flags {
                reply.array(2);
            }
            reply.bulk(&request[position]);
            if with_flags {
                write_set(access.split(' '), reply);
            }
        }
    }
    Ok(())
}
