//! The personal tenant that a platform may give each new user.

use sqlx::PgConnection;
use tenantry_api_types::tenants::{NewTenant, TenantKind};
use tenantry_catalog::Result;
use tenantry_fleet::tenants;
use uuid::Uuid;

use crate::app::App;

/// Once in a user's life. It is not called for someone who is only invited or has only registered.
pub async fn ensure_tenant(app: &App, tx: &mut PgConnection, user: Uuid) -> Result<()> {
    let first = "UPDATE users SET had_personal_tenant = true WHERE id = $1 AND NOT had_personal_tenant RETURNING name";
    if !app.settings.access.personal_tenants {
        return Ok(());
    }
    let Some(name) = sqlx::query_scalar(first).bind(user).fetch_optional(&mut *tx).await? else { return Ok(()) };
    // The slug is public, so it says nothing of the person.
    let slug = format!("u-{:.12}", Uuid::new_v4().simple().to_string());
    let new = NewTenant { slug, name, kind: Some(TenantKind::Person), ..NewTenant::default() };
    let tenant = Uuid::new_v4();
    tenants::register(&tenants::validate(&new, &app.fleet)?, &app.fleet, tx, tenant, None).await?;
    let join = "INSERT INTO memberships (tenant_id, user_id, rank, status) VALUES ($1, $2, 'owner', 'approved')";
    sqlx::query(join).bind(tenant).bind(user).execute(tx).await?;
    Ok(())
}
