//! CLIENT KILL, PAUSE and UNPAUSE.

use std::time::Duration;

use shale_engine::internal::wall_clock;

use super::listing::Kind;
use crate::clients::Client;
use crate::commands::prelude::*;

/// Which clients to kill. All that is given must hold.
#[derive(Default)]
struct Filter<'a> {
    id: Option<u64>,
    kind: Option<Kind>,
    address: Option<&'a [u8]>,
    listener: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    spares_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(server: &Server, args: Args<'a>) -> Result<Self> {
        let mut filter = Self { spares_caller: true, ..Self::default() };
        let mut options = Options::new(args, 2);
        while let Some(keyword) = options.keyword() {
            let value = options.value()?;
            match (&*keyword, &*Keyword::new(value)) {
                (b"id", _) => {
                    let id = at_least(1, value, "ERR client-id should be greater than 0")?;
                    filter.id = Some(id as u64);
                }
                (b"type", _) => filter.kind = Some(Kind::parse(value)?),
                (b"addr", _) => filter.address = Some(value),
                (b"laddr", _) => filter.listener = Some(value),
                (b"user", _) if server.acl.has_user(value) => filter.user = Some(value),
                (b"user", _) => return Err(Error::quoting("ERR No such user '", value, "'")),
                (b"skipme", b"yes") => filter.spares_caller = true,
                (b"skipme", b"no") => filter.spares_caller = false,
                _ => return Err(SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, client: &Client, caller: u64) -> bool {
        !(self.spares_caller && client.id == caller)
            && self.id.is_none_or(|id| id == client.id)
            && self.kind.is_none_or(|kind| kind.includes(client))
            && self.address.is_none_or(|it| it == client.peer.describe().as_bytes())
            && self.listener.is_none_or(|it| it == client.peer.describe_listener().as_bytes())
            && self.user.is_none_or(|it| it == client.identity.user_name())
    }
}

pub fn kill(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let is_old_form = args.len() == 3;
    let filter = match is_old_form {
        true => Filter { address: Some(args.at(2)), ..Filter::default() },
        false => Filter::parse(&session.server, args)?,
    };
    let mut victims = match filter.id {
        Some(id) => session.server.clients.find(id as i64).into_iter().collect(),
        None => session.server.clients.all(),
    };
    victims.retain(|client| filter.matches(client, session.client.id));
    for victim in &victims {
        match victim.id == session.client.id {
            true => session.is_closing = true,
            false => victim.kill(session.sender()),
        }
    }
    match (is_old_form, victims.len()) {
        (true, 0) => return Err(Error::Fixed("ERR No such client")),
        (true, _) => reply.ok(),
        (false, count) => reply.count(count),
    }
    Ok(())
}

pub fn pause(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 4 {
        return Err(Error::bad_subcommand(args));
    }
    let holds_reads = match args.get(3).map(Keyword::new).as_deref() {
        None | Some(b"all") => true,
        Some(b"write") => false,
        _ => return Err(Error::Fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
    };
    let length = match integer(&args[2]) {
        Err(_) => Err("ERR timeout is not an integer or out of range"),
        Ok(..0) => Err("ERR timeout is negative"),
        Ok(millis) if millis > i64::MAX - wall_clock() as i64 => Err("ERR timeout is out of range"),
        Ok(millis) => Ok(Duration::from_millis(millis as u64)),
    };
    session.server.clients.pause.start(session, length.map_err(Error::Fixed)?, holds_reads);
    // This has the rest of the caller's own pipeline screened, and so held.
    session.set_replies(session.replies);
    reply.ok();
    Ok(())
}

pub fn unpause(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    session.server.clients.pause.end(session.sender());
    reply.ok();
    Ok(())
}
