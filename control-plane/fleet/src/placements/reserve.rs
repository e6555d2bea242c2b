//! Records a placement in the catalog before its storage is created.

use sqlx::PgConnection;
use tenantry_api_types::ids::{ClusterId, JobId, PlacementId};
use tenantry_catalog::Result;
use tenantry_tenant_schema::{Ident, Isolation, Limits, Locale};

use super::{Purpose, hosts::with_room, state};
use crate::{context::Fleet, releases::StoredRelease};

/// A placement to be made.
pub struct Order<'a> {
    pub purpose: Purpose,
    pub cluster: ClusterId,
    pub isolation: Isolation,
    pub release: &'a StoredRelease,
    /// `None` gives the application no login.
    pub limits: Option<Limits>,
    /// For a copy: its source's schema name. A copy starts empty, and never from a template.
    pub copy_of: Option<Ident>,
}

impl Order<'_> {
    /// From here on the placement belongs to `job`, whose clean-up drops it unless it has been put to use.
    pub async fn reserve(self, fleet: &Fleet, tx: &mut PgConnection, job: JobId) -> Result<PlacementId> {
        self.reserve_in(fleet, tx, job, None).await
    }

    /// As [`Self::reserve`], with a `locale` for a copy whose source's locale is not the cluster's.
    pub async fn reserve_in(
        self,
        fleet: &Fleet,
        tx: &mut PgConnection,
        job: JobId,
        locale: Option<&Locale>,
    ) -> Result<PlacementId> {
        let host = match self.isolation {
            Isolation::Schema => Some(with_room(fleet, tx, self.cluster, self.copy_of.as_ref(), locale).await?),
            Isolation::Database => None,
        };
        let mut template: Option<PlacementId> = None;
        if host.is_none() && self.copy_of.is_none() && self.limits.is_some() && self.release.is_cloneable() {
            let sql = "SELECT id FROM placements WHERE purpose = 'template' AND cluster_id = $1 AND release_id = $2 AND job_id IS NULL
                       LIMIT 1 FOR SHARE";
            template =
                sqlx::query_scalar(sql).bind(self.cluster).bind(self.release.id).fetch_optional(&mut *tx).await?;
        }
        state::insert(tx, &fleet.catalog.keyring, &self, job, host, template).await
    }
}
