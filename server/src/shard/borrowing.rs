//! Work on all keys: every shard lends its store to this core, and gets it back afterwards.

use std::sync::Arc;

use shale_engine::internal::Millis;

use super::Core;
use super::attachments::Caller;
use super::keyspace::{Context, Extent, Keyspace, Shortage};
use super::loans::busy_error;
use super::message::Message;
use super::part::Part;
use super::store::Store;
use crate::clients::Slot;
use crate::commands::Result;

impl Core {
    /// Does `work` at one point in the order, and serves the blocked clients that it wakes. It
    /// fails while a script is busy.
    pub(super) async fn on_all_keys(
        &self,
        may_write: bool,
        caller: Option<&Caller>,
        work: impl FnOnce(&mut Keyspace<'_>),
    ) -> Result {
        let (mut stores, now) = self.borrow_stores(may_write).await;
        if stores.is_empty() {
            return Err(busy_error(&self.server));
        }
        let context = self.job_context(&stores, now);
        let mut db = Keyspace::new(&mut stores, context);
        db.act_for(caller);
        work(&mut db);
        db.serve(Extent::Everything, &mut Vec::new());
        drop(db);
        self.give_back(stores);
        Ok(())
    }

    /// Serves the blocked clients that a write has left waiting, for want of their other keys.
    pub async fn serve(&self, mut unserved: Vec<Slot>) {
        unserved.retain(|&slot| self.server.clients.blocked.next(slot, 0).is_some());
        while !unserved.is_empty() {
            if self.on_all_keys(true, None, |db| db.ready.append(&mut unserved)).await.is_err() {
                self.next_turn().await;
            }
        }
    }

    /// The stores for another thread, which may keep them. It gets none from a script that is busy.
    pub async fn borrow_all(&self) -> Vec<Box<Store>> {
        self.borrow_stores(true).await.0
    }

    /// All stores or none, and the time of their place in the order.
    pub(super) async fn borrow_stores(&self, may_write: bool) -> (Vec<Box<Store>>, Millis) {
        let ask = || Part::loans(0..self.server.shards(), may_write);
        Part::stores(self.exchange_on_whole_shards(ask).await)
    }

    /// Posts the parts that `ask` makes, until no shard defers its own. Returns their answers.
    pub(super) async fn exchange_on_whole_shards(
        &self,
        ask: impl Fn() -> Vec<Box<Part>>,
    ) -> Vec<Box<Part>> {
        let (requests, mut deferrals) = (Arc::default(), 0);
        loop {
            let mut parts = ask();
            Part::set_patience(&mut parts, deferrals);
            self.exchange(&mut parts, &requests).await;
            let mut barriers = Part::barriers(&parts);
            if barriers.is_empty() {
                return parts;
            }
            self.give_back(Part::stores(parts).0);
            self.exchange(&mut barriers, &requests).await;
            deferrals += 1;
        }
    }

    pub(super) fn job_context(&self, stores: &[Box<Store>], now: Millis) -> Context<'_> {
        Context { server: &self.server, core: self.id, now, shortage: Shortage::trust(stores) }
    }

    pub(super) fn give_back(&self, mut stores: Vec<Box<Store>>) {
        // The client's next write may come before the owners have reported what this freed.
        stores
            .iter_mut()
            .filter(|store| store.is_dirty)
            .for_each(|store| _ = store.engine.settle());
        self.send(stores.into_iter().map(|it| (it.engine.number_in_budget(), Message::Return(it))));
    }
}
