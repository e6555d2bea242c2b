//! Reaching tenants from work that no request has started, such as emptying an outbox.

use crate::{Refusal, Tenancy, TenantDb, TenantId, connection::Guard, tenancy::admit};

impl Tenancy {
    /// The ids of all active tenants. Each call asks the control plane.
    pub async fn tenant_ids(&self) -> Result<Vec<TenantId>, Refusal> {
        Ok(self.0.directory.tenant_ids().await?)
    }

    /// A connection to an active tenant, **with no caller and no check of permissions**.
    ///
    /// `app.user_id` and the like are empty, and row-level policies apply. Drop one connection before opening the next:
    /// tasks that each hold one and wait for another can use the budget up.
    pub async fn open(&self, tenant: TenantId) -> Result<TenantDb, Refusal> {
        let record = self.0.cache.tenant_by_id(tenant).await?;
        let record = record.ok_or_else(|| Refusal::unknown_host(format!("there is no tenant {tenant}")))?;
        Guard::anonymous(self, &admit(record)?).await?.hand_over().await
    }
}
