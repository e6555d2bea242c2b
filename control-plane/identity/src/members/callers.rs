//! What a router learns of a member.

use sqlx::{PgExecutor, types::Json};
use tenantry_catalog::Result;
use tenantry_protocol::{CallerKey, MemberRecord};
use uuid::Uuid;

/// The `Rights` of the membership `m`, as JSON.
macro_rules! rights_json {
    () => {
        "jsonb_build_object('rank', m.rank, 'grants', m.grants, 'denials', m.denials, 'roles', ARRAY(
             SELECT jsonb_build_object('name', name, 'patterns', patterns) FROM roles WHERE id = ANY(m.roles) ORDER BY name))"
    };
}
pub(crate) use rights_json;

/// The `MemberRecord` of the membership `m`, if it lets its user in.
macro_rules! select_member {
    ($condition:literal) => {
        concat!(
            "SELECT jsonb_build_object('user', m.user_id, 'rights', ",
            rights_json!(),
            ", 'sites', coalesce(a.levels, '{}'), 'defaultSite', a.default_site)
             FROM memberships m JOIN users u ON u.id = m.user_id, LATERAL (
                 SELECT jsonb_object_agg(site_id, level) AS levels, min(site_id::text) FILTER (WHERE is_default) AS default_site
                 FROM site_access WHERE (tenant_id, user_id) = (m.tenant_id, m.user_id)) a
             WHERE m.status = 'approved' AND NOT u.disabled AND ",
            $condition
        )
    };
}

/// The member that a token's session or email stands for. `None` if it has no access.
pub async fn behind_token(db: impl PgExecutor<'_>, key: &CallerKey) -> Result<Option<MemberRecord>> {
    let query = match key {
        CallerKey::Session { id, user: None, .. } => {
            sqlx::query_scalar("SELECT '{}'::jsonb FROM sessions WHERE id = $1 AND user_id IS NULL").bind(id)
        }
        CallerKey::Session { id, generation, user: Some(user) } => {
            let sql = select_member!(
                "m.user_id = $3 AND m.tenant_id = (SELECT tenant_id FROM sessions WHERE (id, generation, user_id) = ($1, $2, $3))"
            );
            sqlx::query_scalar(sql).bind(id).bind(generation).bind(user)
        }
        CallerKey::Email { tenant, email } => sqlx::query_scalar(select_member!("m.tenant_id = $1 AND u.email = $2"))
            .bind(Uuid::from(*tenant))
            .bind(email),
    };
    Ok(query.fetch_optional(db).await?.map(|Json(member)| member))
}
