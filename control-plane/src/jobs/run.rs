//! What a step works with: one claim of one job.

use std::{cmp::Ordering, collections::HashSet, future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use sqlx::{PgConnection, PgTransaction, types::Json};
use tenantry_migrations::Failure;
use tenantry_router::internal::Reservation;
use tenantry_tenant_schema::{Cluster, Warrant};
use tokio::time::Instant;
use uuid::Uuid;

use super::{failpoints, slot::Slot};
use crate::{app::App, clusters, error::ApiError, releases::StoredRelease};

/// Why a step did not finish.
#[derive(Debug)]
pub enum Stop {
    /// Trying again will not help.
    Failed(String),
    /// Trying again may.
    Trouble(String),
    /// Nothing is wrong. The step runs again after this time.
    Later(Duration),
    /// The step runs again when an operator says so.
    Pause,
    Cancelled,
    /// Another server reaches the store with this URL, and this one does not.
    Elsewhere(String),
    /// The catalog is away or the lease is gone, which says nothing about the job.
    Interrupted(String),
}

impl Stop {
    /// Sets apart a failure that trying again would not cure.
    pub fn tolerate_failure<T>(result: Result<T, Self>) -> Result<Result<T, String>, Self> {
        match result {
            Err(Self::Failed(cause)) => Ok(Err(cause)),
            result => result.map(Ok),
        }
    }

    /// For a request that does a little of a job's work itself.
    pub fn into_refusal(self) -> ApiError {
        match self {
            Self::Failed(cause) | Self::Trouble(cause) | Self::Interrupted(cause) => {
                ApiError::conflict("failed", cause)
            }
            Self::Elsewhere(store) => {
                ApiError::conflict("store_out_of_reach", format!("this server does not reach the store {store}"))
                    .help("ask a server that does; `tenantry store list` names them")
            }
            other => ApiError::internal(format!("{other:?}")),
        }
    }

    fn of(transient: bool, error: impl ToString) -> Self {
        if transient { Self::Trouble(error.to_string()) } else { Self::Failed(error.to_string()) }
    }
}

impl From<ApiError> for Stop {
    fn from(error: ApiError) -> Self {
        if error.is("catalog_unavailable") {
            Self::Interrupted(error.to_string())
        } else {
            Self::Failed(error.to_string())
        }
    }
}

impl From<sqlx::Error> for Stop {
    fn from(error: sqlx::Error) -> Self {
        ApiError::from(error).into()
    }
}

impl From<tenantry_tenant_schema::Error> for Stop {
    fn from(error: tenantry_tenant_schema::Error) -> Self {
        match error {
            tenantry_tenant_schema::Error::WarrantExpired => Self::Interrupted(error.to_string()),
            error => Self::of(error.is_transient(), error),
        }
    }
}

impl From<tenantry_ops::Error> for Stop {
    fn from(error: tenantry_ops::Error) -> Self {
        match error {
            tenantry_ops::Error::Cluster(error) => error.into(),
            error => Self::of(error.is_transient(), error),
        }
    }
}

impl From<tokio_postgres::Error> for Stop {
    fn from(error: tokio_postgres::Error) -> Self {
        tenantry_tenant_schema::Error::from(error).into()
    }
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::of(failure.is_transient(), failure)
    }
}

/// When the lease ends by this process's clock, which is never after the catalog thinks so.
pub(super) struct Lease(pub Mutex<Instant>);

impl Lease {
    fn is_valid(&self) -> bool {
        Instant::now() < *self.0.lock() || failpoints::is_off("lease")
    }
}

struct Permit {
    lease: Arc<Lease>,
    _reservation: Reservation,
}

impl Warrant for Permit {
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
    pub app: Arc<App>,
    pub id: Uuid,
    /// The tenant or cluster that the job is on. Nil if it has none.
    pub subject: Uuid,
    pub(super) epoch: i32,
    pub(super) input: serde_json::Value,
    pub(super) lease: Arc<Lease>,
    pub(super) slot: Slot,
    /// The clusters where the sessions of earlier claims have been ended.
    pub(super) fenced: Mutex<HashSet<Uuid>>,
}

