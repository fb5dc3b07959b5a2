//! ACL. The users themselves are in `crate::acl`.

use super::error::printed;
use super::introspection::help;
use super::prelude::*;
use super::spec::{Flag, SessionFn};
use super::table;
use crate::acl::{self, Entry, Selector};

const ANYONE: &[Flag] = &[NoScript, Loading, Stale];
const ADMIN: &[Flag] = &[Admin, NoScript, Loading, Stale];
const ON_ALL_NODES: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

const fn acl(name: &'static str, arity: i32, run: SessionFn, flags: &[Flag]) -> Command {
    Command::new(name, arity, Run::Session(run)).is(flags, &[])
}

pub const COMMANDS: &[Command] = &[Command::container(
    "acl",
    &[
        acl("acl|cat", -2, cat, ANYONE)
            .doc("[category]", "Lists the categories, or the commands in one."),
        acl("acl|deluser", -3, deluser, ADMIN)
            .in_order()
            .tips(ON_ALL_NODES)
            .doc("username [username ...]", "Deletes users, and closes their connections."),
        acl("acl|dryrun", -4, dryrun, ADMIN)
            .doc("username command [arg [arg ...]]", "Says whether a user may run a request."),
        acl("acl|genpass", -2, genpass, ANYONE).doc("[bits]", "Makes up a password."),
        acl("acl|getuser", 3, getuser, ADMIN).doc("username", "Gives a user's rules."),
        acl("acl|list", 2, list, ADMIN)
            .doc("", "Gives all users' rules, as the ACL file has them."),
        acl("acl|load", 2, load, ADMIN)
            .in_order()
            .doc("", "Replaces all users with those of the ACL file."),
        acl("acl|log", -2, log, ADMIN)
            .in_order()
            .doc("[count|RESET]", "Lists or forgets what was denied lately."),
        acl("acl|save", 2, save, ADMIN).tips(ON_ALL_NODES).doc("", "Writes the ACL file."),
        acl("acl|setuser", -3, setuser, ADMIN)
            .in_order()
            .tips(ON_ALL_NODES)
            .doc("username [rule [rule ...]]", "Creates or changes a user."),
        acl("acl|users", 2, users, ADMIN).doc("", "Names the users."),
        acl("acl|whoami", 2, whoami, ANYONE).doc("", "Names the connection's user."),
        help("acl|help"),
    ],
)
.doc("", "Commands about users and what they may do.")];

fn setuser(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let rules: Vec<_> = args.skip(3).iter().collect();
    session.server.acl.set_user(&args[2], &rules)?.enforce(session);
    reply.ok();
    Ok(())
}

fn deluser(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let names: Vec<_> = args.skip(2).iter().collect();
    let (count, revoked) = session.server.acl.delete_users(&names)?;
    revoked.enforce(session);
    reply.count(count);
    Ok(())
}

fn load(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.server.acl.load()?.enforce(session);
    reply.ok();
    Ok(())
}

fn save(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.server.acl.save().map(|()| reply.ok())
}

fn getuser(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let Some(user) = session.server.acl.user(&args[2]) else {
        reply.null();
        return Ok(());
    };
    let (flags, hashes) = (user.flags(), user.password_hashes());
    reply.map(6);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.array(hashes.len());
    hashes.for_each(|hash| reply.bulk(hash));
    write_selector(&user.root, reply);
    reply.bulk("selectors");
    reply.array(user.selectors.len());
    for selector in &user.selectors {
        reply.map(3);
        write_selector(selector, reply);
    }
    Ok(())
}

fn write_selector(selector: &Selector, reply: &mut Reply) {
    for (name, rules) in [
        ("commands", selector.describe_commands()),
        ("keys", selector.describe_keys()),
        ("channels", selector.describe_channels()),
    ] {
        reply.bulk(name);
        reply.bulk(rules);
    }
}

fn list(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let users = session.server.acl.users();
    reply.array(users.len());
    users.iter().for_each(|user| reply.bulk(user.describe()));
    Ok(())
}

fn users(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    let users = session.server.acl.users();
    reply.bulks(users.len(), users.iter().map(|user| &user.name[..]));
    Ok(())
}

fn whoami(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.bulk(session.client.identity.user_name());
    Ok(())
}

/// The one argument that a subcommand may have.
fn optional(args: Args<'_>) -> Result<Option<&[u8]>> {
    if args.len() > 3 { Err(Error::bad_subcommand(args)) } else { Ok(args.get(2)) }
}

fn cat(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let names: Vec<_> = match optional(args)? {
        None => Category::ALL.iter().map(|category| category.name()).collect(),
        Some(name) => {
            let unknown = || Error::quoting("ERR Unknown category '", printed(name, 128), "'");
            Category::named(name).ok_or_else(unknown)?.commands().map(|it| it.name).collect()
        }
    };
    reply.bulks(names.len(), names.iter().map(|name| name.as_bytes()));
    Ok(())
}

fn genpass(_: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let bits @ 1..=4096 = optional(args)?.map_or(Ok(256), integer)? else {
        return Err(Error::Fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a \
            positive number up to 4096",
        ));
    };
    let password = acl::random_hex((bits as usize).div_ceil(4));
    reply.bulk(password.ok_or(Error::Fixed("ERR the system gave no random bytes"))?);
    Ok(())
}

fn dryrun(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let (user, request) = (session.server.acl.user(&args[2]), args.skip(3));
    let user = user.ok_or_else(|| Error::quoting("ERR User '", &args[2], "' not found"))?;
    let command = table::resolve(request).map_err(|unresolved| match unresolved {
        (error, Some(command)) => Error::Composed(error.message(command.name).into()),
        (_, None) => Error::quoting("ERR Command '", &request[0], "' not found"),
    })?;
    match user.denial(command, request) {
        Some(denial) => reply.bulk(denial.explain(&user, request)),
        None => reply.ok(),
    }
    Ok(())
}

fn log(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let (log, argument) = (&session.server.acl.log, optional(args)?);
    if argument.is_some_and(|word| word.eq_ignore_ascii_case(b"reset")) {
        log.clear();
        reply.ok();
    } else {
        let entries = log.newest(argument.map_or(Ok(10), integer)?.max(0) as usize);
        reply.array(entries.len());
        entries.iter().for_each(|entry| write_entry(entry, reply));
    }
    Ok(())
}

fn write_entry(entry: &Entry, reply: &mut Reply) {
    let event = &entry.event;
    reply.map(10);
    reply.bulk("count");
    reply.count(entry.count);
    for (name, text) in [
        ("reason", event.reason.name().as_bytes()),
        ("context", event.context.name().as_bytes()),
        ("object", &event.object),
        ("username", &event.user),
    ] {
        reply.bulk(name);
        reply.bulk(text);
    }
    reply.bulk("age-seconds");
    reply.double(entry.age_in_seconds());
    reply.bulk("client-info");
    reply.bulk(&entry.client);
    for (name, number) in [
        ("entry-id", entry.id as i64),
        ("timestamp-created", entry.created),
        ("timestamp-last-updated", entry.updated),
    ] {
        reply.bulk(name);
        reply.integer(number);
    }
}
