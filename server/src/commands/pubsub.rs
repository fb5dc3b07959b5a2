//! Publishing and subscribing.

use super::glob;
use super::introspection::help;
use super::key_spec::KeySpec;
use super::prelude::*;
use super::spec::{PlainFn, SessionFn};
use crate::clients::Sender;
use crate::clients::Topic::{self, Channel, Pattern, ShardChannel};

/// A cluster client routes by a shard channel as it does by a key.
const SHARD_CHANNELS: &[KeySpec] = &[keys(1, 1, "not_key")];

const fn listener(name: &'static str, arity: i32, run: SessionFn) -> Command {
    Command::new(name, arity, Run::Session(run))
        .is(&[PubSub, NoScript, Loading, Stale], &[])
        .in_order()
}

const fn plain(name: &'static str, arity: i32, run: PlainFn) -> Command {
    Command::new(name, arity, Run::Plain(run)).is(&[PubSub, Loading, Stale], &[])
}

pub const COMMANDS: &[Command] = &[
    plain("publish", 3, |server, core, args, reply| {
        publish(Sender { server, core }, Channel, args, reply)
    })
    .is(&[Fast], &[])
    .in_order()
    .doc("channel message", "Sends a message, and counts the subscriptions that get it."),
    plain("spublish", 3, |server, core, args, reply| {
        publish(Sender { server, core }, ShardChannel, args, reply)
    })
    .is(&[Fast], &[])
    .keys(&[key(1, "not_key")])
    .in_order()
    .doc("shardchannel message", "Sends a message to a shard channel."),
    listener("subscribe", -2, |session, args, reply| subscribe(session, Channel, args, reply))
        .doc("channel [channel ...]", "Listens to channels."),
    listener("psubscribe", -2, |session, args, reply| subscribe(session, Pattern, args, reply))
        .doc("pattern [pattern ...]", "Listens to the channels that match patterns."),
    listener("ssubscribe", -2, |session, args, reply| {
        subscribe(session, ShardChannel, args, reply)
    })
    .keys(SHARD_CHANNELS)
    .doc("shardchannel [shardchannel ...]", "Listens to shard channels."),
    listener("unsubscribe", -1, |session, args, reply| unsubscribe(session, Channel, args, reply))
        .doc("[channel [channel ...]]", "Stops listening to some or all channels."),
    listener("punsubscribe", -1, |session, args, reply| unsubscribe(session, Pattern, args, reply))
        .doc("[pattern [pattern ...]]", "Stops listening to some or all patterns."),
    listener("sunsubscribe", -1, |session, args, reply| {
        unsubscribe(session, ShardChannel, args, reply)
    })
    .keys(SHARD_CHANNELS)
    .doc("[shardchannel [shardchannel ...]]", "Stops listening to some or all shard channels."),
    Command::container(
        "pubsub",
        &[
            plain("pubsub|channels", -2, |server, _, args, reply| {
                list(server, Channel, args, reply)
            })
            .doc("[pattern]", "Lists the channels that have subscribers."),
            plain("pubsub|shardchannels", -2, |server, _, args, reply| {
                list(server, ShardChannel, args, reply)
            })
            .doc("[pattern]", "Lists the shard channels that have subscribers."),
            plain("pubsub|numsub", -2, |server, _, args, reply| {
                numsub(server, Channel, args, reply)
            })
            .doc("[channel [channel ...]]", "Counts the subscribers of channels."),
            plain("pubsub|shardnumsub", -2, |server, _, args, reply| {
                numsub(server, ShardChannel, args, reply)
            })
            .doc("[shardchannel [shardchannel ...]]", "Counts the subscribers of shard channels."),
            plain("pubsub|numpat", 2, numpat).doc("", "Counts the patterns that have subscribers."),
            help("pubsub|help"),
        ],
    )
    .doc("", "Commands about subscriptions."),
];

fn publish(from: Sender<'_>, topic: Topic, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(from.publish(topic, &args[1], &args[2]));
    Ok(())
}

fn confirm(
    session: &Session,
    (verb, topic): (&str, Topic),
    name: Option<&[u8]>,
    reply: &mut Reply,
) {
    let [channels, patterns, shard_channels] = session.subscription_counts();
    reply.push(3);
    reply.bulk([["", "p", "s"][topic as usize], verb].concat());
    reply.bulk_or_null(name);
    reply.count(if topic == ShardChannel { shard_channels } else { channels + patterns });
}

fn subscribe(session: &mut Session, topic: Topic, args: Args<'_>, reply: &mut Reply) -> Result {
    if session.is_in_exec && topic == ShardChannel {
        return Err(Error::Fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    session.check_room_to_subscribe(args.skip(1))?;
    for name in args.skip(1).iter() {
        session.subscribe(topic, name);
        confirm(session, ("subscribe", topic), Some(name), reply);
    }
    Ok(())
}

fn unsubscribe(session: &mut Session, topic: Topic, args: Args<'_>, reply: &mut Reply) -> Result {
    let all = if args.len() == 1 { session.subscribed_to(topic) } else { Vec::new() };
    for name in args.skip(1).iter().chain(all.iter().map(|name| &name[..])) {
        session.unsubscribe(topic, name);
        session.take_last_messages(reply);
        confirm(session, ("unsubscribe", topic), Some(name), reply);
    }
    if args.len() == 1 && all.is_empty() {
        confirm(session, ("unsubscribe", topic), None, reply);
    }
    Ok(())
}

fn list(server: &Server, topic: Topic, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::bad_subcommand(args));
    }
    reply.array_of(|reply| {
        let mut count = 0;
        server.clients.channels.visit(topic, |name| {
            if args.get(2).is_none_or(|pattern| glob::matches(pattern, name)) {
                reply.bulk(name);
                count += 1;
            }
        });
        count
    });
    Ok(())
}

fn numsub(server: &Server, topic: Topic, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(args.skip(2).len() * 2);
    for name in args.skip(2).iter() {
        reply.bulk(name);
        reply.count(server.clients.channels.subscribers(topic, name));
    }
    Ok(())
}

fn numpat(server: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(server.clients.channels.count(Pattern));
    Ok(())
}
