//! A connection for an application's own SQL.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use tenantry_router_core::{ConnectionGuard, Intent, Pipeline, SqlConnection, Tenant};
use tenantry_router_http::Refusal;
use tokio_postgres::Client;

/// Extracts a connection to the tenant of a `Caller`. It derefs to a [`tokio_postgres::Client`].
///
/// Row-level policies see the caller in `app.user_id` and the like. When it is dropped, an open transaction is rolled
/// back, settings and locks are reset, and a statement that is still running is cancelled.
pub struct TenantDb(pub(crate) SqlConnection);

/// As [`TenantDb`], for the tenant that the host names, **without asking for a token**. It is for public pages.
pub struct AnonymousDb(pub TenantDb);

impl TenantDb {
    pub(crate) async fn anonymous(pipeline: &Arc<Pipeline>, tenant: &Tenant) -> Result<Self, Refusal> {
        Ok(Self(ConnectionGuard::anonymous(pipeline, tenant, Intent::MayWrite).await?.into_sql_connection().await?))
    }
}

impl Deref for TenantDb {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0
    }
}

impl DerefMut for TenantDb {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.0
    }
}
