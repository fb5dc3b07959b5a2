//! Hot keys that only count up, read from every core, so that replicas answer.

use std::ops::RangeInclusive;

use crate::fault::{Outcome, ensure, items, number};
use crate::link::{Link, commands};
use crate::round::{Round, Shift};

const READERS: usize = 4;
const READS: usize = 3;
/// The most that follow a write. It takes several for a core to make a copy, and use it.
const BURSTS: usize = 24;
const KEYS: [&str; 2] = ["hot:a", "hot:b"];

pub fn run(round: &Round, shift: &mut Shift) -> Outcome {
    let (mut writer, mut readers) = (round.link()?, round.links(READERS)?);
    let ([a, b], may_evict) = (KEYS, round.room.may_evict(false));
    let reads = commands([format!("GET {a}"), format!("MGET {a} {b}"), format!("GET {b}")]);
    let mut count = 0;
    writer.demand(&format!("MSET {a} 0 {b} 0"), "+OK")?;
    shift.repeat(|rng| {
        // The first burst races with the write, and the others come after its reply.
        let increments = !may_evict && rng.bool();
        count += 1;
        writer.send(&match increments {
            true => commands(["MULTI", &format!("INCR {a}"), &format!("INCR {b}"), "EXEC"]),
            false => commands([format!("MSET {a} {count} {b} {count}")]),
        })?;
        let bursts = rng.usize(2..=BURSTS);
        for burst in 0..bursts {
            let possible = count - i64::from(burst == 0)..=count;
            readers.iter_mut().try_for_each(|reader| reader.send(&reads))?;
            readers.iter_mut().try_for_each(|it| check(it, possible.clone(), may_evict))?;
            match (burst, increments) {
                (0, true) => _ = items(&writer.transaction_reply(2)?)?,
                (0, false) => writer.expect("+OK")?,
                _ => {}
            }
        }
        Ok(4 + bursts * READERS * READS)
    })
}

fn check(reader: &mut Link, possible: RangeInclusive<i64>, may_evict: bool) -> Outcome {
    let (first, both, last) = (reader.reply()?, reader.reply()?, reader.reply()?);
    let replies = [&first].into_iter().chain(items(&both)?).chain([&last]);
    let counts: Vec<_> = replies.map(number).collect::<Outcome<_>>()?;
    let is_torn = matches!(counts[..], [_, Some(a), Some(b), _] if a != b);
    let are_possible = counts.iter().all(|it| it.map_or(may_evict, |it| possible.contains(&it)));
    let only_rise = counts.iter().flatten().is_sorted();
    ensure!(are_possible && only_rise && !is_torn, "hot keys gave {counts:?} for {possible:?}");
    Ok(())
}
