//! Remembers each tenant's [`Schema`].
//!
//! Every tenant's catalog is read for itself, and schemas are shared when they turn out to be equal. Sharing by release
//! instead would show one tenant what was made by hand in another.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::Mutex;
use tenantry_tenant_schema::{Ident, TenantId, is_own_table};
use tokio::time::Instant;

use super::Schema;
use crate::{Refusal, Tenancy, Tenant, connection::Guard, rest::error::is_lost};

const CAPACITY: u64 = 50_000;
/// How long a change by hand can go unnoticed, if no request names what is new.
const LIFETIME: Duration = Duration::from_secs(30);

/// A tenant, and the one table that was read if not all were.
type Key = (TenantId, Option<Ident>);

pub(crate) struct Schemas {
    by_tenant: moka::future::Cache<Key, Arc<Entry>>,
    by_hash: Mutex<HashMap<u64, Weak<Schema>>>,
}

struct Entry {
    /// As it was before the read.
    tenant: Tenant,
    read_at: Instant,
    schema: Arc<Schema>,
}

impl Default for Schemas {
    fn default() -> Self {
        let by_tenant = moka::future::Cache::builder().max_capacity(CAPACITY).time_to_live(LIFETIME).build();
        Self { by_tenant, by_hash: Mutex::default() }
    }
}

impl Schemas {
    fn share(&self, schema: Schema) -> Arc<Schema> {
        let mut known = self.by_hash.lock();
        let hash = known.hasher().hash_one(&schema);
        if let Some(same) = known.get(&hash).and_then(Weak::upgrade).filter(|other| **other == schema) {
            return same;
        }
        let schema = Arc::new(schema);
        known.retain(|_, other| other.strong_count() > 0);
        known.insert(hash, Arc::downgrade(&schema));
        metrics::gauge!("tenantry_schemas_cached").set(known.len() as f64);
        schema
    }
}

impl Entry {
    fn describes(&self, tenant: &Tenant) -> bool {
        let (then, now) = (&self.tenant.0, &tenant.0);
        (&then.schema_key, &then.login.user) == (&now.schema_key, &now.login.user)
    }
}

impl Tenancy {
    /// With `since`, a schema that was read no earlier than that.
    pub(crate) async fn schema(&self, tenant: &Tenant, since: Option<Instant>) -> Result<Arc<Schema>, Refusal> {
        self.cached(tenant, &(tenant.id(), None), since).await
    }

    /// The whole schema if it is at hand, and otherwise just enough to read one table. Reading the whole takes longer
    /// than a new connection does, which a tenant with few requests would pay for most of them.
    pub(crate) async fn schema_to_read(&self, tenant: &Tenant, table: &str) -> Result<Arc<Schema>, Refusal> {
        match self.0.schemas.by_tenant.get(&(tenant.id(), None)).await {
            Some(entry) if entry.describes(tenant) => Ok(entry.schema.clone()),
            _ => {
                self.cached(tenant, &(tenant.id(), Ident::new(table).ok().filter(|_| !is_own_table(table))), None).await
            }
        }
    }

    /// Reads once for all who wait.
    async fn cached(&self, tenant: &Tenant, key: &Key, since: Option<Instant>) -> Result<Arc<Schema>, Refusal> {
        let cache = &self.0.schemas.by_tenant;
        let mut found = cache.get(key).await;
        loop {
            match found {
                Some(entry) if entry.describes(tenant) && since.is_none_or(|since| entry.read_at >= since) => {
                    return Ok(entry.schema.clone());
                }
                Some(_) => cache.invalidate(key).await,
                None => {}
            }
            let entry = Box::pin(cache.try_get_with_by_ref(key, self.read_schema(tenant, key.1.as_ref()))).await;
            found = Some(entry.map_err(Arc::unwrap_or_clone)?);
        }
    }

    async fn read_schema(&self, tenant: &Tenant, only: Option<&Ident>) -> Result<Arc<Entry>, Refusal> {
        let mut may_reconnect = true;
        loop {
            let mut guard = Guard::anonymous(self, tenant).await?;
            let read_at = Instant::now();
            match guard.read(|client| Schema::read(client, &tenant.0.schema, only)).await {
                Ok(schema) => {
                    guard.clean = true;
                    return Ok(Arc::new(Entry {
                        tenant: tenant.clone(),
                        read_at,
                        schema: self.0.schemas.share(schema),
                    }));
                }
                // The connection may have died while it lay idle.
                Err(error) if is_lost(&error) && std::mem::take(&mut may_reconnect) => {}
                Err(error) => {
                    tracing::warn!(cause = tenantry_tenant_schema::explain(&error), "cannot read a tenant's schema");
                    return Err(Refusal::no_connection("the tenant's tables cannot be listed right now; try again"));
                }
            }
        }
    }
}
