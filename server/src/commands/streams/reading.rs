//! XREAD and XREADGROUP.

use std::ops::Range;

use shale_engine::internal::{Delivery, Group, Kind, Log, Millis, Stream, StreamId};
use smallvec::SmallVec;

use super::super::Block;
use super::super::key_spec::{Extent, KeySpec, KeywordKeys};
use super::super::prelude::*;
use super::{Member, STREAM, all_if_zero, allow_for, ids, no_such_key_or_group};
use super::{peek, read, write_each, write_entry};
use crate::protocol::{self, Resp};

/// What `>` stands for: the entries that the group has not had.
const UNDELIVERED: StreamId = StreamId::MAX;
/// Up to this many deliveries are allowed for without counting whether there will be as many.
const FEW: usize = 128;

const fn after_streams(first: usize) -> KeySpec {
    const KEYS: KeywordKeys =
        KeywordKeys { keyword: "STREAMS", last: -1, limit: 2, find: find_keys };
    KeySpec { extent: Extent::After(&KEYS), ..key(first, "RO access") }
}

pub const COMMANDS: &[Command] = &[
    Command::on(STREAM, "xread", -4, xread, (&[ReadOnly, Blocking], &[after_streams(1)])).doc(
        "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id|$ [id|$ ...]",
        "Reads the entries after an id from each stream, or waits for some.",
    ),
    Command::on(STREAM, "xreadgroup", -7, xreadgroup, (&[Write, Blocking], &[after_streams(4)])).doc(
        "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id|> [id|> ...]",
        "Gives a consumer new entries or its pending ones, or waits for new ones.",
    ),
];

/// A group or a consumer may be called STREAMS too, so this steps over the options.
fn find_keys(args: Args<'_>) -> Range<usize> {
    let mut position = 1;
    while let Some(word) = args.get(position) {
        position += match &*Keyword::new(word) {
            b"noack" => 1,
            b"block" | b"count" => 2,
            b"group" => 3,
            b"streams" => return first_half(position + 1..args.len()).unwrap_or(0..0),
            _ => break,
        };
    }
    0..0
}

fn first_half(words: Range<usize>) -> Option<Range<usize>> {
    words.len().is_multiple_of(2).then(|| words.start..words.start + words.len() / 2)
}

#[derive(Default)]
struct Request<'a> {
    /// The names of the group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    count: usize,
    blocks: bool,
    deadline: Option<Millis>,
    skips_acks: bool,
    /// Each one's id comes as many words later as there are keys.
    keys: Range<usize>,
}

impl<'a> Request<'a> {
    fn parse(db: &Keyspace<'_>, args: Args<'a>, has_group: bool) -> Result<Self> {
        let mut request = Self { count: usize::MAX, ..Self::default() };
        let mut options = Options::new(args, 1);
        loop {
            match (&*options.keyword().ok_or(SYNTAX)?, options.remaining()) {
                (b"block", 1..) if db.is_in_script() => {
                    let ending = " command is not allowed with BLOCK option from scripts";
                    return Err(Error::quoting("ERR ", &args[0], ending));
                }
                (b"block", 1..) => {
                    (request.blocks, request.deadline) =
                        (true, deadline(options.value()?, db.now())?);
                }
                (b"count", 1..) => request.count = all_if_zero(integer(options.value()?)?),
                (b"group", 2..) if !has_group => return Err(only_with_group(b"GROUP")),
                (b"group", 2..) => request.reader = Some((options.value()?, options.value()?)),
                (b"noack", _) if !has_group => return Err(only_with_group(b"NOACK")),
                (b"noack", _) => request.skips_acks = true,
                (b"streams", words @ 1..) => {
                    let keys = first_half(args.len() - words..args.len());
                    return Ok(Self { keys: keys.ok_or(unbalanced(has_group))?, ..request });
                }
                _ => return Err(SYNTAX),
            }
        }
    }

    /// Each key with the word for its id.
    fn sources(&self, args: Args<'a>) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        args.skip(self.keys.start).iter().zip(args.skip(self.keys.end).iter())
    }

