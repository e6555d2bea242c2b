//! A tenant's sites, such as factories and depots.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::{
    access::SiteChange,
    ids::{AccountId, SiteId},
    people::SiteLevel,
};
use tenantry_catalog::{Catalog, Error, Result, input};
use tenantry_fleet::tenants;
use tenantry_protocol::ALL_SITES;
use tenantry_tenant_schema::{Slug, TenantId};
use utoipa::ToSchema;

const MAX_SITES: usize = 1000;

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Site {
    #[schema(value_type = Uuid)]
    pub id: SiteId,
    pub slug: String,
    pub code: Option<String>,
    pub name: String,
    pub location: Option<String>,
    pub time_zone: Option<String>,
    #[schema(value_type = Object)]
    pub settings: Value,
    pub active: bool,
}

pub async fn of(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<Vec<Site>> {
    Ok(sqlx::query_as("SELECT * FROM sites WHERE tenant_id = $1 ORDER BY slug").bind(tenant).fetch_all(db).await?)
}

fn valid_zone(text: &str) -> Result<String> {
    let zone = chrono_tz::TZ_VARIANTS.iter().find(|zone| zone.name().eq_ignore_ascii_case(text.trim()));
    zone.map(ToString::to_string).ok_or_else(|| {
        Error::invalid("bad_time_zone", format!("{} is not a time zone such as Europe/Riga", input::shown(text)))
    })
}

pub async fn set(catalog: &Catalog, tenant: &str, slug: &str, change: SiteChange) -> Result<Site> {
    let slug: Slug = slug.parse().map_err(|error| Error::invalid("bad_slug", error))?;
    if slug.as_str() == ALL_SITES {
        return Err(Error::invalid("bad_slug", format!("the slug \"{slug}\" stands for every site: choose another")));
    }
    let mut tx = catalog.db().begin().await?;
    let tenant = tenants::lock(&mut tx, tenant).await?.id;
    let sql = "INSERT INTO sites AS s (tenant_id, slug, name, code, location, time_zone, settings, active)
               VALUES ($1, $2, coalesce($3, $2), nullif($4, ''), nullif($5, ''), nullif($6, ''), coalesce($7, '{}'), coalesce($8, true))
               ON CONFLICT (tenant_id, slug) DO UPDATE SET name = coalesce($3, s.name), code = nullif(coalesce($4, s.code), ''),
                   location = nullif(coalesce($5, s.location), ''), time_zone = nullif(coalesce($6, s.time_zone), ''),
                   settings = coalesce($7, s.settings), active = coalesce($8, s.active)
               RETURNING *";
    let site = sqlx::query_as(sql)
        .bind(tenant)
        .bind(slug.as_str())
        .bind(change.name.as_deref().map(|name| input::line("a site's name", name, 200)).transpose()?)
        .bind(input::clearable(&change.code, input::short_code)?)
        .bind(input::clearable(&change.location, |text| input::line("a location", text, 500))?)
        .bind(input::clearable(&change.time_zone, valid_zone)?)
        .bind(input::object("settings", &change.settings)?)
        .bind(change.active);
    let site: Site = site.fetch_one(&mut *tx).await?;
    let count: i64 =
        sqlx::query_scalar("SELECT count(*) FROM sites WHERE tenant_id = $1").bind(tenant).fetch_one(&mut *tx).await?;
    input::at_most(count, MAX_SITES, "sites in a tenant")?;
    tx.commit().await?;
    Ok(site)
}

pub async fn remove(catalog: &Catalog, tenant: &str, slug: &str) -> Result<Site> {
    let removed = sqlx::query_as("DELETE FROM sites WHERE (tenant_id, slug) = ($1, lower($2)) RETURNING *");
    let removed =
        removed.bind(tenants::find(catalog.db(), tenant).await?.id).bind(slug).fetch_optional(catalog.db()).await?;
    removed.ok_or_else(|| Error::not_found("site", slug))
}

/// Gives a tenant the sites of a backup, which may be another tenant's.
pub async fn restore(tx: &mut PgConnection, tenant: TenantId, rows: &Value) -> Result<()> {
    let sql = "INSERT INTO sites SELECT $1, id, slug, code, name, location, time_zone, settings, active
               FROM jsonb_populate_recordset(NULL::sites, $2) ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(tenant).bind(rows).execute(tx).await?;
    Ok(())
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct OpenSite {
    #[schema(value_type = Uuid)]
    id: SiteId,
    slug: String,
    name: String,
    code: Option<String>,
    time_zone: Option<String>,
    level: SiteLevel,
    default: bool,
}

/// The active sites that a member may choose. An admin may choose all.
pub async fn open_to(
    db: impl PgExecutor<'_>,
    tenant: TenantId,
    user: AccountId,
    is_admin: bool,
) -> Result<Vec<OpenSite>> {
    let sql = r#"SELECT s.*, CASE WHEN $3 THEN 'admin' ELSE level END AS level, coalesce(is_default, false) AS "default"
                     FROM sites s LEFT JOIN site_access a ON (a.tenant_id, user_id, site_id) = (s.tenant_id, $2, s.id)
                     WHERE s.tenant_id = $1 AND active AND ($3 OR level IS NOT NULL) ORDER BY slug"#;
    Ok(sqlx::query_as(sql).bind(tenant).bind(user).bind(is_admin).fetch_all(db).await?)
}
