//! Deletes expired sessions, tickets, rate-limit counters and messages. Security does not depend on it.

use std::time::Duration;

use sqlx::PgConnection;
use tenantry_catalog::{Result, schedules::is_due};

use crate::{attempts, messages, sessions, tickets};

pub async fn sweep(tx: &mut PgConnection) -> Result<()> {
    if is_due(tx, "sweep-sessions", Duration::from_secs(60)).await? {
        for sql in [sessions::SWEEP, tickets::SWEEP, attempts::SWEEP, messages::SWEEP] {
            sqlx::query(sql).execute(&mut *tx).await?;
        }
    }
    Ok(())
}
