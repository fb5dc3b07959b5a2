//! Commands about the connection itself.

use shale_engine::internal::Db;

use super::databases::database;
use super::introspection::help;
use super::prelude::*;
use super::spec::{Flag, SessionFn};
use crate::admin::REDIS_VERSION;
use crate::protocol::Resp;

const CONNECTION: &[Category] = &[Category::Connection];
const HANDSHAKE: &[Flag] = &[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy];

const fn client(name: &'static str, arity: i32, run: SessionFn) -> Command {
    Command::new(name, arity, Run::Session(run)).is(&[NoScript, Loading, Stale], CONNECTION)
}

pub const COMMANDS: &[Command] = &[
    Command::new("ping", -1, Run::Plain(ping))
        .is(&[Fast], CONNECTION)
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
        .doc("[message]", "Answers PONG, or the message."),
    Command::new("echo", 2, Run::Plain(ping))
        .is(&[Loading, Stale, Fast], CONNECTION)
        .doc("message", "Answers with the message."),
    Command::new("select", 2, Run::Session(select))
        .is(&[Loading, Stale, Fast], CONNECTION)
        .doc("index", "Changes to one of the 16 databases."),
    Command::new("hello", -1, Run::Session(hello))
        .is(HANDSHAKE, CONNECTION)
        .doc("[protover [AUTH username password] [SETNAME name]]", "Chooses RESP2 or RESP3."),
    Command::new("reset", 1, Run::Session(reset))
        .immediate()
        .is(HANDSHAKE, CONNECTION)
        .doc("", "Returns to database 0 and RESP2, without a name or a transaction."),
    Command::new("quit", -1, Run::Session(quit))
        .immediate()
        .is(HANDSHAKE, CONNECTION)
        .doc("", "Closes the connection once its replies are sent."),
    Command::container(
        "client",
        &[
            client("client|id", 2, id).doc("", "Gives the connection's number."),
            client("client|getname", 2, getname).doc("", "Gives the connection's name."),
            client("client|setname", 3, setname)
                .tips(&["request_policy:all_nodes", "response_policy:all_succeeded"])
                .doc("name", "Names the connection."),
            client("client|setinfo", 4, setinfo)
                .tips(&["request_policy:all_nodes", "response_policy:all_succeeded"])
                .doc("LIB-NAME name|LIB-VER version", "Records the client's library."),
            help("client|help").is(&[], CONNECTION),
        ],
    )
    .doc("", "Commands about the connection."),
];

fn ping(_: &Server, _: ShardId, args: Args<'_>, reply: &mut Reply) -> Result {
    match args.len() {
        1 => reply.status("PONG"),
        2 => reply.bulk(&args[1]),
        _ => return Err(Error::Arity),
    }
    Ok(())
}

fn select(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.db = database(&args[1])?;
    reply.ok();
    Ok(())
}

/// The database that a request changes to, if it is a SELECT that will succeed.
pub fn selected_by(command: &Command, args: Args<'_>) -> Option<Db> {
    (command.name == "select").then(|| database(&args[1]).ok())?
}

fn hello(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let resp = match args.get(1).map(integer) {
        None => session.resp,
        Some(Ok(2)) => Resp::Two,
        Some(Ok(3)) => Resp::Three,
        Some(Ok(_)) => return Err(Error::Fixed("NOPROTO unsupported protocol version")),
        Some(Err(_)) => {
            return Err(Error::Fixed("ERR Protocol version is not an integer or out of range"));
        }
    };
    let (mut user, mut name, mut options) = (None, None, Options::new(args, 2));
    while let Some(keyword) = options.keyword() {
        match (&*keyword, options.remaining()) {
            (b"auth", 2..) => (user, _) = (Some(options.value()?), options.value()?),
            (b"setname", 1..) => name = Some(client_name(options.value()?)?),
            _ => {
                return Err(Error::quoting(
                    "ERR Syntax error in HELLO option '",
                    options.word,
                    "'",
                ));
            }
        }
    }
    // As in a Redis without a password, the default user takes any and no other user exists.
    if user.is_some_and(|user| user != b"default") {
        return Err(Error::Fixed("WRONGPASS invalid username-password pair or user is disabled."));
    }
    session.name = name.unwrap_or(session.name.take());
    (session.resp, reply.resp) = (resp, resp);
    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.count(resp as usize);
    reply.bulk("id");
    reply.integer(session.id as i64);
    ["mode", "standalone", "role", "master", "modules"].iter().for_each(|word| reply.bulk(word));
    reply.array(0);
    Ok(())
}

fn reset(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    (session.db, session.resp, session.name) = Default::default();
    session.transaction.discard();
    reply.status("RESET");
    Ok(())
}

fn quit(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.is_closing = true;
    reply.ok();
    Ok(())
}

fn id(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(session.id as i64);
    Ok(())
}

fn getname(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk_or_null(session.name.as_ref());
    Ok(())
}

fn setname(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    session.name = client_name(&args[2])?;
    reply.ok();
    Ok(())
}

fn setinfo(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let field = match &*Keyword::new(&args[2]) {
        b"lib-name" => &mut session.library_name,
        b"lib-ver" => &mut session.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", &args[2], "'")),
    };
    *field = label(&args[2], &args[3])?;
    reply.ok();
    Ok(())
}

fn client_name(word: &[u8]) -> Result<Option<Box<[u8]>>> {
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
