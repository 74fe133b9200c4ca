//! Changes subscribers and sites while forwarding. A change is on the disk before it is in force, and
//! in force before it is answered.

use std::sync::{Arc, MutexGuard, PoisonError};

use anyhow::Result;
use weir_files::config::{Config, link_error};
use weir_protocol::control::{Refusal, StoreStatus};
use weir_store::{Roster, Store, Transaction, UnixTime, Update};

use super::reload::Successor;
use super::running::Running;
use super::{Engine, layout};
use crate::dpdk::prefer_numa_node;
use crate::lock;

impl Engine {
    /// Makes the changes of `work`, all of them or none.
    pub(crate) fn change<T>(
        &self,
        work: impl FnOnce(&mut Transaction) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let (mut store, roster, config) = self.store();
        let outcome = self.transact(store.begin(&roster, &config, UnixTime::now()), work);
        *lock(&self.store_status) = store.status();
        outcome
    }

    fn transact<T>(
        &self,
        mut transaction: Transaction,
        work: impl FnOnce(&mut Transaction) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let result = work(&mut transaction)?;
        let Some(update) = transaction.update() else {
            return transaction.commit().map(|()| result);
        };
        let successors =
            self.running().updated_links(&update).map_err(|error| format!("{error:#}"))?;
        transaction.commit()?;
        let mut running = self.running.write().unwrap_or_else(PoisonError::into_inner);
        let signalling = lock(&self.signalling);
        successors.into_iter().for_each(|successor| running.hand_over(successor, &signalling));
        running.roster = Arc::new(update.roster);
        Ok(result)
    }

    /// Ends what was for a time only. Call it several times a second.
    pub(crate) fn expire_changes(&self) -> Result<(), Refusal> {
        lock(&self.store).fold_log_if_idle(UnixTime::now());
        self.change(|transaction| {
            transaction.expire();
            Ok(())
        })
    }

    /// With the roster and the configuration in force, which stay so while the store is held.
    pub(crate) fn store(&self) -> (MutexGuard<'_, Store>, Arc<Roster>, Arc<Config>) {
        let (store, (roster, config)) = (lock(&self.store), self.running().in_force());
        (store, roster, config)
    }

    /// It waits for no disk and no reload.
    pub(crate) fn store_status(&self) -> StoreStatus {
        lock(&self.store_status).clone()
    }
}

impl Running {
    fn updated_links(&self, update: &Update) -> Result<Vec<Successor>> {
        prefer_numa_node(layout::numa_node(&self.config));
        let mut successors = Vec::new();
        for (index, old) in self.links.iter().enumerate() {
            let Some(direction) = self.config.direction_of(&old.name) else { continue };
            let Some(changes) = update.changes(direction) else {
                return self.successors(&self.config, &update.roster);
            };
            if !changes.is_empty() {
                let link =
                    old.link.changed(&changes).map_err(|cause| link_error(&old.name, &cause))?;
                successors.push(Successor::new(index, old, link));
            }
        }
        Ok(successors)
    }
}
