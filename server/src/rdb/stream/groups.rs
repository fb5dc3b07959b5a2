//! A consumer group: its pending entries, and then its consumers with the ids of theirs.

use shale_engine::internal::{Consumer, Delivery, Group, Log, Millis, Pending, Stream, StreamId};

use crate::rdb::{Error, Reader, Result, Writer, ensure, tag};

/// In place of a count or a time that is not known.
const NONE: u64 = u64::MAX;

/// How many entries a group has read, as far as the id of the last one tells.
pub fn estimate(last_id: StreamId, log: &Log) -> Option<u64> {
    let lag = Group::new(last_id, None).lag(log)?;
    Some(log.marks().entries_added.wrapping_sub(lag as u64))
}

pub fn save(tag: u8, stream: &Stream, output: &mut Writer) -> Result {
    output.length(stream.group_count() as u64);
    for (name, group) in stream.groups() {
        output.string(name);
        output.id(group.last_id);
        if tag >= tag::STREAM_2 {
            output.length(group.entries_read.unwrap_or(NONE));
        }
        output.length(group.pending_count() as u64);
        for (id, pending) in group.pending_from(StreamId::MIN) {
            output.raw_id(id);
            output.raw(&pending.delivery.at.to_le_bytes());
            output.length(pending.delivery.count);
        }
        output.length(group.consumer_count() as u64);
        for (name, consumer) in group.consumers() {
            output.string(name);
            output.raw(&consumer.seen_at.to_le_bytes());
            output.length(consumer.pending_count() as u64);
            consumer.pending_from(StreamId::MIN).for_each(|id| output.raw_id(id));
        }
        output.check_size()?;
    }
    Ok(())
}

/// Adds one group. Names are looked up once each, since a few bytes can expand to a very long one.
pub fn load(tag: u8, input: &mut Reader<'_>, stream: &mut Stream) -> Result {
    let (name, last_id) = (input.string()?, input.id()?);
    let entries_read = match tag {
        tag::STREAM_1 => estimate(last_id, stream.log()),
        _ => Some(input.length()?).filter(|&read| read != NONE),
    };
    let (mut group, held) = (Group::new(last_id, entries_read), stream.size() + name.len());
    input.hold(held)?;
    let mut deliveries: Vec<(StreamId, Delivery)> = Vec::new();
    for _ in 0..input.count()? {
        let (id, at) = (input.raw_id()?, time(input)?.ok_or(Error::Damaged)?);
        ensure(deliveries.last().is_none_or(|&(last, _)| last < id))?;
        deliveries.push((id, Delivery { at, count: input.length()? }));
        input.afford(deliveries.len() * Pending::SIZE)?;
    }
    for _ in 0..input.count()? {
        load_consumer(tag, input, &mut group, &deliveries)?;
        input.hold(held + group.size())?;
    }
    ensure(group.pending_count() == deliveries.len() && stream.add_group(&name, group))?;
    input.hold(stream.size())
}

fn load_consumer(
    tag: u8,
    input: &mut Reader<'_>,
    group: &mut Group,
    deliveries: &[(StreamId, Delivery)],
) -> Result {
    let (name, seen_at) = (input.string()?, time(input)?.ok_or(Error::Damaged)?);
    ensure(group.see(&name, seen_at))?;
    group.set_active(&name, if tag >= tag::STREAM_3 { time(input)? } else { Some(seen_at) });
    let (count, mut own) = (input.count()?, Vec::new());
    ensure(count <= deliveries.len())?;
    for _ in 0..count {
        let id = input.raw_id()?;
        let found = deliveries.binary_search_by_key(&id, |&(id, _)| id).or(Err(Error::Damaged))?;
        own.push(deliveries[found]);
    }
    ensure(group.assign_new(&name, &own))
}

fn time(input: &mut Reader<'_>) -> Result<Option<Millis>> {
    match u64::from_le_bytes(input.array()?) {
        NONE => Ok(None),
        time => ensure(time <= i64::MAX as u64).map(|()| Some(time)),
    }
}

fn consumers(stream: &Stream) -> impl Iterator<Item = &Consumer> {
    stream.groups().flat_map(|(_, group)| group.consumers()).map(|(_, consumer)| consumer)
}

/// Writes when each consumer was last active, unless that is when each was last seen.
///
/// The encoding that has room for this is too new for Redis 7.0. So in a payload it follows the
/// value, where Redis does not look.
pub fn save_activity(stream: &Stream, output: &mut Writer) {
    if consumers(stream).any(|it| it.active_at != Some(it.seen_at)) {
        consumers(stream).for_each(|it| output.raw(&it.active_at.unwrap_or(NONE).to_le_bytes()));
    }
}

/// Reads what [`save_activity`] wrote.
pub fn load_activity(input: &mut Reader<'_>, stream: &mut Stream) -> Result {
    if input.is_empty() {
        return Ok(());
    }
    for name in stream.groups().map(|(name, _)| name.to_vec()).collect::<Vec<_>>() {
        let restore = |group: &mut Group, _: &Log| {
            let names: Vec<_> = group.consumers().map(|(name, _)| name.to_vec()).collect();
            names.iter().try_for_each(|name| time(input).map(|at| group.set_active(name, at)))
        };
        stream.edit_group(&name, restore).transpose()?;
    }
    Ok(())
}
