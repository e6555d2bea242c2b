//! The age identities that backups are encrypted with. Each master key brings a new one, and none is ever dropped.

use sqlx::PgConnection;
use tenantry_tenant_schema::Secret;
use uuid::Uuid;

use super::Catalog;
use crate::{error::Result, keyring::Keyring};

pub struct BackupKeys {
    pub newest: Uuid,
    /// Oldest first.
    pub identities: Vec<Secret>,
}

pub async fn backup_keys(catalog: &Catalog) -> Result<BackupKeys> {
    let rows: Vec<(Uuid, Vec<u8>)> =
        sqlx::query_as("SELECT id, sealed FROM backup_keys ORDER BY position").fetch_all(&catalog.pool).await?;
    let identities = rows.iter().map(|(id, sealed)| catalog.keyring.unseal(*id, sealed)).collect::<Result<_>>()?;
    Ok(BackupKeys { newest: rows.last().map(|(id, _)| *id).unwrap_or_default(), identities })
}

pub async fn add_backup_key(tx: &mut PgConnection, keyring: &Keyring, identity: &Secret) -> Result<()> {
    let id = Uuid::new_v4();
    sqlx::query("INSERT INTO backup_keys (id, sealed) VALUES ($1, $2)")
        .bind(id)
        .bind(keyring.seal(id, identity))
        .execute(tx)
        .await?;
    Ok(())
}
