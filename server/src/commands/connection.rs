//! Commands about the connection itself.

use shale_engine::internal::Db;

use super::clients::client_name;
use super::databases::database;
use super::prelude::*;
use super::spec::Flag;
use crate::acl;
use crate::admin::REDIS_VERSION;
use crate::protocol::Resp;

const CONNECTION: &[Category] = &[Category::Connection];
const HANDSHAKE: &[Flag] = &[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy];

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
        .doc("index", "Changes to another database."),
    Command::new("auth", -2, Run::Session(auth))
        .in_order()
        .is(HANDSHAKE, CONNECTION)
        .doc("[username] password", "Authenticates as a user, or as the default one."),
    Command::new("hello", -1, Run::Session(hello))
        .in_order()
        .is(HANDSHAKE, CONNECTION)
        .doc("[protover [AUTH username password] [SETNAME name]]", "Chooses RESP2 or RESP3."),
    Command::new("reset", 1, Run::Session(reset))
        .in_order()
        .immediate()
        .is(HANDSHAKE, CONNECTION)
        .doc("", "Returns to the default user, database 0 and RESP2, without a name, a transaction, subscriptions or tracking."),
    Command::new("quit", -1, Run::Session(quit))
        .immediate()
        .is(HANDSHAKE, CONNECTION)
        .doc("", "Closes the connection once its replies are sent."),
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
    session.db = database(&args[1], session.server.databases())?;
    session.update_profile();
    reply.ok();
    Ok(())
}

/// The database that a request changes to, if it is a SELECT that will succeed.
pub fn selected_by(server: &Server, command: &Command, args: Args<'_>) -> Option<Db> {
    (command.name == "select").then(|| database(&args[1], server.databases()).ok())?
}

fn auth(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let (user, password) = match args.len() {
        2 if session.server.acl.default_takes_any_password() => {
            return Err(Error::Fixed(
                "ERR AUTH <password> called without any password configured for the default user. \
                Are you sure your configuration is correct?",
            ));
        }
        2 => (acl::DEFAULT, &args[1]),
        3 => (&args[1], &args[2]),
        _ => return Err(SYNTAX),
    };
    session.authenticate_by(&args[0], user, password).map(|()| reply.ok())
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
    let (mut credentials, mut name, mut options) = (None, None, Options::new(args, 2));
    while let Some(keyword) = options.keyword() {
        match (&*keyword, options.remaining()) {
            (b"auth", 2..) => credentials = Some((options.value()?, options.value()?)),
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
    if let Some((user, password)) = credentials {
        session.authenticate_by(&args[0], user, password)?;
    }
    if session.is_stranger() {
        return Err(Error::Fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
            <proto> AUTH <user> <pass> option can be used to authenticate the client and select the \
            RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        session.client.profile().name = name;
    }
    session.take_last_messages(reply);
    (session.resp, reply.resp) = (resp, resp);
    session.update_profile();
    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.count(resp as usize);
    reply.bulk("id");
    reply.integer(session.client.id as i64);
    let mode = if session.server.cluster.is_some() { "cluster" } else { "standalone" };
    ["mode", mode, "role", "master", "modules"].iter().for_each(|word| reply.bulk(word));
    reply.array(0);
    Ok(())
}

fn reset(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.detach();
    session.take_last_messages(reply);
    (session.db, session.resp, session.replies) = Default::default();
    session.client.reset();
    session.transaction.discard();
    session.greet();
    session.update_profile();
    reply.status("RESET");
    Ok(())
}

fn quit(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.is_closing = true;
    reply.ok();
    Ok(())
}
