//! CLIENT.

mod control;
mod listing;
mod tracking;

pub use listing::describe_client;

use super::introspection::help;
use super::prelude::*;
use super::spec::SessionFn;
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
        client("client|info", 2, listing::info).tips(RANDOM).doc("", "Describes the connection."),
        client("client|list", -2, listing::list)
            .is(&[Admin], CONNECTION)
            .tips(RANDOM)
            .doc("[TYPE NORMAL|MASTER|REPLICA|PUBSUB] [ID id [id ...]]", "Describes connections."),
        client("client|reply", 3, set_replies).doc("ON|OFF|SKIP", "Stops or resumes the replies to the connection."),
        client("client|kill", -3, control::kill).is(&[Admin], CONNECTION).in_order().doc(
            "ip:port|[ID id] [TYPE NORMAL|MASTER|REPLICA|PUBSUB] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME YES|NO]",
            "Closes connections.",
        ),
        client("client|pause", -3, control::pause)
            .is(&[Admin], CONNECTION)
            .in_order()
            .doc("timeout [WRITE|ALL]", "Holds up all commands, or those that may write, for some milliseconds."),
        client("client|unpause", 2, control::unpause)
            .is(&[Admin], CONNECTION)
            .in_order()
            .doc("", "Ends a pause."),
        client("client|no-evict", 3, no_evict)
            .is(&[Admin], CONNECTION)
            .doc("ON|OFF", "Exempts the connection from eviction by `maxmemory-clients`."),
        client("client|no-touch", 3, no_touch)
            .in_order()
            .doc("ON|OFF", "Keeps the connection's reads from counting as uses of their keys."),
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
    reply.integer(session.client.id as i64);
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
    // Each entry of the slow log has a copy of the name.
    const MAX_LABEL: usize = 64 << 10;
    if word.len() > MAX_LABEL {
        return Err(Error::quoting("ERR ", what, " may have 64 KiB at most"));
    }
    if !word.iter().all(u8::is_ascii_graphic) {
        return Err(Error::quoting(
            "ERR ",
            what,
            " cannot contain spaces, newlines or special characters.",
        ));
    }
    Ok((!word.is_empty()).then(|| word.into()))
}

fn switch(word: &[u8]) -> Result<bool> {
    match &*Keyword::new(word) {
        b"on" => Ok(true),
        b"off" => Ok(false),
        _ => Err(SYNTAX),
    }
}

fn no_evict(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.client.profile().is_unevictable = switch(&args[2])?;
    reply.ok();
    Ok(())
}

fn no_touch(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.client.set_touchless(switch(&args[2])?);
    session.screen_the_rest();
    reply.ok();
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
    let error = is_error.then_some(Error::Fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK"));
    reply.boolean(target.is_some_and(|client| session.sender().interrupt(&client, error)));
    Ok(())
}
