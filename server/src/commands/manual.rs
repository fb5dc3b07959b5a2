//! Keeps docs/commands.md in step with the table.

use std::fmt::Write;

use super::table::FAMILIES;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md");
const INTRODUCTION: &str = "\
# Commands

These commands behave as in Redis 7.2, in RESP2 and RESP3, error texts included. Any other command
or subcommand gets Redis's `unknown command` or `unknown subcommand` error.
[Compatibility](compatibility.md) lists the exceptions.

This page is generated from the command table: `UPDATE_DOCS=1 cargo test -p shale-server manual`.
";

fn render() -> String {
    let mut page = INTRODUCTION.to_owned();
    for family in FAMILIES {
        let (initial, rest) = family.group.split_at(1);
        let heading = initial.to_uppercase() + &rest.replace('-', " ");
        writeln!(
            page,
            "\n## {heading}\n\n| Command | What it does | ACL categories |\n| --- | --- | --- |"
        )
        .unwrap();
        let commands = family.commands().flat_map(|it| [it].into_iter().chain(it.subcommands));
        for command in commands.filter(|it| it.subcommands.is_empty() || it.accepts(1)) {
            let usage =
                format!("{} {}", command.title(), command.syntax).trim_end().replace('|', "\\|");
            let categories: Vec<_> = command.categories().map(|it| it.name()).collect();
            writeln!(page, "| `{usage}` | {} | {} |", command.summary, categories.join(", "))
                .unwrap();
        }
    }
    page
}

#[test]
fn the_manual_lists_the_table() {
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PATH, render()).unwrap();
    }
    assert!(std::fs::read_to_string(PATH).unwrap() == render(), "run this test with UPDATE_DOCS=1");
}
