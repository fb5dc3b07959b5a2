//! CLIENT LIST and CLIENT INFO.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::clients::{Client, Profile, SMALL_OUTPUT, Tracker, TrackingMode};
use crate::commands::prelude::*;

/// What follows TYPE.
#[derive(Clone, Copy)]
pub enum Kind {
    Normal,
    Subscriber,
    /// A master or a replica, of which there are none.
    Replication,
}

impl Kind {
    pub fn parse(word: &[u8]) -> Result<Self> {
        match &*Keyword::new(word) {
            b"normal" => Ok(Self::Normal),
            b"pubsub" => Ok(Self::Subscriber),
            b"master" | b"replica" | b"slave" => Ok(Self::Replication),
            _ => Err(Error::quoting("ERR Unknown client type '", word, "'")),
        }
    }

    pub fn includes(self, client: &Client) -> bool {
        match self {
            Self::Normal => !client.is_subscriber(),
            Self::Subscriber => client.is_subscriber(),
            Self::Replication => false,
        }
    }
}

pub fn info(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.verbatim(&describe_all(session, std::slice::from_ref(&session.client)));
    Ok(())
}

pub fn list(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let registry = &session.server.clients;
    let clients = match (args.get(2).map(Keyword::new).as_deref(), args.len()) {
        (None, _) => registry.all(),
        (Some(b"type"), 4) => {
            let kind = Kind::parse(&args[3])?;
            registry.all().into_iter().filter(|client| kind.includes(client)).collect()
        }
        (Some(b"id"), 4..) => {
            let ids: Result<Vec<_>> = args.skip(3).iter().map(integer).collect();
            let ids = ids.map_err(|_| Error::Fixed("ERR Invalid client ID"))?;
            let mut seen = ahash::AHashSet::new();
            ids.into_iter()
                .filter(|&id| seen.insert(id))
                .filter_map(|id| registry.find(id))
                .collect()
        }
        _ => return Err(SYNTAX),
    };
    reply.verbatim(&describe_all(session, &clients));
    Ok(())
}

fn describe_all(session: &Session, clients: &[Arc<Client>]) -> String {
    // The connection does this only after its batch.
    session.show_progress();
    clients.iter().map(|client| describe_client(&session.server, client) + "\n").collect()
}

/// Its line in CLIENT LIST.
pub fn describe_client(server: &Server, client: &Client) -> String {
    let (profile, tracker) = (client.profile().clone(), server.clients.tracking.of(client));
    let (peer, activity) = (&client.peer, &client.activity);
    let (id, fd) = (client.id, peer.descriptor);
    let (addr, laddr) = (peer.describe(), peer.describe_listener());
    let [name, library, version] = [&profile.name, &profile.library_name, &profile.library_version]
        .map(|label| String::from_utf8_lossy(label.as_deref().unwrap_or_default()));
    let user = String::from_utf8_lossy(&client.identity.user_name())
        .replace(|it: char| it.is_whitespace() || it.is_control(), "?");
    let age = client.connected.elapsed().as_secs();
    let idle = activity.idle(server.started.elapsed()).as_secs().min(age);
    let (db, [sub, psub, ssub], resp) = (profile.db, profile.subscriptions, profile.resp as u8);
    let multi = if profile.is_in_transaction { activity.queued.get() as i64 } else { -1 };
    let cmd = activity.last_command().map_or("NULL", |command| command.name);
    let redir = tracker.as_ref().map_or(-1, |it| it.options().redirect.unwrap_or(0));
    let (flags, buffers) = (flags(server, client, &profile, tracker.as_deref()), buffers(client));
    format!(
        "id={id} addr={addr} laddr={laddr} fd={fd} name={name} age={age} idle={idle} flags={flags} \
        db={db} sub={sub} psub={psub} ssub={ssub} multi={multi} {buffers} cmd={cmd} user={user} \
        redir={redir} resp={resp} lib-name={library} lib-ver={version}"
    )
}

fn flags(server: &Server, client: &Client, profile: &Profile, tracker: Option<&Tracker>) -> String {
    let flags = [
        ('O', server.clients.monitors.contains(client)),
        ('P', profile.subscriptions != [0; 3]),
        ('x', profile.is_in_transaction),
        ('b', client.is_waiting()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|it| it.is_redirect_broken.load(SeqCst))),
        ('B', tracker.is_some_and(|it| it.mode() == TrackingMode::Broadcast)),
        ('U', client.peer.path.is_some()),
        ('e', profile.is_unevictable),
        ('T', client.is_touchless()),
    ];
    let flags: String = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

/// Arguments stay in the input buffer and there is no fixed buffer for replies, hence the zeros.
fn buffers(client: &Client) -> String {
    let activity = &client.activity;
    let (qbuf, capacity) = (activity.input.get(), activity.input_capacity.get());
    let (free, multi) = (capacity.saturating_sub(qbuf), activity.queued_bytes.get());
    let unsent = activity.output.get() + client.mail_size();
    let (obl, oll, omem, events) = match unsent {
        0..=SMALL_OUTPUT => (unsent, 0, 0, "r"),
        _ => (0, activity.output_buffers.get() + 1, unsent, "rw"),
    };
    let total = client.memory();
    format!(
        "qbuf={qbuf} qbuf-free={free} argv-mem=0 multi-mem={multi} rbs=0 rbp=0 obl={obl} oll={oll} \
        omem={omem} tot-mem={total} events={events}"
    )
}
