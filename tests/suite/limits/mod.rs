//! Each limit in docs/limits.md, just below and just above, under caps on memory and time.

mod clients;
mod commands;
mod floods;
mod ports;
mod scripts;
mod setup;
mod subject;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use subject::Subject;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

const TABLES: [&[Limit]; 5] =
    [clients::LIMITS, commands::LIMITS, ports::LIMITS, scripts::LIMITS, setup::LIMITS];

/// The rows that have no trial here, and why.
const OTHER_ROWS: [(&str, &str); 9] = [
    ("A key, a string", "commands.rs and differential/ try it"),
    ("Words of a request before", "acl/passwords.rs tries it"),
    ("A word before", "acl/passwords.rs tries it"),
    ("Clients", "protocol.rs tries it"),
    ("Unsent replies before", "the kernel's buffers blur it; connections/ tries what lies beyond"),
    ("The memory of all clients", "connections/eviction.rs tries it"),
    ("`DEBUG SLEEP`", "it takes an hour"),
    ("The most `ssd-size`", "it takes 256 GiB of disk"),
    ("Segments and indexes", "it takes 256 GiB of RAM"),
];

/// Tries something of a size, and tells what came of it.
type Trial = fn(&Subject, usize) -> String;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Side {
    Within,
    Beyond,
}

struct Limit {
    /// How its row in the manual starts.
    row: &'static str,
    value: usize,
    trial: Trial,
    /// Parts of the outcomes.
    within: &'static str,
    beyond: &'static str,
    /// How far from the value the trials stay, where overheads blur it.
    margin: usize,
    is_least: bool,
    is_costly: bool,
    flags: &'static str,
}

impl Limit {
    const fn new(row: &'static str, value: usize, trial: Trial) -> Self {
        let (within, beyond, flags) = ("", "", "");
        Self {
            row,
            value,
            trial,
            within,
            beyond,
            margin: 0,
            is_least: false,
            is_costly: false,
            flags,
        }
    }

    const fn gives(self, within: &'static str, beyond: &'static str) -> Self {
        Self { within, beyond, ..self }
    }

    const fn margin(self, margin: usize) -> Self {
        Self { margin, ..self }
    }

    const fn least(self) -> Self {
        Self { is_least: true, ..self }
    }

    const fn costly(self) -> Self {
        Self { is_costly: true, ..self }
    }

    const fn flags(self, flags: &'static str) -> Self {
        Self { flags, ..self }
    }

    fn check(&self, subject: &Subject, side: Side) {
        let distance = if side == Side::Within { self.margin } else { self.margin.max(1) };
        let is_above = (side == Side::Beyond) != self.is_least;
        let size = if is_above { self.value + distance } else { self.value - distance };
        let outcome = (self.trial)(subject, size);
        let holds = match side {
            Side::Within => outcome.contains(self.within) && !outcome.contains(self.beyond),
            Side::Beyond => outcome.contains(self.beyond),
        };
        assert!(holds, "{}, at {size}: {outcome:?}", self.row);
        subject.assert_serves();
    }

    /// The ways in which the manual may write its value. Times are in milliseconds.
    fn spellings(&self) -> impl Iterator<Item = String> {
        [
            ("", 1),
            (" bytes", 1),
            (" KiB", KIB),
            (" MiB", MIB),
            (" GiB", GIB),
            (" ms", 1),
            (" s", 1000),
        ]
        .into_iter()
        .filter(|&(_, size)| self.value.is_multiple_of(size))
        .map(|(unit, size)| format!("{}{unit}", self.value / size))
    }
}

fn limits() -> impl Iterator<Item = &'static Limit> {
    TABLES.into_iter().flatten()
}

/// Goes on after a failure, so that one run shows them all.
fn check_all(is_costly: bool, check: impl Fn(&Limit, Side)) {
    let word = std::env::var("LIMIT").unwrap_or_default();
    let chosen = limits().filter(|it| it.is_costly == is_costly && it.row.contains(&word));
    let check = |limit| [Side::Within, Side::Beyond].map(|side| check(limit, side));
    let failed = chosen.filter(|&limit| catch_unwind(AssertUnwindSafe(|| check(limit))).is_err());
    assert_eq!(failed.map(|limit| limit.row).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn each_cheap_limit_lies_where_the_manual_says() {
    let shared = Subject::small("");
    check_all(false, |limit, side| match limit.flags {
        "" => limit.check(&shared, side),
        flags => limit.check(&Subject::small(flags), side),
    });
}

#[test]
#[ignore = "it takes gigabytes and minutes: see docs/limits.md"]
fn each_costly_limit_lies_where_the_manual_says() {
    check_all(true, |limit, side| {
        let (subject, started) = (Subject::large(limit.flags), Instant::now());
        limit.check(&subject, side);
        let peak = subject.memory("VmHWM") / MIB;
        println!("{}, {side:?}: {:.1?}, {peak} MiB at the peak", limit.row, started.elapsed());
    });
}

#[test]
fn the_manual_has_the_limits_that_are_tried_and_no_others() {
    let manual = include_str!("../../../docs/limits.md");
    let cells = manual.lines().map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
    let rows = cells.filter(|cells| cells.len() == 5 && !["What", "---"].contains(&cells[1]));
    let mut rows: Vec<_> = rows.map(|cells| (cells[1], cells[2].replace(',', ""))).collect();
    let mut take = |start: &str| {
        let found = rows.iter().position(|(what, _)| what.starts_with(start));
        rows.remove(found.unwrap_or_else(|| panic!("no row starts with {start:?}"))).1
    };
    for (row, _) in OTHER_ROWS {
        take(row);
    }
    for limit in limits() {
        let figure = take(limit.row);
        assert!(limit.spellings().any(|it| it == figure), "{}: {figure}", limit.row);
    }
    assert!(rows.is_empty(), "nothing tries {rows:?}");
}
