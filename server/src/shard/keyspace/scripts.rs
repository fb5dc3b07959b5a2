//! What a script needs of its keyspace.

use std::sync::Arc;
use std::time::Instant;

use shale_engine::internal::Db;

use super::{Keyspace, Suspend};
use crate::acl::{Context, User};
use crate::clients::Source;
use crate::commands::{Command, Error, Result};
use crate::protocol::{Args, Reply};

impl<'a> Keyspace<'a> {
    /// Makes it the keyspace of a loan's scripts.
    pub(in crate::shard) fn lent(mut self, is_confined: bool, pause: &'a dyn Fn(Suspend)) -> Self {
        (self.is_confined, self.pause) = (is_confined, Some(pause));
        self
    }

    /// Runs a script's body. Afterwards the caller's database is selected again.
    pub fn as_script<T>(&mut self, body: impl FnOnce(&mut Self) -> T) -> T {
        let was_admitted = self.is_admitted;
        self.is_in_script = true;
        let result = self.within(self.db, body);
        (self.is_in_script, self.is_admitted) = (false, was_admitted);
        result
    }

    /// Runs a command for a script. It never waits or blocks. Unless `may_be_refused`, a write goes
    /// ahead in a full server too, as far as it needs no more than its own size.
    pub fn call(
        &mut self,
        command: &Command,
        args: Args<'_>,
        may_be_refused: bool,
        reply: &mut Reply,
    ) -> Result {
        self.is_admitted = !may_be_refused;
        let result = self.record(command, args, |db| command.execute(db, args, reply));
        self.track(command, args);
        result
    }

    /// Shows, times and counts a script's command.
    #[inline]
    pub fn record(
        &mut self,
        command: &Command,
        args: Args<'_>,
        run: impl FnOnce(&mut Self) -> Result,
    ) -> Result {
        self.sender().show(Source::Script, self.db, command, args);
        let started = Instant::now();
        let result = run(self);
        self.last_call = started.elapsed();
        self.stats.by_command.of(command).note_calls(1, self.last_call);
        if let Err(error) = &result {
            self.stats.note_failure(command, error);
        }
        result
    }

    /// Whether a script's last command took a whole turn.
    #[inline]
    pub fn was_call_slow(&self) -> bool {
        self.last_call >= self.server.script_turn
    }

    /// The rules of the user that commands run for, unless they allow everything.
    #[inline]
    pub fn restrictions(&self) -> Option<Arc<User>> {
        self.caller?.client.identity.restrictions()
    }

    /// Why a script that runs for `user` may not make a request.
    pub fn denial(&self, user: &User, command: &Command, args: Args<'_>) -> Option<Error> {
        let (denial, server) = (user.denial(command, args)?, self.server);
        if let Some(caller) = self.caller {
            server.acl.log.note_denial(
                server,
                (&caller.client, user),
                Context::Script,
                (denial, args),
            );
        }
        Some(denial.to_error("ERR ACL failure in script: ", user, args))
    }

    pub fn is_in_script(&self) -> bool {
        self.is_in_script
    }

    /// A script's SELECT.
    pub fn change_to(&mut self, db: Db) {
        self.db = db;
    }

    /// Whether commands that need memory are being refused.
    pub fn is_full(&mut self) -> bool {
        self.reserve(1).is_err()
    }

    /// Whether the script was given only the shards of its declared keys.
    pub fn is_confined(&self) -> bool {
        self.is_confined
    }

    /// Lets the core do a turn of its other work, during which another script may run on it.
    pub fn pause(&mut self) {
        // Writes at other shards may need memory that only these stores can give. An ordinary script
        // makes them wait rather than lose a key.
        if self.server.budget.has_waiters()
            && (self.server.folder.is_some() || self.server.scripts.busy().is_some())
        {
            self.reclaim_slice();
        }
        self.pause.inspect(|pause| pause(Suspend::Turn));
    }
}
