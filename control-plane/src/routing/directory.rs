//! Answers a router's questions from the catalog.

use std::sync::Arc;

use async_trait::async_trait;
use sqlx::FromRow;
use tenantry_router::internal::{Directory, LeaseRequest, Platform, TenantKey, TenantRecord, Unavailable};
use uuid::Uuid;

use super::{leases, signing};
use crate::{
    catalog::Catalog,
    clusters,
    error::{ApiError, Result},
    placements::{StoredPlacement, select_placements},
    settings::Settings,
};

pub struct CatalogDirectory {
    pub catalog: Arc<Catalog>,
    pub settings: Arc<Settings>,
}

#[derive(FromRow)]
struct Row {
    tenant_id: Uuid,
    slug: String,
    name: String,
    suspended: bool,
    sealed_login: Vec<u8>,
    #[sqlx(flatten)]
    placement: StoredPlacement,
}

impl CatalogDirectory {
    pub async fn describe(&self) -> Result<Platform> {
        let settings = &self.settings;
        Ok(Platform {
            base_domain: settings.base_domain.clone(),
            issuer: settings.jwt_issuer.clone(),
            audience: settings.jwt_audience.clone(),
            keys: signing::public_keys(&self.catalog).await?,
            connection_wait_ms: settings.connection_wait.as_millis() as u64,
            offline_grace_ms: settings.offline_grace.as_millis() as u64,
        })
    }

    pub async fn look_up(&self, key: &TenantKey) -> Result<Option<TenantRecord>> {
        let (id, slug, domain) = match key {
            TenantKey::Id(id) => (Some(Uuid::from(*id)), None, None),
            TenantKey::Slug(slug) => (None, Some(slug.as_str()), None),
            TenantKey::Domain(domain) => (None, None, Some(domain)),
        };
        let sql = select_placements!(
            "t.id AS tenant_id, t.slug, t.name, t.suspended, c.sealed_login,",
            "JOIN tenants t ON t.placement_id = p.id JOIN clusters c ON c.id = p.cluster_id
             WHERE t.state = 'ready'
               AND t.id = coalesce($1, (SELECT id FROM tenants WHERE slug = $2), (SELECT tenant_id FROM domains WHERE name = $3))"
        );
        let row: Option<Row> =
            sqlx::query_as(sql).bind(id).bind(slug).bind(domain).fetch_optional(&self.catalog.pool).await?;
        let Some(Row { tenant_id, slug, name, suspended, sealed_login, placement: stored }) = row else {
            return Ok(None);
        };
        let (keyring, placement) = (&self.catalog.keyring, stored.placement());
        let server = clusters::unseal_login(keyring, stored.cluster_id, &sealed_login)?.server;
        Ok(Some(TenantRecord {
            id: tenant_id.into(),
            slug: slug.parse().map_err(ApiError::internal)?,
            name,
            suspended,
            cluster: stored.cluster_id,
            login: server.login(placement.database(), placement.app(), stored.passwords(keyring)?.app),
            limits: stored.limits().unwrap_or(self.settings.limits()),
            schema: placement.schema,
        }))
    }

    pub async fn renew(&self, request: LeaseRequest) -> Result<u32> {
        leases::renew(&self.catalog, request, self.settings.lease).await
    }
}

fn unavailable(error: ApiError) -> Unavailable {
    Unavailable(error.to_string())
}

#[async_trait]
impl Directory for CatalogDirectory {
    async fn platform(&self) -> Result<Platform, Unavailable> {
        self.describe().await.map_err(unavailable)
    }

    async fn tenant(&self, key: &TenantKey) -> Result<Option<TenantRecord>, Unavailable> {
        self.look_up(key).await.map_err(unavailable)
    }

    async fn lease(&self, request: LeaseRequest) -> Result<u32, Unavailable> {
        self.renew(request).await.map_err(unavailable)
    }
}
