//! Exporting and erasing what the catalog has on one person. Tenants' own tables are the application's to handle.

use serde::Serialize;
use tenantry_api_types::{audit::Entry, people::Member};
use tenantry_catalog::{Catalog, Error, Result, audit};
use utoipa::ToSchema;

use super::read;
use crate::{
    accounts::users::{self, User},
    sessions::{self, Device},
};

#[derive(Serialize, ToSchema)]
pub struct PersonalData {
    user: User,
    memberships: Vec<Member>,
    sessions: Vec<Device>,
    /// What they have done, and what was done to them.
    audit: Vec<Entry>,
}

pub async fn export(catalog: &Catalog, user: User) -> Result<PersonalData> {
    let db = catalog.db();
    let id = user.id;
    audit::record(db, None, &format!("user:{id}"), serde_json::json!({})).await?;
    let memberships = read::of_user(db, id).await?;
    let sessions = sessions::devices(db, id, None).await?;
    Ok(PersonalData { user, memberships, sessions, audit: audit::of_person(db, id).await? })
}

pub async fn erase(catalog: &Catalog, user: &str) -> Result<User> {
    let mut tx = catalog.db().begin().await?;
    let user = User::find(&mut *tx, user).await?;
    let sql = "WITH gone AS (DELETE FROM memberships WHERE user_id = $1 RETURNING tenant_id, rank, status)
               SELECT slug, kind = 'person' FROM gone JOIN tenants t ON t.id = tenant_id
               WHERE rank = 'owner' AND (kind = 'person' OR (gone.status = 'approved' AND state IN ('provisioning', 'ready')))";
    if let Some::<(String, bool)>((slug, is_personal)) =
        sqlx::query_as(sql).bind(user.id).fetch_optional(&mut *tx).await?
    {
        let help = match is_personal {
            true => format!("it is their personal tenant: `tenantry tenant erase {slug}` removes it and its backups"),
            false => format!("hand it over first, with `tenantry member set {slug} EMAIL --rank owner`"),
        };
        return Err(Error::conflict("owner_stays", format!("{} owns {slug}", user.email)).help(help));
    }
    users::delete(&mut *tx, user.id).await?;
    tx.commit().await?;
    Ok(user)
}
