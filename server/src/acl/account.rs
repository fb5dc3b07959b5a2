//! What ties clients to a user while its rules change, and closes them when it loses its rights.

use std::sync::{Arc, RwLock};

use ahash::{AHashMap, AHashSet};

use super::{DEFAULT, User};
use crate::clients::Client;
use crate::locks::{read, write};
use crate::shard::Session;

/// A user that is deleted and then created again has a new one, which its old clients do not share.
pub struct Account(RwLock<Arc<User>>);

impl Account {
    pub fn new(user: User) -> Arc<Self> {
        Arc::new(Self(RwLock::new(user.into())))
    }

    pub fn user(&self) -> Arc<User> {
        read(&self.0).clone()
    }

    pub fn change(self: &Arc<Self>, user: User, revoked: &mut Revoked) {
        let mut current = write(&self.0);
        if !user.has_channels_of(&current) {
            revoked.narrowed.insert(Arc::as_ptr(self), self.clone());
        }
        *current = user.into();
    }

    pub fn close(self: &Arc<Self>, revoked: &mut Revoked) {
        let mut current = write(&self.0);
        *current = current.deleted().into();
        revoked.closed.insert(Arc::as_ptr(self), self.clone());
    }
}

/// Who a client is, as other cores see it.
#[derive(Default)]
pub struct Identity(RwLock<Option<Arc<Account>>>);

impl Identity {
    pub fn user_name(&self) -> Vec<u8> {
        self.user().map_or(DEFAULT.into(), |user| user.name.to_vec())
    }

    /// Its user's rules at this moment, unless they allow everything.
    pub fn restrictions(&self) -> Option<Arc<User>> {
        self.user().filter(|user| !user.is_unrestricted())
    }

    pub(super) fn user(&self) -> Option<Arc<User>> {
        read(&self.0).as_ref().map(|account| account.user())
    }

    pub(super) fn set(&self, account: &Arc<Account>) {
        *write(&self.0) = Some(account.clone());
    }

    fn is_among(&self, accounts: &Accounts) -> bool {
        read(&self.0).as_ref().is_some_and(|it| accounts.contains_key(&Arc::as_ptr(it)))
    }
}

type Accounts = AHashMap<*const Account, Arc<Account>>;

/// The accounts whose clients a change may have to close.
#[derive(Default)]
pub struct Revoked {
    closed: Accounts,
    /// Those that have lost channels.
    narrowed: Accounts,
}

impl Revoked {
    /// Closes those clients. The session that made the change gets its reply first.
    pub fn enforce(self, session: &mut Session) {
        let (clients, mut doomed) = (&session.server.clients, Vec::<Arc<Client>>::new());
        if !self.closed.is_empty() {
            doomed = clients.all();
            doomed.retain(|client| client.identity.is_among(&self.closed));
        }
        if !self.narrowed.is_empty() {
            let mut seen = AHashSet::new();
            clients.channels.visit_subscriptions(|topic, name, client| {
                if client.identity.is_among(&self.narrowed)
                    && client.identity.restrictions().is_some_and(|it| !it.may_hear(topic, name))
                    && seen.insert(client.id)
                {
                    doomed.push(client.clone());
                }
            });
        }
        for client in doomed {
            match client.id == session.client.id {
                true => session.is_closing = true,
                false => client.kill(session.sender()),
            }
        }
        session.screen_the_rest();
    }
}
