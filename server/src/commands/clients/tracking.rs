//! CLIENT TRACKING and its kin.

use std::sync::atomic::Ordering::SeqCst;

use super::super::prelude::*;
use crate::clients::TrackingMode::{Broadcast, OptIn, OptOut, Reads};
use crate::clients::TrackingOptions;

/// Each new prefix is compared with all the others of its client.
const MAX_PREFIXES: usize = 1024;
const MAX_PREFIX_LEN: usize = 64 << 10;

#[derive(Default)]
struct Request<'a> {
    redirect: Option<i64>,
    prefixes: Vec<&'a [u8]>,
    bcast: bool,
    optin: bool,
    optout: bool,
    noloop: bool,
}

impl<'a> Request<'a> {
    fn parse(session: &Session, args: Args<'a>) -> Result<Self> {
        let (mut request, mut options) = (Self::default(), Options::new(args, 3));
        while let Some(keyword) = options.keyword() {
            match &*keyword {
                b"redirect" if options.remaining() > 0 && request.redirect.is_some() => {
                    return Err(Error::Fixed(
                        "ERR A client can only redirect to a single other client",
                    ));
                }
                b"redirect" => {
                    let id = *request.redirect.insert(integer(options.value()?)?);
                    let missing =
                        Error::Fixed("ERR The client ID you want redirect to does not exist");
                    session.server.clients.find(id).ok_or(missing)?;
                }
                b"prefix" => request.prefixes.push(options.value()?),
                b"bcast" => request.bcast = true,
                b"optin" => request.optin = true,
                b"optout" => request.optout = true,
                b"noloop" => request.noloop = true,
                _ => return Err(SYNTAX),
            }
        }
        Ok(request)
    }

    /// Why it cannot follow the options in force, if there are any.
    fn objection(&self, current: Option<&TrackingOptions>) -> Option<&'static str> {
        let (&Self { bcast, optin, optout, .. }, mode) = (self, current.map(|it| it.mode));
        Some(match () {
            () if !bcast && !self.prefixes.is_empty() => {
                "ERR PREFIX option requires BCAST mode to be enabled"
            }
            () if mode.is_some_and(|mode| (mode == Broadcast) != bcast) => {
                "ERR You can't switch BCAST mode on/off before disabling tracking for this client, \
                and then re-enabling it with a different mode."
            }
            () if bcast && (optin || optout) => {
                "ERR OPTIN and OPTOUT are not compatible with BCAST"
            }
            () if optin && optout => "ERR You can't specify both OPTIN mode and OPTOUT mode",
            () if (optin && mode == Some(OptOut)) || (optout && mode == Some(OptIn)) => {
                "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, \
                and then re-enabling it with a different mode."
            }
            () if self.prefixes.len() + current.map_or(0, |it| it.prefixes.len())
                > MAX_PREFIXES =>
            {
                "ERR a client may track 1024 prefixes at most"
            }
            () if self.prefixes.iter().any(|prefix| prefix.len() > MAX_PREFIX_LEN) => {
                "ERR a prefix may have 64 KiB at most"
            }
            () => return None,
        })
    }

    fn add_prefixes_to(&self, prefixes: &mut Vec<Box<[u8]>>) -> Result {
        for (index, prefix) in self.prefixes.iter().enumerate() {
            let existing = prefixes.iter().map(|other| ("an existing", &other[..]));
            let later = self.prefixes[index + 1..].iter().map(|&other| ("another provided", other));
            let mut others = existing.chain(later);
            if let Some((which, other)) =
                others.find(|it| it.1.starts_with(prefix) || prefix.starts_with(it.1))
            {
                let other = String::from_utf8_lossy(other);
                let rest = format!(
                    "' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap."
                );
                return Err(Error::quoting("ERR Prefix '", prefix, &rest));
            }
        }
        prefixes.extend(self.prefixes.iter().map(|&prefix| prefix.into()));
        prefixes.extend((self.bcast && self.prefixes.is_empty()).then(Box::default));
        prefixes.sort_unstable();
        prefixes.dedup();
        Ok(())
    }
}

fn options(session: &Session) -> Option<TrackingOptions> {
    session.tracker.as_ref().map(|tracker| tracker.options())
}

pub fn tracking(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let (request, current) = (Request::parse(session, args)?, options(session));
    match &*Keyword::new(&args[2]) {
        b"on" => {
            request.objection(current.as_ref()).map_or(Ok(()), |text| Err(Error::Fixed(text)))?;
            let mut prefixes = current.map(|it| it.prefixes).unwrap_or_default();
            request.add_prefixes_to(&mut prefixes)?;
            let modes =
                [(request.bcast, Broadcast), (request.optin, OptIn), (request.optout, OptOut)];
            session.start_tracking(TrackingOptions {
                mode: modes.into_iter().find(|mode| mode.0).map_or(Reads, |mode| mode.1),
                ignores_own_writes: request.noloop,
                redirect: request.redirect,
                prefixes,
            });
        }
        b"off" => session.stop_tracking(),
        _ => return Err(SYNTAX),
    }
    reply.ok();
    Ok(())
}

pub fn caching(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let refusal = match (&*Keyword::new(&args[2]), session.tracker.as_ref().map(|it| it.mode())) {
        (_, None) => {
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled"
        }
        (b"yes", Some(OptIn)) | (b"no", Some(OptOut)) => {
            session.is_caching_marked = true;
            reply.ok();
            return Ok(());
        }
        (b"yes", _) => {
            "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."
        }
        (b"no", _) => {
            "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."
        }
        _ => return Err(SYNTAX),
    };
    Err(Error::Fixed(refusal))
}

pub fn getredir(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.integer(options(session).map_or(-1, |options| options.redirect.unwrap_or(0)));
    Ok(())
}

pub fn trackinginfo(session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let TrackingOptions { mode, ignores_own_writes, prefixes, .. } =
        options(session).unwrap_or_default();
    let flags = [
        (if session.tracker.is_some() { "on" } else { "off" }, true),
        ("bcast", mode == Broadcast),
        ("optin", mode == OptIn),
        ("caching-yes", mode == OptIn && session.is_caching_marked),
        ("optout", mode == OptOut),
        ("caching-no", mode == OptOut && session.is_caching_marked),
        ("noloop", ignores_own_writes),
        (
            "broken_redirect",
            session.tracker.as_ref().is_some_and(|it| it.is_redirect_broken.load(SeqCst)),
        ),
    ];
    let flags = flags.iter().filter(|flag| flag.1);
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.clone().count());
    flags.for_each(|flag| reply.bulk(flag.0));
    reply.bulk("redirect");
    getredir(session, args, reply)?;
    reply.bulk("prefixes");
    reply.bulks(prefixes.len(), prefixes.iter().map(|prefix| &prefix[..]));
    Ok(())
}
