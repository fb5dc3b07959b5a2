//! Who listens to which channel, and the sending of messages.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, RwLock};

use ahash::AHashMap;
use bytes::Bytes;

use super::{Client, Sender, read, write};
use crate::commands::glob;
use crate::protocol::Reply;

/// The three kinds of name that a client can subscribe to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

type Subscribers = AHashMap<u64, Arc<Client>>;

#[derive(Default)]
pub struct Channels {
    /// By topic.
    names: RwLock<[AHashMap<Box<[u8]>, Subscribers>; 3]>,
    /// How many of the names a keyspace event could go to.
    for_events: AtomicUsize,
    names_in_use: AtomicUsize,
}

/// Whether a name may be, or match, `__keyspace@…` or `__keyevent@…`.
fn may_hear_events(topic: Topic, name: &[u8]) -> bool {
    let is_literal = |byte: &&u8| topic == Topic::Channel || !b"*?[\\".contains(byte);
    topic != Topic::ShardChannel
        && name.iter().take_while(is_literal).zip(b"__key").all(|(a, b)| a == b)
}

impl Channels {
    pub fn subscribe(&self, topic: Topic, name: &[u8], client: &Arc<Client>) {
        let mut names = write(&self.names);
        let subscribers = names[topic as usize].entry(name.into()).or_insert_with(|| {
            self.names_in_use.fetch_add(1, SeqCst);
            self.for_events.fetch_add(may_hear_events(topic, name).into(), SeqCst);
            Subscribers::default()
        });
        subscribers.insert(client.id, client.clone());
    }

    /// Afterwards all the messages that counted the client are in its mailbox.
    pub fn unsubscribe(&self, topic: Topic, name: &[u8], client: &Client) {
        let mut all = write(&self.names);
        let names = &mut all[topic as usize];
        let Some(subscribers) = names.get_mut(name) else { return };
        subscribers.remove(&client.id);
        if subscribers.is_empty() {
            names.remove(name);
            self.names_in_use.fetch_sub(1, SeqCst);
            self.for_events.fetch_sub(may_hear_events(topic, name).into(), SeqCst);
        }
        if names.len() < names.capacity() / 8 {
            let room = names.len() * 2;
            names.shrink_to(room);
        }
    }

    #[inline]
    pub fn hears_events(&self) -> bool {
        self.for_events.load(SeqCst) > 0
    }

    pub fn count(&self, topic: Topic) -> usize {
        read(&self.names)[topic as usize].len()
    }

    pub fn subscribers(&self, topic: Topic, name: &[u8]) -> usize {
        read(&self.names)[topic as usize].get(name).map_or(0, |it| it.len())
    }

    pub fn visit(&self, topic: Topic, visit: impl FnMut(&[u8])) {
        read(&self.names)[topic as usize].keys().map(|name| &name[..]).for_each(visit);
    }

    pub fn visit_subscriptions(&self, mut visit: impl FnMut(Topic, &[u8], &Arc<Client>)) {
        let names = read(&self.names);
        for topic in [Topic::Channel, Topic::Pattern, Topic::ShardChannel] {
            for (name, subscribers) in &names[topic as usize] {
                subscribers.values().for_each(|client| visit(topic, name, client));
            }
        }
    }
}

impl Sender<'_> {
    /// Sends a message to a channel or a shard channel, and counts the subscriptions that get it.
    pub fn publish(self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        let channels = &self.server.clients.channels;
        if channels.names_in_use.load(SeqCst) == 0 {
            return 0;
        }
        let (names, mut payload, mut count) = (read(&channels.names), None, 0);
        let mut send = |subscribers: &Subscribers, heading: &[&[u8]]| {
            let payload: &Bytes = payload.get_or_insert_with(|| Reply::encode(&[channel, message]));
            let (len, heading) = (heading.len() + 2, Reply::encode(heading));
            for client in subscribers.values() {
                client.push(self, |mail, _| {
                    mail.push(len);
                    mail.encoded(&heading);
                    mail.encoded(payload);
                });
            }
            count += subscribers.len();
        };
        let kind: &[u8] = if topic == Topic::Channel { b"message" } else { b"smessage" };
        names[topic as usize].get(channel).inspect(|subscribers| send(subscribers, &[kind]));
        if topic == Topic::Channel {
            for (pattern, subscribers) in &names[Topic::Pattern as usize] {
                if glob::matches(pattern, channel) {
                    send(subscribers, &[b"pmessage", pattern]);
                }
            }
        }
        count
    }
}
