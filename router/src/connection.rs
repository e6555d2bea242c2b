//! A request's connection, and how it is made fit for the next request.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use axum::{extract::FromRequestParts, http::request::Parts};
use deadpool_postgres::ClientWrapper;
use tokio_postgres::Client;

use crate::{
    Refusal, Tenancy, Tenant,
    budget::{Checkout, Connection},
    extract::tenancy,
};

/// `DISCARD ALL`, except for prepared statements.
const RESET: &str = "ROLLBACK; CLOSE ALL; RESET ROLE; RESET ALL; UNLISTEN *; DISCARD TEMP; DISCARD SEQUENCES; \
                     SELECT pg_catalog.pg_advisory_unlock_all()";
/// A connection that takes longer to reset is still running something, and is closed.
const RESET_TIMEOUT: Duration = Duration::from_millis(500);

/// A connection that is reset when it is dropped, unless it is known to be clean.
pub(crate) struct Guard {
    checkout: Option<Checkout>,
    pub clean: bool,
}

impl Guard {
    pub(crate) async fn open(tenancy: &Tenancy, tenant: &Tenant) -> Result<Self, Refusal> {
        Ok(Self { checkout: Some(tenancy.checkout(tenant).await?), clean: false })
    }

    pub(crate) fn client(&self) -> &ClientWrapper {
        &self.checkout.as_ref().expect("held until dropped").connection
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let Some(checkout) = self.checkout.take().filter(|_| !self.clean) else { return };
        let mut dirty = Dirty(Some(checkout));
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { dirty.reset().await });
        }
    }
}

/// Closes its connection, unless a reset succeeds first.
struct Dirty(Option<Checkout>);

impl Dirty {
    async fn reset(&mut self) {
        let Some(Checkout { connection, .. }) = &self.0 else { return };
        // `BEGIN` keeps `ROLLBACK` from logging a warning when there is nothing to roll back.
        let reset =
            async { tokio::join!(biased; connection.batch_execute("BEGIN"), connection.batch_execute(RESET)).1 };
        if let Ok(Ok(())) = tokio::time::timeout(RESET_TIMEOUT, reset).await {
            self.0 = None;
        }
    }
}

impl Drop for Dirty {
    fn drop(&mut self) {
        if let Some(checkout) = self.0.take() {
            drop(Connection::take(checkout.connection));
        }
    }
}

/// Extracts a connection to the tenant of a [`Caller`](crate::Caller). It derefs to a [`tokio_postgres::Client`].
///
/// When it is dropped, an open transaction is rolled back, settings and locks are reset, and a statement that is still
/// running is cancelled.
pub struct TenantDb(Guard);

/// As [`TenantDb`], for the tenant that the host names, **without asking for a token**. It is for public pages.
pub struct AnonymousDb(pub TenantDb);

impl Deref for TenantDb {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.0.client()
    }
}

impl DerefMut for TenantDb {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.0.checkout.as_mut().expect("held until dropped").connection
    }
}

impl<S: Sync> FromRequestParts<S> for TenantDb {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let tenancy = tenancy(request)?;
        Guard::open(tenancy, tenancy.caller(request).await?.tenant()).await.map(Self)
    }
}

impl<S: Sync> FromRequestParts<S> for AnonymousDb {
    type Rejection = Refusal;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let tenancy = tenancy(request)?;
        Ok(Self(TenantDb(Guard::open(tenancy, &tenancy.host_tenant(request).await?).await?)))
    }
}
