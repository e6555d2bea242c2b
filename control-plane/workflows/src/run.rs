//! The context of a job's steps: the job's lease, and cluster connections that are valid only while it is held.

use std::{cmp::Ordering, collections::HashSet, ops::Deref, sync::Arc};

use parking_lot::Mutex;
use tenantry_api_types::ids::ClusterId;
use tenantry_catalog::Result;
use tenantry_fleet::{clusters, releases::StoredRelease};
use tenantry_jobs::{Claim, KindWithSteps, Lease, Stop};
use tenantry_router_core::Reservation;
use tenantry_tenant_schema::{Cluster, LeaseGuard, TenantId};
use uuid::Uuid;

use crate::context::Context;

struct Permit {
    lease: Arc<Lease>,
    _reservation: Reservation,
}

impl LeaseGuard for Permit {
    fn is_valid(&self) -> bool {
        self.lease.is_valid()
    }
}

/// The clusters that a copy goes from and to.
pub struct Ends {
    pub from: Cluster,
    to: Option<Cluster>,
}

impl Ends {
    pub fn to(&self) -> &Cluster {
        self.to.as_ref().unwrap_or(&self.from)
    }
}

pub struct Run {
    claim: Arc<Claim>,
    pub cx: Arc<Context>,
    /// The clusters on which the sessions of the job's earlier workers have been terminated.
    fenced: Mutex<HashSet<ClusterId>>,
}

impl Run {
    pub fn new(claim: Arc<Claim>, cx: Arc<Context>) -> Self {
        Self { claim, cx, fenced: Mutex::default() }
    }

    /// The subject of a job that is on a tenant.
    pub fn tenant(&self) -> TenantId {
        self.subject.into()
    }

    pub async fn release(&self, id: i64) -> Result<StoredRelease, Stop> {
        Ok(self.cx.fleet.releases.get(&mut *self.cx.db().acquire().await?, id).await?)
    }

    /// A cluster, with one connection of its budget.
    pub async fn cluster(&self, id: ClusterId) -> Result<Cluster, Stop> {
        self.cluster_with(id, 1).await
    }

    /// Connections on two clusters, which may be one.
    pub async fn clusters(&self, from: (ClusterId, usize), to: (ClusterId, usize)) -> Result<Ends, Stop> {
        // Acquired in id order, so that two jobs cannot deadlock by each holding the cluster that the other needs.
        Ok(match from.0.cmp(&to.0) {
            Ordering::Equal => Ends { from: self.cluster_with(from.0, from.1 + to.1).await?, to: None },
            Ordering::Less => {
                Ends { from: self.cluster_with(from.0, from.1).await?, to: Some(self.cluster_with(to.0, to.1).await?) }
            }
            Ordering::Greater => {
                Ends { to: Some(self.cluster_with(to.0, to.1).await?), from: self.cluster_with(from.0, from.1).await? }
            }
        })
    }

    /// A cluster, with this many connections of its budget.
    pub async fn cluster_with(&self, id: ClusterId, connections: usize) -> Result<Cluster, Stop> {
        self.note_cluster(id);
        let login = clusters::login_for(&self.cx.fleet.catalog, id, connections).await?;
        let permit = Permit {
            lease: self.lease.clone(),
            _reservation: self.cx.fleet.budgets.of(id.into()).reserve(connections).await,
        };
        let family = format!("tenantry job {} ", Uuid::from(self.id).simple());
        let cluster = Cluster::new(login, format!("{family}{}", self.epoch), connections, Arc::new(permit));
        // An earlier worker's statement may still be running, even if its process is dead.
        if self.epoch > 1 && !self.fenced.lock().contains(&id) {
            cluster.end_other_sessions(&family).await?;
            self.fenced.lock().insert(id);
        }
        Ok(cluster)
    }
}

impl Deref for Run {
    type Target = Claim;

    fn deref(&self) -> &Claim {
        &self.claim
    }
}

/// A kind of job with its steps. `I` is its input.
pub type Workflow<I = ()> = KindWithSteps<Run, I>;