    /// Replies with what `serve` writes and counts. If that is nothing, it may block.
    fn answer(
        &self,
        db: &mut Keyspace<'_>,
        reply: &mut Reply,
        replacements: impl Iterator<Item = (usize, Vec<u8>)>,
        serve: impl FnOnce(&mut Keyspace<'_>, &mut Reply) -> Result<usize>,
    ) -> Result {
        let start = reply.mark();
        let served = serve(db, reply)?;
        if served > 0 {
            let head = if reply.resp == Resp::Two { Reply::array } else { Reply::map };
            reply.put_in_front(start, |reply| head(reply, served));
        } else if self.blocks && db.may_block() {
            return Err(Error::Blocked(Box::new(Block {
                keys: self.keys.clone(),
                kind: Kind::Stream,
                wakes_on_loss: self.reader.is_some(),
                deadline: self.deadline,
                replacements: replacements.collect(),
            })));
        } else {
            reply.null_array();
        }
        Ok(())
    }
}

fn deadline(word: &[u8], now: Millis) -> Result<Option<Millis>> {
    match protocol::integer(word) {
        None => Err(Error::Fixed("ERR timeout is not an integer or out of range")),
        Some(..0) => Err(Error::Fixed("ERR timeout is negative")),
        Some(0) => Ok(None),
        Some(timeout) => match timeout.checked_add_unsigned(now) {
            Some(deadline) => Ok(Some(deadline as Millis)),
            None => Err(Error::Fixed("ERR timeout is out of range")),
        },
    }
}

fn only_with_group(option: &[u8]) -> Error {
    let ending = " option is only supported by XREADGROUP. You called XREAD instead.";
    Error::quoting("ERR The ", option, ending)
}

fn unbalanced(has_group: bool) -> Error {
    Error::Fixed(if has_group {
        "ERR Unbalanced 'xreadgroup' list of streams: for each stream key an ID or '>' must be specified."
    } else {
        "ERR Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be specified."
    })
}

/// Starts one stream's part of the reply, which its entries complete.
fn write_key(key: &[u8], reply: &mut Reply) {
    if reply.resp == Resp::Two {
        reply.array(2);
    }
    reply.bulk(key);
}

type Ids = SmallVec<[StreamId; 4]>;

fn xread(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let request = Request::parse(db, args, false)?;
    let resolve = |(key, word): (_, &[u8])| match (read(db, key)?, word) {
        (stream, b"$") => Ok(stream.map_or(StreamId::MIN, |it| it.log().marks().last_id)),
        (_, b">") => Err(Error::Fixed(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
            <consumer> option.",
        )),
        _ => ids::parse(word),
    };
    let last_seen: Ids = request.sources(args).map(resolve).collect::<Result<_>>()?;
    let replacements = (request.keys.end..)
        .zip(&last_seen)
        .filter(|&(position, _)| &args[position] == b"$")
        .map(|(position, &id)| (position, ids::spell(id)));
    request.answer(db, reply, replacements, |db, reply| {
        let mut served = 0;
        for ((key, _), &id) in request.sources(args).zip(&last_seen) {
            let Some(log) = peek(db, key)?.map(Stream::log) else { continue };
            let mut entries = log.after(id).take(request.count).peekable();
            if entries.peek().is_some() {
                write_key(key, reply);
                write_each(entries, reply, write_entry);
                served += 1;
            }
            if reply.has_overflowed() {
                break;
            }
        }
        Ok(served)
    })
}

fn xreadgroup(db: &mut Keyspace<'_>, args: Args<'_>, reply: &mut Reply) -> Result {
    let request = Request::parse(db, args, true)?;
    let (group, name) =
        request.reader.ok_or(Error::Fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let members = || request.sources(args).map(|(key, word)| (Member { key, group, name }, word));
    let growth = |(member, word): (Member<'_>, _)| {
        member.growth(db, |group, log| request.most_new_pending(word, group, log))
    };
    let bytes = members().map(growth).sum();
    allow_for(db, bytes)?;
    let resolve = |(member, word)| group_position(db, member, word);
    let positions: Ids = members().map(resolve).collect::<Result<_>>()?;
    request.answer(db, reply, std::iter::empty(), |db, reply| {
        let (now, mut served) = (db.now(), 0);
        for ((member, _), &id) in members().zip(&positions) {
            let has_answer = member.act(db, |group, log| {
                let mut reading = Reading { request: &request, member, group, log, now };
                if id == UNDELIVERED { reading.deliver(reply) } else { reading.repeat(id, reply) }
            })?;
            served += usize::from(has_answer == Some(true));
        }
        Ok(served)
    })
}

impl Request<'_> {
    fn most_new_pending(&self, id: &[u8], group: &Group, log: &Log) -> usize {
        let is_new = id == b">" || ids::parse(id) == Ok(UNDELIVERED);
        match self.count.min(log.len()) {
            _ if self.skips_acks || !is_new || group.last_id >= log.marks().last_id => 0,
            most @ ..=FEW => most,
            most => log.after(group.last_id).take(most).count(),
        }
    }
}

/// Checks that the group exists, and gives the id that a word stands for.
fn group_position(db: &mut Keyspace<'_>, member: Member<'_>, word: &[u8]) -> Result<StreamId> {
    if read(db, member.key)?.and_then(|stream| stream.group(member.group)).is_none() {
        let ending = "' in XREADGROUP with GROUP option";
        return Err(no_such_key_or_group(member.key, member.group, ending));
    }
    match word {
        b">" => Ok(UNDELIVERED),
        b"$" => Err(Error::Fixed(
            "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history \
            of this consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID \
            would just return an empty result set.",
        )),
        _ => ids::parse(word),
    }
}

/// A consumer at one stream. Each way to read says whether it wrote a part of the reply.
struct Reading<'a> {
    request: &'a Request<'a>,
    member: Member<'a>,
    group: &'a mut Group,
    log: &'a Log,
    now: Millis,
}

impl Reading<'_> {
    /// Hands out entries that the group has not had.
    fn deliver(&mut self, reply: &mut Reply) -> bool {
        let mut entries = self.log.after(self.group.last_id).take(self.request.count).peekable();
        if entries.peek().is_none() {
            return false;
        }
        write_key(self.member.key, reply);
        write_each(entries, reply, |entry, reply| {
            write_entry(entry, reply);
            self.group.advance(entry.id, self.log);
            if !self.request.skips_acks {
                self.group.assign(entry.id, self.member.name, Delivery { at: self.now, count: 1 });
            }
        });
        if !self.request.skips_acks {
            self.group.set_active(self.member.name, self.now);
        }
        true
    }

    /// Delivers the consumer's pending entries after `id` again.
    fn repeat(&mut self, id: StreamId, reply: &mut Reply) -> bool {
        let own = self.group.consumer(self.member.name).zip(id.next());
        let own = own.into_iter().flat_map(|(consumer, first)| consumer.pending_from(first));
        let own: Vec<_> = own.take(self.request.count).collect();
        write_key(self.member.key, reply);
        reply.array(own.len());
        for id in own {
            let Some((entry, pending)) = self.log.get(id).zip(self.group.pending(id)) else {
                reply.array(2);
                ids::write(id, reply);
                reply.null_array();
                continue;
            };
            write_entry(entry, reply);
            let delivery = Delivery { at: self.now, count: pending.delivery.count.wrapping_add(1) };
            self.group.assign(id, self.member.name, delivery);
        }
        true
    }
}
