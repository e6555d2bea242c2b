//! Memberships, as a tenant sees them and as a person does.

use serde::{Deserialize, Serialize};
use sqlx::PgExecutor;
use tenantry_api_types::{
    ids::AccountId,
    paging::Page,
    people::{Member, MemberFilter, MemberStatus, Rank},
    tenants::{TenantKind, TenantStatus},
};
use tenantry_catalog::{Catalog, PageQuery, Result};
use tenantry_tenant_schema::TenantId;
use utoipa::ToSchema;

// Inviting or registering an email must not show who is behind it.
macro_rules! select_members {
    ($rest:literal) => {
        concat!(
            "SELECT t.slug AS tenant, m.user_id, u.email, nullif(coalesce(m.known_as, u.name), '') AS name,
                    CASE WHEN m.known_as IS NULL OR u.phone_opens = t.id THEN u.phone END AS phone, m.rank, m.status, m.grants, m.denials,
                    ARRAY(SELECT name FROM roles WHERE id = ANY(m.roles) ORDER BY name) AS roles, m.created_at, m.awaits_consent,
                    to_jsonb(ARRAY(SELECT jsonb_build_object('site', s.slug, 'level', level, 'default', is_default)
                                   FROM site_access a JOIN sites s ON (s.tenant_id, s.id) = (a.tenant_id, a.site_id)
                                   WHERE (a.tenant_id, a.user_id) = (t.id, u.id) ORDER BY s.slug)) AS sites
             FROM memberships m JOIN users u ON u.id = m.user_id JOIN tenants t ON t.id = m.tenant_id ",
            $rest
        )
    };
}

/// A tenant that a person belongs to.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct Membership {
    #[schema(value_type = Uuid)]
    pub tenant_id: TenantId,
    pub slug: String,
    pub name: String,
    pub code: Option<String>,
    pub kind: TenantKind,
    pub tenant_status: TenantStatus,
    pub rank: Rank,
    pub status: MemberStatus,
    /// Where they land when they sign in on the base domain.
    pub primary: bool,
}

impl Membership {
    /// The primary one first.
    pub async fn of(db: impl PgExecutor<'_>, user: AccountId) -> Result<Vec<Self>> {
        let sql = r#"SELECT tenant_id, slug, name, code, kind, t.status AS tenant_status, rank, m.status, row_number() OVER best = 1 AS "primary"
                     FROM memberships m JOIN tenants t ON t.id = tenant_id WHERE user_id = $1 AND state NOT IN ('deleted', 'purging')
                     WINDOW best AS (ORDER BY m.status <> 'approved', made_primary_at DESC NULLS LAST, m.created_at)
                     ORDER BY "primary" DESC, slug"#;
        Ok(sqlx::query_as(sql).bind(user).fetch_all(db).await?)
    }

    pub fn is_open(&self) -> bool {
        self.status == MemberStatus::Approved && self.tenant_status == TenantStatus::Active
    }
}

/// The first 1,000 members of any tenant who await approval, oldest first.
pub async fn waiting(catalog: &Catalog) -> Result<Vec<Member>> {
    Ok(sqlx::query_as(select_members!("WHERE m.status = 'pending' ORDER BY m.created_at LIMIT 1000"))
        .fetch_all(catalog.db())
        .await?)
}

pub async fn get(db: impl PgExecutor<'_>, tenant: TenantId, user: AccountId) -> Result<Option<Member>> {
    Ok(sqlx::query_as(select_members!("WHERE t.id = $1 AND u.id = $2"))
        .bind(tenant)
        .bind(user)
        .fetch_optional(db)
        .await?)
}

pub(super) async fn of_user(db: impl PgExecutor<'_>, user: AccountId) -> Result<Vec<Member>> {
    Ok(sqlx::query_as(select_members!("WHERE u.id = $1 ORDER BY t.slug")).bind(user).fetch_all(db).await?)
}

pub async fn list(
    db: impl PgExecutor<'_>,
    tenant: TenantId,
    filter: &MemberFilter,
    page: &PageQuery,
) -> Result<Page<Member>> {
    let sql = select_members!(
        "WHERE t.id = $1 AND u.email > $2 AND coalesce(m.status = $3, true)
               AND strpos(lower(concat(u.email, ' ', coalesce(m.known_as, u.name))), lower($5)) > 0 ORDER BY u.email LIMIT $4"
    );
    let members = sqlx::query_as(sql)
        .bind(tenant)
        .bind(page.cursor.as_deref().unwrap_or_default())
        .bind(filter.status)
        .bind(page.fetch_limit()?)
        .bind(filter.search.as_deref().unwrap_or_default().trim());
    Ok(page.of(members.fetch_all(db).await?, |member: &Member| member.email.clone()))
}

/// How many of its members wait for approval.
pub async fn count_waiting(db: impl PgExecutor<'_>, tenant: TenantId) -> Result<i64> {
    Ok(sqlx::query_scalar("SELECT count(*) FROM memberships WHERE tenant_id = $1 AND status = 'pending'")
        .bind(tenant)
        .fetch_one(db)
        .await?)
}
