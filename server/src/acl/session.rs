//! Who a session is, and the checks of its requests.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::{Context, Denial, User};
use crate::clients::Topic;
use crate::commands::{Command, Error, Flag, Result};
use crate::locks::read;
use crate::protocol::Args;
use crate::shard::Session;

const NO_AUTH: Error = Error::Fixed("NOAUTH Authentication required.");
const WRONG_PASSWORD: Error =
    Error::Fixed("WRONGPASS invalid username-password pair or user is disabled.");

/// What a session keeps of its user.
#[derive(Default)]
pub struct Access {
    /// When the rest was last brought up to date.
    epoch: u64,
    is_authenticated: bool,
    /// Its user, unless that may do everything.
    restrictions: Option<Arc<User>>,
    /// Whether its requests are the steps of a command that has been allowed as a whole.
    pub is_vouched_for: bool,
}

impl Session {
    /// Follows the start of a connection, and RESET.
    pub fn greet(&mut self) {
        self.client.identity.set(&self.server.acl.default);
        self.access.is_authenticated = self.server.acl.is_open.load(SeqCst);
        self.look_up_user();
    }

    /// Whether it has yet to authenticate.
    #[inline]
    pub fn is_stranger(&self) -> bool {
        !self.access.is_authenticated && !self.server.acl.is_open.load(SeqCst)
    }

    /// Whether it may not simply run every command.
    #[inline]
    pub fn is_restricted(&mut self) -> bool {
        self.restrictions().is_some() || self.is_stranger()
    }

    #[inline]
    fn restrictions(&mut self) -> Option<&User> {
        if self.access.epoch != self.server.acl.epoch.load(SeqCst) {
            self.look_up_user();
        }
        self.access.restrictions.as_deref()
    }

    #[cold]
    fn look_up_user(&mut self) {
        self.access.epoch = self.server.acl.epoch.load(SeqCst);
        self.access.restrictions = self.client.identity.restrictions();
        self.is_closing |= self.access.restrictions.as_ref().is_some_and(|user| user.is_deleted);
        self.screen_the_rest();
    }

    /// Why it may not run a request.
    #[inline]
    pub fn denial(&mut self, command: &Command, args: Args<'_>) -> Option<Error> {
        if self.access.is_vouched_for {
            return None;
        } else if self.is_stranger() && !command.has(Flag::NoAuth) {
            return Some(NO_AUTH);
        }
        let (denial, user) = self.logged_denial(command, args)?;
        Some(denial.to_error("NOPERM ", user, args))
    }

    /// Why it may not run a queued command, now that its turn has come.
    pub fn denial_in_exec(&mut self, command: &Command, args: Args<'_>) -> Option<Error> {
        self.logged_denial(command, args).map(|(denial, _)| denial.to_error_in_exec())
    }

    #[inline]
    fn logged_denial(&mut self, command: &Command, args: Args<'_>) -> Option<(Denial, &User)> {
        let denial = self.restrictions()?.denial(command, args)?;
        self.show_progress();
        let (server, user) = (&self.server, self.access.restrictions.as_deref()?);
        server.acl.log.note_denial(server, (&self.client, user), self.context(), (denial, args));
        Some((denial, user))
    }

    /// The same question, without an entry in the log.
    pub fn would_be_denied(&mut self, command: &Command, args: Args<'_>) -> bool {
        self.restrictions().is_some_and(|user| user.denial(command, args).is_some())
    }

    /// Follows a subscription, which a change to its user just now may have missed.
    pub fn confirm_subscription(&mut self, topic: Topic, name: &[u8]) {
        if self.restrictions().is_some_and(|user| !user.may_hear(topic, name)) {
            self.client.kill(self.sender());
        }
    }

    /// After a failure it stays who it was.
    pub fn authenticate(&mut self, user: &[u8], password: &[u8]) -> Result {
        self.authenticate_by(b"AUTH", user, password)
    }

    /// `command` is for the log.
    pub fn authenticate_by(&mut self, command: &[u8], name: &[u8], password: &[u8]) -> Result {
        let (server, client) = (&self.server, &self.client);
        // Under the lock, so that whoever deletes the user finds this client.
        let accounts = read(&server.acl.accounts);
        let account = accounts.get(name);
        let is_valid = User::admits(account.map(|it| it.user()).as_deref(), password);
        account.filter(|_| is_valid).inspect(|account| client.identity.set(account));
        drop(accounts);
        if !is_valid {
            self.show_progress();
            server.acl.log.note_wrong_password(
                server,
                Some(client),
                self.context(),
                (command, name),
            );
            return Err(WRONG_PASSWORD);
        }
        self.access.is_authenticated = true;
        self.look_up_user();
        Ok(())
    }

    fn context(&self) -> Context {
        match self.transaction.is_open() || self.is_in_exec {
            true => Context::Transaction,
            false => Context::Request,
        }
    }
}
