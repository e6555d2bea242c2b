//! The router's `Directory`, implemented on the catalog: lookups of tenants, members and platform settings.

mod equip;

use std::sync::Arc;

use async_trait::async_trait;
pub use equip::equip;
use sqlx::FromRow;
use tenantry_catalog::{Error, Result, audit};
use tenantry_fleet::{Fleet, placements::StoredPlacement, select_placements, usage};
use tenantry_identity::{members, signing};
use tenantry_protocol::{
    AuditEntry, CallerKey, Directory, MemberRecord, Platform, TenantAccess, TenantKey, TenantRecord, Unavailable,
    UsageReport,
};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

pub struct CatalogDirectory {
    pub fleet: Arc<Fleet>,
}

#[derive(FromRow)]
struct Row {
    tenant_id: TenantId,
    slug: String,
    name: String,
    suspended: bool,
    held: bool,
    read_only: bool,
    #[sqlx(json)]
    access: TenantAccess,
    sealed_login: Vec<u8>,
    #[sqlx(flatten)]
    placement: StoredPlacement,
}

/// The `TenantAccess` of the tenant `t`, as JSON. `$4` is the platform's rate limit.
macro_rules! access_json {
    () => {
        "jsonb_build_object('features', t.features, 'rateLimit', coalesce(t.rate_limit, $4),
             'sites', ARRAY(SELECT jsonb_build_object('id', id, 'slug', slug, 'name', name)
                            FROM sites WHERE tenant_id = t.id AND active ORDER BY slug),
             'shares', ARRAY(SELECT jsonb_build_object('with', with_id, 'feature', feature, 'edit', level = 'edit',
                                                       'expires', floor(extract(epoch FROM expires_at)))
                             FROM shares WHERE tenant_id = t.id),
             'apiTokens', ARRAY(SELECT jsonb_build_object('id', id, 'hash', encode(hash, 'hex'),
                                    'rights', jsonb_build_object('grants', patterns), 'expires', floor(extract(epoch FROM expires_at)))
                                FROM api_tokens WHERE tenant_id = t.id))"
    };
}

impl CatalogDirectory {
    pub async fn active_ids(&self) -> Result<Vec<TenantId>> {
        let ids = sqlx::query_scalar::<_, uuid::Uuid>("SELECT id FROM tenants WHERE status = 'active' ORDER BY id");
        Ok(ids.fetch_all(&self.fleet.catalog.pool).await?.into_iter().map(TenantId::from).collect())
    }

    /// The platform-wide settings and public keys that a router needs.
    pub async fn describe(&self) -> Result<Platform> {
        let settings = &self.fleet.settings;
        Ok(Platform {
            base_domain: settings.base_domain.clone(),
            issuer: settings.jwt_issuer.clone(),
            audience: settings.jwt_audience.clone(),
            keys: signing::public_keys(&self.fleet.catalog).await?,
            connection_wait_ms: settings.connection_wait.as_millis() as u64,
            offline_grace_ms: settings.offline_grace.as_millis() as u64,
            cors_origins: settings.access.cors_origins.clone(),
            provider: settings.access.provider(),
        })
    }

    pub async fn look_up(&self, key: &TenantKey) -> Result<Option<TenantRecord>> {
        let (id, slug, domain) = match key {
            TenantKey::Id(id) => (Some(Uuid::from(*id)), None, None),
            TenantKey::Slug(slug) => (None, Some(slug.as_str()), None),
            TenantKey::Domain(domain) => (None, None, Some(domain)),
        };
        let sql = select_placements!(
            concat!(access_json!(), " AS access, t.id AS tenant_id, t.slug, t.name, t.suspended, p.held, p.read_only, c.sealed_login,"),
            "JOIN tenants t ON t.placement_id = p.id JOIN clusters c ON c.id = p.cluster_id
             WHERE t.state = 'ready'
               AND t.id = coalesce($1, (SELECT id FROM tenants WHERE slug = $2), (SELECT tenant_id FROM domains WHERE name = $3))"
        );
        let query =
            sqlx::query_as(sql).bind(id).bind(slug).bind(domain).bind(i64::from(self.fleet.settings.access.rate_limit));
        let Some(Row { tenant_id, slug, name, suspended, held, read_only, access, sealed_login, placement: stored }) =
            query.fetch_optional(&self.fleet.catalog.pool).await?
        else {
            return Ok(None);
        };
        let position = &stored.position;
        let keyring = &self.fleet.catalog.keyring;
        let placement = stored.placement();
        let server = keyring.unseal::<tenantry_tenant_schema::Login>(stored.cluster_id, &sealed_login)?.server;
        let passwords = stored.passwords(keyring)?;
        let mut login = server.primary_first().login(placement.database(), placement.app(), passwords.app);
        login.salted = passwords.app_salted;
        Ok(Some(TenantRecord {
            id: tenant_id,
            slug: slug.parse().map_err(Error::internal)?,
            name,
            suspended,
            held,
            read_only,
            cluster: stored.cluster_id.into(),
            login,
            limits: stored.limits().unwrap_or(self.fleet.settings.limits()),
            borrowed_schemas: placement.borrowed().to_vec(),
            schema: placement.schema,
            schema_key: format!("{}.{}.{}", position.release_id, position.applied, position.complete),
            access,
        }))
    }
}

fn unavailable(error: Error) -> Unavailable {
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

    async fn member(&self, key: &CallerKey) -> Result<Option<MemberRecord>, Unavailable> {
        members::behind_token(&self.fleet.catalog.pool, key).await.map_err(unavailable)
    }

    async fn record(&self, entries: &[AuditEntry]) -> Result<(), Unavailable> {
        audit::record_share_uses(&self.fleet.catalog.pool, entries).await.map_err(unavailable)
    }

    async fn report_usage(&self, report: &UsageReport) -> Result<(), Unavailable> {
        usage::record(&self.fleet.catalog.pool, report).await.map_err(unavailable)
    }

    async fn tenant_ids(&self) -> Result<Vec<TenantId>, Unavailable> {
        self.active_ids().await.map_err(unavailable)
    }

    async fn equip(&self, tenant: TenantId) -> Result<(), Unavailable> {
        equip(&self.fleet, tenant).await.map_err(unavailable)
    }
}
