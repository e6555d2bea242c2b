//! What reaches a session from outside: cancel requests, and changes that take its access away.

use tenantry_router_core::Tenant;

use super::state::{Activity, Origin, Session};
use crate::{
    error::{Result, SqlError, Stop},
    registry::Signal,
};

impl Session {
    pub(super) async fn act_on(&mut self, signal: Signal) -> Result {
        match signal {
            Signal::Cancel => {
                let cancelled = self.cancel().await;
                self.client.cancelled.notify_waiters();
                cancelled
            }
            Signal::Recheck => match self.recheck().await {
                // The catalog is away. The client's next transaction will say so, if it still is.
                Err(Stop::Error(error)) if error.code == "57P03" => Ok(()),
                Err(Stop::Error(error)) => Err(Stop::Fatal(error)),
                other => other,
            },
        }
    }

    /// The session sends the cancel itself, and so cannot give its server connection to another client meanwhile.
    async fn cancel(&mut self) -> Result {
        if self.activity == Activity::Queued {
            return Err(SqlError::new("57014", "canceling statement due to user request").into());
        }
        if self.awaited.iter().any(|awaited| awaited.origin == Origin::Client) {
            let backend = self.server().wire.backend.clone();
            // One that has had no answer may still arrive.
            self.server().is_spoilt |= backend.cancel().await.is_err();
        }
        Ok(())
    }

    /// A driver that has kept the ids of a tenant's own types would fail for good on its new storage, and no pool would
    /// notice. On `_fleet` they differ from the start.
    pub(super) fn require_same_types(&self, tenant: &Tenant) -> Result {
        if self.types_from.as_ref().is_some_and(|login| *login != tenant.0.login.user) {
            let error = SqlError::new("57P01", "the tenant has new storage, in which its types have other ids");
            return Err(error.hint("Connect again.").fatal());
        }
        Ok(())
    }

    async fn recheck(&mut self) -> Result {
        self.leave_if_stopping()?;
        let (shared, access) = (self.shared.clone(), self.access.clone());
        let pipeline = &shared.pipeline;
        access.check(pipeline).await?;
        let held = self.link.as_ref().map(|link| link.tenant.clone()).filter(|tenant| !tenant.0.is_lobby());
        let Some(before) = held.or_else(|| Some(self.home.as_ref()?.tenant.clone())) else { return Ok(()) };
        let chosen = self.chosen().filter(|choice| self.transaction.is_engaged && choice.tenant.id() == before.id());
        let now = match chosen.cloned() {
            Some(choice) => access.renew(pipeline, &choice).await?.tenant,
            None => access.tenant(pipeline, &before).await?.tenant,
        };
        if !self.transaction.is_engaged {
            self.require_same_types(&now)?;
        }
        let is_leaving_storage = now.0.held || now.0.login.user != before.0.login.user;
        match self.link.as_ref().and_then(|link| link.pin) {
            Some(pin) if is_leaving_storage && !self.transaction.is_engaged => {
                let message =
                    format!("the tenant is being moved, and session state ({}) cannot follow it", pin.as_str());
                Err(SqlError::new("57P01", message).hint("Connect again.").fatal())
            }
            _ => Ok(()),
        }
    }
}
