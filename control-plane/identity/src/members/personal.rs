//! The personal tenant that a platform may give each new user.

use sqlx::PgConnection;
use tenantry_api_types::{
    ids::AccountId,
    tenants::{NewTenant, TenantKind},
};
use tenantry_catalog::Result;
use tenantry_fleet::{Fleet, tenants};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::accounts::users;

/// Creates a user's personal tenant, at most once ever. Not called for someone who is only invited or registered.
pub async fn ensure_tenant(fleet: &Fleet, tx: &mut PgConnection, user: AccountId) -> Result<()> {
    if !fleet.settings.access.personal_tenants {
        return Ok(());
    }
    let Some(name) = users::claim_personal_tenant(&mut *tx, user).await? else { return Ok(()) };
    // The slug is public, so it says nothing of the person.
    let slug = format!("u-{:.12}", Uuid::new_v4().simple().to_string());
    let new = NewTenant { slug, name, kind: Some(TenantKind::Person), ..NewTenant::default() };
    let tenant = TenantId::from(Uuid::new_v4());
    tenants::register(&tenants::validate(&new, fleet)?, fleet, tx, tenant, None).await?;
    let join = "INSERT INTO memberships (tenant_id, user_id, rank, status) VALUES ($1, $2, 'owner', 'approved')";
    sqlx::query(join).bind(tenant).bind(user).execute(tx).await?;
    Ok(())
}
