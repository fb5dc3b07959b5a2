//! Subscribers get every message once, in the order of publishing, whatever its channel.

use super::text;
use crate::fault::{Outcome, ensure};
use crate::link::commands;
use crate::round::{Round, Shift};

const CHANNELS: usize = 4;

pub fn run(round: &Round, shift: &mut Shift) -> Outcome {
    let [mut publisher, mut by_name, mut by_pattern] =
        [round.link()?, round.link()?, round.link()?];
    // The server may not have noticed yet that the last round's subscribers are gone.
    let topic = format!("news{:x}", shift.rng.u64(..));
    for channel in 0..CHANNELS {
        let reply = format!("*[subscribe, {topic}:{channel}, :{}]", channel + 1);
        by_name.demand(&format!("SUBSCRIBE {topic}:{channel}"), &reply)?;
    }
    by_pattern
        .demand(&format!("PSUBSCRIBE {topic}:*"), &format!("*[psubscribe, {topic}:*, :1]"))?;
    shift.repeat(|rng| {
        let messages: Vec<_> = (0..rng.usize(1..20))
            .map(|_| {
                let len = if rng.usize(..100) == 0 { 40_000 } else { 40 };
                let body = String::from_utf8(text(len, rng)).expect("it is ASCII");
                (format!("{topic}:{}", rng.usize(..CHANNELS)), body)
            })
            .collect();
        by_name.send(&[])?;
        by_pattern.send(&[])?;
        publisher.send(&commands(messages.iter().map(|(to, it)| format!("PUBLISH {to} {it}"))))?;
        for (channel, body) in &messages {
            let count = publisher.reply()?;
            // A server that is stopping may have closed the subscribers first.
            ensure!(count == ":2" || round.may_break.is_raised(), "PUBLISH gave {count:?}");
            by_name.expect(&format!("*[message, {channel}, {body}]"))?;
            by_pattern.expect(&format!("*[pmessage, {topic}:*, {channel}, {body}]"))?;
        }
        Ok(3 * messages.len())
    })
}