/// Passes over fields that a newer server has added, even in a type that refuses them in a request.
///
/// So a new field must be safe to ignore. Work that an older server would get wrong needs a new kind of job.
fn read_input<T: DeserializeOwned>(input: &serde_json::Value) -> serde_json::Result<T> {
    let mut input = std::borrow::Cow::Borrowed(input);
    loop {
        let error = match serde_path_to_error::deserialize(&*input) {
            Ok(value) => return Ok(value),
            Err(error) => error,
        };
        let path: Vec<_> = error.path().iter().map(|part| part.to_string().replace(['[', ']'], "")).collect();
        let remove = |(field, parents): (&String, &[String])| {
            let parent: String = parents.iter().map(|part| format!("/{part}")).collect();
            input.to_mut().pointer_mut(&parent)?.as_object_mut()?.remove(field)
        };
        if !error.inner().to_string().starts_with("unknown field") || path.split_last().and_then(remove).is_none() {
            return Err(error.into_inner());
        }
    }
}

impl Run {
    pub fn input<T: DeserializeOwned>(&self) -> Result<T, Stop> {
        read_input(&self.input).map_err(|error| Stop::Failed(format!("the job's input cannot be read: {error}")))
    }

    /// A catalog transaction during which nobody can take the job over. Every write of a step goes through one.
    pub async fn tx(&self) -> Result<PgTransaction<'static>, Stop> {
        let mut tx = self.app.db().begin().await?;
        let held = sqlx::query("SELECT FROM jobs WHERE id = $1 AND epoch = $2 AND status = 'running' FOR KEY SHARE");
        match held.bind(self.id).bind(self.epoch).fetch_optional(&mut *tx).await? {
            Some(_) => Ok(tx),
            None if failpoints::is_off("lease") => Ok(tx),
            None => Err(Stop::Interrupted("another process has taken the job over".into())),
        }
    }

    /// For work that no successor can stop, such as writing to a store. It stands still while the lease has lapsed.
    pub async fn while_leased<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            let step =
                poll_fn(|cx| if self.lease.is_valid() { work.as_mut().poll(cx).map(Some) } else { Poll::Ready(None) });
            match step.await {
                Some(output) => return output,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    }

    /// Runs one statement in a transaction of its own.
    pub async fn write(
        &self,
        query: sqlx::query::Query<'_, sqlx::Postgres, sqlx::postgres::PgArguments>,
    ) -> Result<(), Stop> {
        let mut tx = self.tx().await?;
        query.execute(&mut *tx).await?;
        Ok(tx.commit().await?)
    }

    /// Once `tx` commits, the job's work is visible and it can no longer be cancelled.
    pub async fn point_of_no_return(&self, tx: &mut PgConnection) -> Result<(), Stop> {
        sqlx::query("UPDATE jobs SET cancellable = false, cancel_requested = false WHERE id = $1")
            .bind(self.id)
            .execute(tx)
            .await?;
        Ok(())
    }

    /// Tells the operator what the job leaves out. A step that runs again repeats nothing.
    pub async fn warn(&self, warnings: Vec<String>) -> Result<(), Stop> {
        let sql = "UPDATE jobs SET warnings = warnings || $2::text WHERE id = $1 AND $2 <> ALL(warnings)";
        for warning in warnings {
            self.write(sqlx::query(sql).bind(self.id).bind(warning)).await?;
        }
        Ok(())
    }

    pub async fn set_output(&self, output: impl Serialize + Send) -> Result<(), Stop> {
        self.write(sqlx::query("UPDATE jobs SET output = $2 WHERE id = $1").bind(self.id).bind(Json(output))).await
    }

    pub async fn release(&self, id: i64) -> Result<StoredRelease, Stop> {
        Ok(self.app.releases.get(&mut *self.app.db().acquire().await?, id).await?)
    }

    /// A cluster, with one connection of its budget.
    pub async fn cluster(&self, id: Uuid) -> Result<Cluster, Stop> {
        self.cluster_with(id, 1).await
    }

    /// Connections on two clusters, which may be one.
    pub async fn clusters(&self, from: (Uuid, usize), to: (Uuid, usize)) -> Result<Ends, Stop> {
        // Two jobs that each held one cluster and wanted the other would wait for ever, so they go in order.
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

    pub async fn cluster_with(&self, id: Uuid, connections: usize) -> Result<Cluster, Stop> {
        self.slot.note(id);
        let login = clusters::login_for(&self.app, id, connections).await?;
        let permit = Permit { lease: self.lease.clone(), _reservation: self.app.router.reserve(id, connections).await };
        let family = format!("tenantry job {} ", self.id.simple());
        let cluster = Cluster::new(login, format!("{family}{}", self.epoch), connections, Arc::new(permit));
        // An earlier holder's statement may still be running, even if its process is dead.
        if self.epoch > 1 && !self.fenced.lock().contains(&id) {
            cluster.end_other_sessions(&family).await?;
            self.fenced.lock().insert(id);
        }
        Ok(cluster)
    }
}
