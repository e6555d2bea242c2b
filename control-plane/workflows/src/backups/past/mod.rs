//! Loads what a tenant held earlier into a job's scratch storage: from a backup, from its cluster's archive, or from
//! another server that is a copy of its cluster.

mod files;
mod position;
mod server;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use tenantry_api_types::{
    backups::Destination,
    ids::{BackupId, ClusterId},
    words::{some_of, time},
};
use tenantry_catalog::{Error, Result, input};
use tenantry_fleet::{
    clusters,
    history::{self, Period},
    placements,
};
use tenantry_jobs::Stop;
use tenantry_ops::{copy::Source, objects::Object};
use tenantry_tenant_schema::{Cluster, Login, TenantId};

use super::{
    Owner, archives,
    manifest::{Contents, Manifest},
    unpack::{self, Target},
    vault::Vault,
};
use crate::{context::Context, file_stores::Hold, run::Run};

/// A job's input has these fields at its top level, where an archive's retention looks for `at`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
pub(super) enum Past {
    Backup {
        backup_id: BackupId,
    },
    /// A provider's point-in-time copy. `at` is the moment that it holds, if the operator has said.
    Server {
        past_of: TenantId,
        sealed_login: Vec<u8>,
        at: Option<DateTime<Utc>>,
    },
    Moment {
        past_of: TenantId,
        at: DateTime<Utc>,
    },
}

/// The files that the loaded rows name. Their contents have not been touched yet.
pub(super) enum Files {
    None,
    OfBackup(Box<(Vault, Manifest)>),
    Named { tenant: TenantId, objects: Vec<Object>, _hold: Hold },
}

impl Past {
    /// The one that a request names in `backup`, `at` and `from_server`. With none of them, it is the newest backup.
    pub(super) async fn choose(cx: &Context, owner: &Owner, wish: &Destination) -> Result<Self> {
        if wish.backup.is_some() && (wish.at.is_some() || wish.from_server.is_some()) {
            return Err(Error::invalid(
                "bad_source",
                "a restore takes a backup, or a moment or a server, but not both",
            ));
        }
        let past_of = owner.id;
        match (&wish.from_server, wish.at.as_deref()) {
            (Some(url), at) => {
                let now = sqlx::query_scalar("SELECT clock_timestamp()").fetch_one(cx.db()).await?;
                let at = at.map(|text| input::past_moment(text, now)).transpose()?;
                let login = Login::parse(url.expose()).map_err(|error| Error::invalid("bad_url", error))?;
                clusters::require_outside_fleet(&cx.fleet, &login).await?;
                Ok(Self::Server { past_of, sealed_login: cx.catalog.keyring.seal(past_of, &login), at })
            }
            (None, Some(at)) => Ok(Self::Moment { past_of, at: archives::covered_moment(cx, past_of, at).await?.0 }),
            (None, None) => {
                cx.stores.require()?;
                Ok(Self::Backup { backup_id: super::choose(cx.db(), owner, wish.backup).await?.id })
            }
        }
    }

    pub(super) fn backup_id(&self) -> Option<BackupId> {
        if let Self::Backup { backup_id } = self { Some(*backup_id) } else { None }
    }

    /// Takes a server's login out of the job's input, once no attempt can need it. `tx` is the job's.
    pub(super) async fn forget_login(run: &Run, tx: &mut PgConnection) -> Result<(), Stop> {
        run.replace_input("sealedLogin", serde_json::json!([])).execute(tx).await?;
        Ok(())
    }

