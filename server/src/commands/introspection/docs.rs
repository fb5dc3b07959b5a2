//! The reply to COMMAND DOCS, from which redis-cli takes its hints and its help.

use std::sync::LazyLock;

use super::usage::{self, Argument, Repeats, Shape};
use super::write_set;
use crate::commands::key_spec::{Extent, KeySpec};
use crate::commands::{Command, Flag, table};
use crate::protocol::Reply;

/// The names of values that have a type, other than keys. All the rest are strings.
const TYPES: [(&str, &str); 4] = [
    (
        "integer",
        "bits count cursor database decrement entries-added entries-read frequency increment index \
        index1 index2 length limit milliseconds min-idle-time ms numkeys numreplicas offset protover \
        rank seconds slot start stop end timeout",
    ),
    ("double", "height latitude longitude radius score weight width"),
    ("unix-time", "unix-milliseconds unix-ms unix-seconds"),
    ("pattern", "pattern"),
];
const KEYS: [&str; 6] = ["key", "key1", "key2", "newkey", "source", "destination"];

struct Page {
    group: &'static str,
    arguments: Vec<Argument>,
}

/// By [`Command::id`], which follows the order of the families.
static PAGES: LazyLock<Vec<Page>> = LazyLock::new(|| {
    let mut pages = Vec::new();
    for family in table::FAMILIES {
        for command in family.commands().flat_map(|it| [it].into_iter().chain(it.subcommands)) {
            let arguments = usage::parse(command.syntax).unwrap_or_default();
            pages.push(Page { group: family.group, arguments });
        }
    }
    pages
});

pub fn write(commands: impl Iterator<Item = &'static Command> + Clone, reply: &mut Reply) {
    reply.map(commands.clone().count());
    for command in commands {
        let Page { group, arguments } = &PAGES[usize::from(command.id)];
        let (has_arguments, is_parent) = (!arguments.is_empty(), !command.subcommands.is_empty());
        reply.bulk(command.name);
        reply.map(2 + usize::from(has_arguments) + usize::from(is_parent));
        ["summary", command.summary, "group", group].iter().for_each(|word| reply.bulk(word));
        if has_arguments {
            Writer { command, group, keys: 0, reply }.arguments(arguments);
        }
        if is_parent {
            reply.bulk("subcommands");
            write(command.subcommands.iter(), reply);
        }
    }
}

/// Writes the arguments of one command.
struct Writer<'a> {
    command: &'a Command,
    group: &'a str,
    /// How many of them have been keys.
    keys: usize,
    reply: &'a mut Reply,
}

impl Writer<'_> {
    fn arguments(&mut self, arguments: &[Argument]) {
        self.reply.bulk("arguments");
        self.reply.array(arguments.len());
        arguments.iter().for_each(|argument| self.argument(argument));
    }

    fn argument(&mut self, argument: &Argument) {
        let (kind, parts) = match &argument.shape {
            Shape::Bare => ("pure-token", None),
            Shape::Value(name) => (self.type_of(name), None),
            Shape::OneOf(choices) => ("oneof", Some(choices)),
            Shape::Block(parts) => ("block", Some(parts)),
        };
        let flags = [
            ("optional", argument.is_optional),
            ("multiple", argument.repeats != Repeats::Never),
            ("multiple_token", argument.repeats == Repeats::WithToken),
        ];
        let flags = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag));
        let (name, has_flags) = (name_of(argument), flags.clone().next().is_some());
        let extras = [kind == "key", argument.token.is_some(), has_flags];
        self.reply.map(3 + extras.into_iter().filter(|&it| it).count());
        ["name", &name, "type", kind].iter().for_each(|word| self.reply.bulk(word));
        if parts.is_none() {
            ["display_text", &name].iter().for_each(|word| self.reply.bulk(word));
        }
        if kind == "key" {
            self.key_spec_index(argument);
        }
        if let Some(token) = argument.token {
            ["token", token].iter().for_each(|word| self.reply.bulk(word));
        }
        if has_flags {
            self.reply.bulk("flags");
            write_set(flags, self.reply);
        }
        parts.inspect(|parts| self.arguments(parts));
    }

    /// The specs are in the order of the keys, and the last one covers all that remain.
    fn key_spec_index(&mut self, key: &Argument) {
        let (specs, last) = (self.command.keys, self.command.keys.len() - 1);
        let follows =
            |token, spec: &KeySpec| matches!(spec.extent, Extent::After(it) if it.keyword == token);
        let index = match key.token {
            Some(token) => specs.iter().position(|spec| follows(token, spec)).unwrap_or(last),
            None => self.keys.min(last),
        };
        self.reply.bulk("key_spec_index");
        self.reply.count(index);
        self.keys += 1;
    }

    fn type_of(&self, name: &str) -> &'static str {
        let command = self.command;
        let takes_bounds =
            self.group == "stream" || ["zrange", "zrangestore"].contains(&command.name);
        match name {
            _ if KEYS.contains(&name) && !command.keys.is_empty() => "key",
            "start" | "stop" | "end" if takes_bounds => "string",
            "increment" if command.name.ends_with("float") || command.name == "zincrby" => "double",
            "timeout" if command.has(Flag::Blocking) => "double",
            "id" if self.group == "connection" => "integer",
            _ => (TYPES.iter())
                .find(|(_, names)| names.split(' ').any(|it| it == name))
                .map_or("string", |(kind, _)| kind),
        }
    }
}

fn name_of(argument: &Argument) -> String {
    let joined = |parts: &[Argument], by| parts.iter().map(name_of).collect::<Vec<_>>().join(by);
    match (&argument.shape, argument.token) {
        (Shape::Value(name), _) => name.to_string(),
        (Shape::OneOf(choices), None) => joined(choices, "-or-"),
        (Shape::Block(parts), None) => joined(parts, "-"),
        (_, token) => token.unwrap_or_default().to_ascii_lowercase(),
    }
}
