//! CLIENT.

mod tracking;

use std::fmt::Write as _;
use std::sync::atomic::Ordering::SeqCst;

use super::introspection::help;
use super::prelude::*;
use super::spec::SessionFn;
use crate::clients::{Client, TrackingMode};
use crate::shard::Replies;

const CONNECTION: &[Category] = &[Category::Connection];
const ON_ALL_NODES: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

const fn client(name: &'static str, arity: i32, run: SessionFn) -> Command {
    Command::new(name, arity, Run::Session(run)).is(&[NoScript, Loading, Stale], CONNECTION)
}

pub const COMMANDS: &[Command] = &[Command::container(
    "client",
    &[
        client("client|id", 2, id).doc("", "Gives the connection's number."),
        client("client|getname", 2, getname).doc("", "Gives the connection's name."),
        client("client|setname", 3, setname).tips(ON_ALL_NODES).doc("name", "Names the connection."),
        client("client|setinfo", 4, setinfo)
            .tips(ON_ALL_NODES)
            .doc("LIB-NAME name|LIB-VER version", "Records the client's library."),
        client("client|info", 2, info).tips(RANDOM).doc("", "Describes the connection."),
        client("client|list", -2, list)
            .is(&[Admin], CONNECTION)
            .tips(RANDOM)
            .doc("[TYPE NORMAL|MASTER|REPLICA|PUBSUB] [ID id [id ...]]", "Describes connections."),
        client("client|reply", 3, set_replies).doc("ON|OFF|SKIP", "Stops or resumes the replies to the connection."),
client("client|unblock", -3, unblock)
            .is(&[Admin], CONNECTION)
            .in_order()
            .doc("id [TIMEOUT|ERROR]", "Ends another client's wait."),
        client("client|tracking", -3, tracking::tracking).in_order().doc(
            "ON|OFF [REDIRECT id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Has the server say when keys that the client may have cached change.",
        ),
        client("client|caching", 3, tracking::caching)
            .doc("YES|NO", "Says whether the next command's keys are tracked."),
        client("client|getredir", 2, tracking::getredir)
            .doc("", "Gives the client that gets the invalidations."),
        client("client|trackinginfo", 2, tracking::trackinginfo)
            .doc("", "Gives the options of tracking."),
        help("client|help").is(&[], CONNECTION),
    ],
)
.doc("", "Commands about connections.")];

fn id(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(session.id as i64);
    Ok(())
}

fn getname(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk_or_null(session.client.profile().name.as_ref());
    Ok(())
}

fn setname(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.client.profile().name = client_name(&args[2])?;
    reply.ok();
    Ok(())
}

fn setinfo(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let mut profile = session.client.profile();
    let field = match &*Keyword::new(&args[2]) {
        b"lib-name" => &mut profile.library_name,
        b"lib-ver" => &mut profile.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", &args[2], "'")),
    };
    *field = label(&args[2], &args[3])?;
    reply.ok();
    Ok(())
}

pub fn client_name(word: &[u8]) -> Result<Option<Box<[u8]>>> {
    label(b"Client names", word)
}

/// A label is one printable word. An empty one clears it.
fn label(what: &[u8], word: &[u8]) -> Result<Option<Box<[u8]>>> {
    if !word.iter().all(u8::is_ascii_graphic) {
        return Err(Error::quoting(
            "ERR ",
            what,
            " cannot contain spaces, newlines or special characters.",
        ));
    }
    Ok((!word.is_empty()).then(|| word.into()))
}

fn is_subscriber(client: &Client) -> bool {
    client.profile().subscriptions != [0; 3]
}

fn describe(server: &Server, client: &Client, text: &mut String) {
    let (profile, tracker) = (client.profile().clone(), server.clients.tracking.of(client));
    let options = tracker.as_ref().map(|tracker| tracker.options());
    let flags = [
        ('P', is_subscriber(client)),
        ('x', profile.is_in_transaction),
        ('b', client.with_wait(|_| ()).is_some()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|it| it.is_redirect_broken.load(SeqCst))),
        ('B', options.as_ref().is_some_and(|it| it.mode == TrackingMode::Broadcast)),
    ];
    let flags: String = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
    let flags = if flags.is_empty() { "N" } else { &flags };
    let [addr, laddr] = [client.peer.address, client.peer.local_address]
        .map(|address| address.map(|it| it.to_string()).unwrap_or_default());
    let [name, library, version] = [&profile.name, &profile.library_name, &profile.library_version]
        .map(|label| String::from_utf8_lossy(label.as_deref().unwrap_or_default()));
    let (id, age, db) = (client.id, client.connected.elapsed().as_secs(), profile.db);
    let ([sub, psub, ssub], resp) = (profile.subscriptions, profile.resp as u8);
    let redir = options.map_or(-1, |options| options.redirect.unwrap_or(0));
    // Writing to a string cannot fail.
    let _ = writeln!(
        text,
        "id={id} addr={addr} laddr={laddr} name={name} age={age} flags={flags} db={db} sub={sub} \
        psub={psub} ssub={ssub} user=default redir={redir} resp={resp} lib-name={library} lib-ver={version}"
    );
}

fn info(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let mut text = String::new();
    describe(&session.server, &session.client, &mut text);
    reply.verbatim(&text);
    Ok(())
}

fn list(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let (registry, mut text) = (&session.server.clients, String::new());
    let mut clients = registry.all();
    match (args.get(2).map(Keyword::new).as_deref(), args.len()) {
        (None, _) => {}
        (Some(b"type"), 4) => match &*Keyword::new(&args[3]) {
            b"normal" => clients.retain(|client| !is_subscriber(client)),
            b"pubsub" => clients.retain(|client| is_subscriber(client)),
            b"master" | b"replica" | b"slave" => clients.clear(),
            _ => return Err(Error::quoting("ERR Unknown client type '", &args[3], "'")),
        },
        (Some(b"id"), 4..) => {
            let ids: Result<Vec<_>> = args.skip(3).iter().map(integer).collect();
            let ids = ids.map_err(|_| Error::Fixed("ERR Invalid client ID"))?;
            let mut seen = ahash::AHashSet::new();
            clients = ids
                .into_iter()
                .filter(|&id| seen.insert(id))
                .filter_map(|id| registry.find(id))
                .collect();
        }
        _ => return Err(SYNTAX),
    }
    clients.iter().for_each(|client| describe(&session.server, client, &mut text));
    reply.verbatim(&text);
    Ok(())
}

fn set_replies(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let replies = match &*Keyword::new(&args[2]) {
        b"on" => Replies::On,
        b"skip" if session.replies != Replies::Off => Replies::SkipNext,
        b"skip" | b"off" => Replies::Off,
        _ => return Err(SYNTAX),
    };
    session.set_replies(replies);
    if replies == Replies::On {
        reply.ok();
    }
    Ok(())
}

fn unblock(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 4 {
        return Err(Error::bad_subcommand(args));
    }
    let is_error = match args.get(3).map(Keyword::new).as_deref() {
        None | Some(b"timeout") => false,
        Some(b"error") => true,
        _ => return Err(Error::Fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
    };
    let target = session.server.clients.find(integer(&args[2])?);
    reply.boolean(target.is_some_and(|client| {
        session.sender().unblock(&client, |_, reply| {
            match is_error {
                true => reply.error(b"UNBLOCKED client unblocked via CLIENT UNBLOCK"),
                false => reply.null_array(),
            }
            true
        })
    }));
    Ok(())
}