    /// Builds storage that belongs to the job, in place of any from an earlier attempt, and checks it against its source.
    /// It is left at the migration that the tenant had reached then.
    pub(super) async fn load(&self, run: &Run, target: &Target) -> Result<Files, Stop> {
        match self {
            Self::Backup { backup_id } => {
                let (vault, manifest) = unpack::manifest_of(&super::get(run.db(), *backup_id).await?, &run.cx).await?;
                unpack::from_store(run, &vault, &manifest, target).await?;
                Ok(Files::OfBackup(Box::new((vault, manifest))))
            }
            Self::Server { past_of, sealed_login, at } => {
                let server = server::open(run, run.catalog.keyring.unseal(*past_of, sealed_login)?);
                let periods = history::periods(run.db(), *past_of).await?;
                let (period, at) = server::find_tenant(run, &server, &periods, *at).await?;
                copy(run, &server, (*past_of, &periods), (period, at), target).await
            }
            Self::Moment { past_of, at } => {
                let periods = history::periods(run.db(), *past_of).await?;
                let period = history::period_at(&periods, *at)?;
                let placement = period.stored.placement();
                let replayed = archives::replay(run, period.stored.cluster_id, &placement.database(), *at).await?;
                let is_open = server::is_open(replayed.cluster(), &placement).await?;
                if is_open.is_none() {
                    return Err(Stop::Failed(format!(
                        "by the clock of the cluster {}, the tenant was not there at {}: choose a moment further from its \
                         creation, move or restore",
                        period.cluster,
                        time(*at)
                    )));
                }
                // A recovered history may lack the tenant's last move or restore.
                let known = sqlx::query("SELECT FROM clusters WHERE id = $1").bind(period.stored.cluster_id);
                if is_open == Some(false) && known.fetch_optional(run.db()).await?.is_none() {
                    run.warn(vec![server::CLOSED.into()]).await?;
                }
                copy(run, replayed.cluster(), (*past_of, &periods), (period, Some(*at)), target).await
            }
        }
    }
}

/// Copies the storage of `period` from a server outside the fleet, which holds the moment `at`.
async fn copy(
    run: &Run,
    server: &Cluster,
    (tenant, periods): (TenantId, &[Period]),
    (period, at): (&Period, Option<DateTime<Utc>>),
    target: &Target,
) -> Result<Files, Stop> {
    let placement = period.stored.placement();
    let reader = Source::open(server, &placement).await?;
    let hold = if reader.origin.is_supabase() { Some(Hold::take(run.db(), tenant).await?) } else { None };
    let snapshot = reader.snapshot().await?;
    let tables = snapshot.digests().await?;
    let emptied = snapshot.tables.iter().filter(|table| table.is_unlogged && tables[&table.name].rows == 0);
    let emptied: Vec<_> = emptied.map(|table| table.name.as_str()).collect();
    if !emptied.is_empty() {
        let names = some_of(emptied.iter().copied(), emptied.len());
        run.warn(vec![format!(
            "unlogged tables are empty in the source, since their rows are not in the WAL: {names}"
        )])
        .await?;
    }
    let position = position::fitting(run, periods, period, at, &tables).await?;
    let release = position.release_id;
    let contents = Contents::describe_at(&run.cx.fleet, position, reader.origin.clone(), &snapshot, tables).await?;

    let stored = unpack::prepare(run, &placement.schema, contents.origin.locale(), release, target).await?;
    run.write(placements::note_contents(stored.id, tenant)).await?;
    let cluster = run.cluster(target.cluster).await?;
    unpack::fill(run, &cluster, &stored, &contents, Box::pin(reader.dump(Some(&snapshot)).await?)).await?;
    Ok(match hold {
        Some(_hold) => Files::Named { tenant, objects: snapshot.objects().await?, _hold },
        None => Files::None,
    })
}

impl Files {
    /// Gives the job's tenant the contents that it lacks, in the store for this cluster.
    pub(super) async fn restore(&self, run: &Run, cluster: ClusterId) -> Result<(), Stop> {
        match self {
            Self::None => Ok(()),
            Self::OfBackup(backup) => super::files::restore(run, &backup.0, &backup.1, cluster).await,
            Self::Named { tenant, objects, .. } => files::collect(run, *tenant, objects, cluster).await,
        }
    }
}
