//! The personal tenant that a platform may give each new user.

use sqlx::PgConnection;
use tenantry_api_types::{
    ids::AccountId,
    tenants::{NewTenant, TenantKind},
};
use tenantry_catalog::Result;
use tenantry_fleet::tenants;
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::{accounts::users, context::Identity};

/// Once in a user's life. It is not called for someone who is only invited or has only registered.
pub async fn ensure_tenant(identity: &Identity, tx: &mut PgConnection, user: AccountId) -> Result<()> {
    if !identity.settings.access.personal_tenants {
        return Ok(());
    }
    let Some(name) = users::claim_personal_tenant(&mut *tx, user).await? else { return Ok(()) };
    // The slug is public, so it says nothing of the person.
    let slug = format!("u-{:.12}", Uuid::new_v4().simple().to_string());
    let new = NewTenant { slug, name, kind: Some(TenantKind::Person), ..NewTenant::default() };
    let tenant = TenantId::from(Uuid::new_v4());
    tenants::register(&tenants::validate(&new, &identity.fleet)?, &identity.fleet, tx, tenant.into(), None).await?;
    let join = "INSERT INTO memberships (tenant_id, user_id, rank, status) VALUES ($1, $2, 'owner', 'approved')";
    sqlx::query(join).bind(tenant).bind(user).execute(tx).await?;
    Ok(())
}
