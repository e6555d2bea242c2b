//! Advisory locks, for work that one transaction at a time may do.

use sqlx::PgConnection;
use tenantry_api_types::ids::ClusterId;
use uuid::Uuid;

use crate::error::Result;

/// What may be done by one transaction at a time, across all processes.
#[derive(Clone, Copy)]
pub enum Lock {
    Bootstrap,
    Upkeep,
    Rollouts,
    Hosts(ClusterId),
    Budget(ClusterId),
    NewClusters,
    Lobby,
    DriftPatterns,
}

impl Lock {
    fn key(self) -> (i32, i32) {
        match self {
            Self::Bootstrap => (1, 0),
            Self::Upkeep => (2, 0),
            Self::Rollouts => (3, 0),
            Self::Hosts(cluster) => (4, Uuid::from(cluster).as_u128() as i32),
            Self::Budget(cluster) => (5, Uuid::from(cluster).as_u128() as i32),
            Self::NewClusters => (5, 0),
            Self::Lobby => (6, 0),
            Self::DriftPatterns => (20, 0),
        }
    }

    /// Held until the transaction ends.
    pub async fn take(self, tx: &mut PgConnection) -> Result<()> {
        let (class, object) = self.key();
        sqlx::query("SELECT pg_advisory_xact_lock($1, $2)").bind(class).bind(object).execute(tx).await?;
        Ok(())
    }
}
