//! Searches for an order of all requests that keeps each client's own order, puts a request after
//! all that were answered before it was sent, and makes the model give the same replies.

use std::collections::HashSet;
use std::fmt::Write;

use super::model::Model;

/// A step of the scheduler, and the time then.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moment {
    pub step: usize,
    pub now: u64,
}

#[derive(Debug, PartialEq)]
pub struct Event {
    pub request: String,
    pub reply: String,
    pub sent: Moment,
    pub answered: Moment,
}

/// By client.
pub type History = Vec<Vec<Event>>;

/// The model, and how many requests of each client it has taken.
type State<'a> = (Model<'a>, Vec<usize>);

/// With `evicts`, any key may vanish at any time. The error shows where the search got stuck.
pub fn check(history: &History, evicts: bool) -> Result<(), String> {
    let start = (Model::new(history.len()), vec![0; history.len()]);
    let (mut open, mut seen, mut furthest) = (vec![start], HashSet::new(), Vec::new());
    while let Some(mut state) = open.pop() {
        while take_passive(history, &mut state) {}
        if candidates(history, &state.1).next().is_none() {
            return Ok(());
        }
        if state.1.iter().sum::<usize>() >= furthest.iter().sum::<usize>() {
            furthest.clone_from(&state.1);
        }
        if seen.insert(state.clone()) {
            let mut next: Vec<_> = candidates(history, &state.1).collect();
            // The likeliest is tried first, so it goes on top.
            next.sort_by_key(|(_, event)| std::cmp::Reverse(event.sent.step));
            for (client, event) in next {
                open.extend(successors(&state, client, event, evicts).into_iter().rev());
            }
        }
    }
    Err(report(history, &furthest))
}

/// The requests that may come next.
fn candidates<'a>(
    history: &'a History,
    taken: &[usize],
) -> impl Iterator<Item = (usize, &'a Event)> + use<'a> {
    let fronts = history.iter().zip(taken).map(|(events, &taken)| events.get(taken));
    let fronts: Vec<_> =
        fronts.enumerate().filter_map(|(client, it)| Some((client, it?))).collect();
    let first_answer = fronts.iter().map(|(_, event)| event.answered.step).min().unwrap_or(0);
    fronts.into_iter().filter(move |(_, event)| event.sent.step <= first_answer)
}

/// Takes a request that fits now and affects no other. Putting it off could gain nothing.
fn take_passive<'a>(history: &'a History, (model, taken): &mut State<'a>) -> bool {
    for (client, event) in candidates(history, taken) {
        let is_on_time = (event.sent.now..=event.answered.now).contains(&model.now);
        if is_on_time
            && model.is_passive(client, &event.request)
            && model.at(model.now, client, 0).reply(&event.request) == event.reply
        {
            taken[client] += 1;
            return true;
        }
    }
    false
}

fn successors<'a>(
    state: &State<'a>,
    client: usize,
    event: &'a Event,
    evicts: bool,
) -> Vec<State<'a>> {
    let mut found = Vec::new();
    for now in state.0.now.max(event.sent.now)..=event.answered.now {
        let (mut evictions, mut looks) = (0, 0);
        while evictions < 1 << looks {
            let (mut model, mut taken) = state.clone();
            let mut run = model.at(now, client, evictions);
            let is_match = run.reply(&event.request) == event.reply;
            looks = if evicts { looks.max(run.looks) } else { 0 };
            evictions += 1;
            taken[client] += 1;
            found.extend(is_match.then_some((model, taken)));
        }
    }
    found
}

fn report(history: &History, taken: &[usize]) -> String {
    let mut lines = Vec::new();
    for (client, events) in history.iter().enumerate() {
        let events = events.iter().enumerate().take(taken[client] + 1);
        lines.extend(events.map(|(nth, event)| (event, client, nth == taken[client])));
    }
    lines.sort_by_key(|(event, ..)| event.sent.step);
    lines.into_iter().fold(String::new(), |mut text, (event, client, is_left)| {
        let Event { request, reply, sent, answered } = event;
        let request =
            request.split(' ').filter(|word| !word.contains('\t')).collect::<Vec<_>>().join(" ");
        let [request, reply] =
            [&request, reply].map(|it| it.replace("..", "").replace("\r\n", " "));
        let (mark, from, to) = (if is_left { "left over" } else { "" }, sent.step, answered.step);
        let millis = (sent.now..=answered.now).map(|now| now % 1000).collect::<Vec<_>>();
        writeln!(
            text,
            "{mark:9} {from}-{to} {millis:?} client {client}: {request:.70} => {reply:.90}"
        )
        .unwrap();
        text
    })
}

#[test]
fn a_stale_read_a_torn_write_and_writes_out_of_order_are_refused() {
    let passes = |writes: &[&str], write_steps: [usize; 2], reply: &str| {
        let event = |request: &str, reply: &str, steps: [usize; 2]| {
            let [sent, answered] = steps.map(|step| Moment { step, now: 0 });
            Event { request: request.into(), reply: reply.into(), sent, answered }
        };
        let writer = writes.iter().map(|write| event(write, "+OK\r\n", write_steps)).collect();
        check(&vec![writer, vec![event("MGET a b", reply, [2, 3])]], false).is_ok()
    };
    let (only_a, only_b) = ("*2\r\n$1\r\n1\r\n$-1\r\n", "*2\r\n$-1\r\n$1\r\n1\r\n");
    assert!(passes(&["SET a 1", "SET b 1"], [0, 4], only_a));
    assert!(!passes(&["SET a 1", "SET b 1"], [0, 1], only_a));
    assert!(!passes(&["MSET a 1 b 1"], [0, 4], only_a));
    assert!(!passes(&["SET a 1", "SET b 1"], [0, 4], only_b));
}
