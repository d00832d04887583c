//! Holding, seeking and passing on the workspace's lease.

use std::sync::Arc;

use crate::engine::{Result, Tenant};
use crate::store::redis::{Lease, Replica, Signal, Stance};

impl Tenant {
    pub(super) async fn keep_lease(self: Arc<Self>) -> Result<()> {
        // With Redis down nobody else can take the lease either, so a writer goes on.
        self.renew_lease().await?;
        let pause = self.services.config.heartbeat();
        let _ = tokio::time::timeout(pause, self.role.lease_alarm.notified()).await;
        Ok(())
    }

    /// Returns whether this replica holds it.
    pub(in crate::engine) async fn renew_lease(&self) -> Result<bool> {
        let (services, _one_at_a_time) = (&self.services, self.role.lease_calls.lock().await);
        let (me, redis) = (&services.replica, &services.stores.redis);
        let is_unfit = self.role.state.lock().is_unfit || !self.mongo().vitals.is_up();
        let stance = match services.roster.read().prefers(me, self.id) {
            // A replica that cannot commit must not keep the lease from one that can.
            _ if is_unfit || self.is_closed() => Stance::Observe,
            _ if services.leaving.is_cancelled() => Stance::Keep,
            true => Stance::Bid,
            false => Stance::Take,
        };
        let lease = redis.renew_lease(self.id, me, services.config.lease_term, stance).await?;
        let other = lease.holder.clone().filter(|holder| holder != me);
        let is_ours = lease.holder.is_some() && other.is_none() && stance != Stance::Observe;
        if self.note_lease(lease) {
            // So that the writer learns of its new follower.
            redis.signal(other.as_slice(), self.id, Signal::LookAgain).await?;
        }
        Ok(is_ours)
    }

    pub(super) async fn pass_lease(&self, successor: Option<&Replica>) -> Result<()> {
        let (services, _one_at_a_time) = (&self.services, self.role.lease_calls.lock().await);
        let (me, redis) = (&services.replica, &services.stores.redis);
        let Lease { holder, followers, .. } = self.role.state.lock().lease.clone();
        if holder.as_ref() == Some(me) {
            self.note_lease(Lease { holder: successor.cloned(), ..Lease::default() });
            redis.pass_lease(self.id, me, services.config.lease_term, successor).await?;
            redis.signal(&followers, self.id, Signal::LookAgain).await?;
        }
        Ok(())
    }

    /// Returns whether that was news.
    fn note_lease(&self, lease: Lease) -> bool {
        let old = std::mem::replace(&mut self.role.state.lock().lease, lease.clone());
        if old != lease {
            self.role.log_alarm.notify_one();
            self.notify();
        }
        old != lease
    }

    /// The other replica that held the lease when Redis was last heard from.
    pub(in crate::engine) fn other_writer(&self) -> Option<Replica> {
        self.role.state.lock().lease.holder.clone().filter(|holder| self.services.is_other(holder))
    }

    pub(in crate::engine) fn followers(&self) -> Vec<Replica> {
        self.role.state.lock().lease.followers.clone()
    }
}
