//! Onboarding: claim a spare in one transaction, or else build the storage in a job.

use std::sync::Arc;

use axum::{
    extract::State,
    http::{HeaderMap, StatusCode},
};
use serde::{Deserialize, Serialize};
use sqlx::{PgConnection, types::Json as Jsonb};
use tenantry_tenant_schema::Isolation;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Branding, Tenant, TenantKind, TenantStatus, profile::Profile, valid_labels, valid_name, valid_slug};
use crate::{
    access::features,
    api::{Data, Json, Outcome, input, plain_name},
    app::App,
    clusters,
    error::{ApiError, Result},
    jobs::{Job, Kind, Run, Stop, step},
    people,
    placements::{self, Order, Purpose, StoredPlacement},
    releases::StoredRelease,
};

pub static CREATE: Kind = Kind {
    // The slug is free at once, even if the cluster is down and the clean-up has to wait. One that was approved
    // keeps its slug and its members, and can be approved again.
    on_giving_up: Some(
        "WITH abandoned AS (UPDATE placements SET purpose = 'scratch' WHERE job_id = $1 RETURNING id),
              waiting AS (UPDATE tenants SET state = 'pending', placement_id = NULL WHERE placement_id IN (TABLE abandoned) AND request IS NOT NULL)
         DELETE FROM tenants WHERE placement_id IN (TABLE abandoned) AND request IS NULL",
    ),
    ..Kind::attempt(
        "create-tenant",
        &[
            step!("reserve", reserve_again, undo: placements::clean_up),
            step!("create-host", placements::create_host),
            step!("create-storage", placements::create_storage),
            step!("migrate", placements::run_migrations),
            step!("activate", activate),
        ],
    )
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewTenant {
    /// Its subdomain: 1 to 63 of a-z, 0-9 and inner hyphens
    pub slug: String,
    /// Its name for people [default: the slug]
    #[arg(long, value_name = "TEXT")]
    pub name: Option<String>,
    /// `database` or `schema` [default: the server's setting]
    #[arg(long, value_name = "MODE")]
    #[schema(value_type = Option<String>)]
    pub isolation: Option<Isolation>,
    /// Where to put it [default: the emptiest cluster]
    #[arg(long, value_name = "NAME")]
    pub cluster: Option<String>,
    /// Keep it on clusters of this region
    #[arg(long)]
    pub region: Option<String>,
    /// Labels, by which a rollout picks canaries
    #[arg(long = "label", value_name = "LABEL")]
    #[serde(default)]
    pub labels: Vec<String>,
    /// [default: organization]
    #[arg(long)]
    pub kind: Option<TenantKind>,
    /// A short unique code, such as a customer number; people register with it
    #[arg(long)]
    pub code: Option<String>,
    /// Types, whose default features it gets
    #[arg(long = "type", value_name = "TYPE")]
    #[serde(default)]
    pub types: Vec<String>,
    #[command(flatten)]
    #[serde(default)]
    pub branding: Branding,
    /// A JSON object of your own, which its members can read
    #[arg(long, value_name = "JSON", value_parser = input::parse_object)]
    #[schema(value_type = Option<Object>)]
    pub settings: Option<serde_json::Map<String, serde_json::Value>>,
    /// Give it no storage, and admit nobody, until it is approved
    #[arg(long)]
    #[serde(default)]
    pub pending: bool,
    /// Its first owner, who is invited by mail if they are new and mail is set up
    #[arg(long, value_name = "EMAIL")]
    pub owner: Option<String>,
}

impl NewTenant {
    /// The same request, in the form that is stored.
    pub fn validate(&self, app: &App) -> Result<Self> {
        let slug = valid_slug(app, &self.slug)?.to_string();
        self.profile().check()?;
        Ok(Self {
            name: Some(valid_name(self.name.as_ref().unwrap_or(&slug))?),
            isolation: Some(self.isolation.unwrap_or(app.fleet_settings().isolation)),
            cluster: self.cluster.as_ref().map(|name| plain_name("cluster name", name)).transpose()?,
            region: self.region.as_ref().map(|region| plain_name("region", region)).transpose()?,
            labels: valid_labels(&self.labels)?,
            owner: self.owner.as_deref().map(people::valid_email).transpose()?,
            slug,
            ..self.clone()
        })
    }

    fn profile(&self) -> Profile<'_> {
        Profile { code: &self.code, branding: &self.branding, settings: &self.settings }
    }

    /// As it is kept, which is without the owner, whose email must be erasable.
    fn impersonal(&self) -> Self {
        Self { owner: None, ..self.clone() }
    }

    /// Chooses its cluster, and refuses if the release cannot run in its mode.
    pub async fn order<'a>(&self, app: &App, tx: &mut PgConnection, release: &'a StoredRelease) -> Result<Order<'a>> {
        let isolation = self.isolation.unwrap_or(app.fleet_settings().isolation);
        if let Some(reason) = release.database_only().filter(|_| isolation == Isolation::Schema) {
            return Err(ApiError::invalid(
                "database_only",
                format!("{reason}, so a schema tenant cannot run the current release"),
            )
            .help("use --isolation database, or write the migrations without naming a schema"));
        }
        let cluster = clusters::choose(tx, self.cluster.as_deref(), self.region.as_deref()).await?;
        Ok(Order {
            purpose: Purpose::Tenant,
            cluster,
            isolation,
            release,
            limits: Some(app.fleet_settings().limits),
            copy_of: None,
        })
    }

    /// Takes the slug. The tenant has no storage yet.
    pub async fn insert(&self, tx: &mut PgConnection, id: Uuid, idempotency_key: Option<&str>) -> Result<()> {
        let sql = "INSERT INTO tenants (id, slug, name, state, region, labels, idempotency_key, created_by, kind, request)
                   VALUES ($1, $2, $3, CASE WHEN $9 IS NULL THEN 'provisioning' ELSE 'pending' END, $4, $5, $6, $7, $8, $9::jsonb)";
        let insert = sqlx::query(sql).bind(id).bind(&self.slug).bind(&self.name).bind(&self.region).bind(&self.labels);
        let insert = insert
            .bind(idempotency_key)
            .bind(idempotency_key.map(|_| Jsonb(self.impersonal())))
            .bind(self.kind.unwrap_or_default());
        match insert
            .bind(self.pending.then(|| Jsonb(self.impersonal())))
            .execute(&mut *tx)
            .await
            .map_err(ApiError::from)
        {
            Err(error) if error.is("slug_taken") => {
                return Err(ApiError::conflict("slug_taken", format!("the slug \"{}\" is taken", self.slug))
                    .help("choose another; a deleted tenant keeps its slug until it is purged"));
            }
            result => result?,
        };
        self.profile().store(tx, id).await?;
        features::change_types(tx, id, &self.types, &[]).await
    }

    /// Adds the tenant, and returns its job unless it is pending or a spare has made that needless.
    pub async fn begin(
        &self,
        app: &App,
        tx: &mut PgConnection,
        id: Uuid,
        idempotency_key: Option<&str>,
    ) -> Result<Option<Uuid>> {
        self.insert(tx, id, idempotency_key).await?;
        if self.pending { Ok(None) } else { self.provide(app, tx, id).await }
    }

    /// Gives it a spare, or else a job that builds its storage.
    pub(super) async fn provide(&self, app: &App, tx: &mut PgConnection, id: Uuid) -> Result<Option<Uuid>> {
        let release = app.releases.current(tx).await?;
        let order = self.order(app, tx, &release).await?;
        let (placement, job) = match placements::claim_spare(tx, &order).await? {
            Some(spare) => (spare, None),
            None => {
                let job = CREATE.job(&self.slug).on(id).at(order.cluster).with(self.impersonal()).enqueue(tx).await?;
                (order.reserve(app, tx, job).await?, Some(job))
            }
        };
        attach(tx, id, placement, job.is_none()).await?;
        Ok(job)
    }
}

/// Create a tenant
#[utoipa::path(post, path = "/v1/tenants", tag = "tenants",
    params(("Idempotency-Key" = Option<String>, Header, description = "Makes a retry of the same request safe, for as long as the tenant exists")),
    responses((status = CREATED, body = Data<Tenant>), (status = ACCEPTED, body = Data<Job>)))]
pub(super) async fn create_tenant(
    State(app): State<Arc<App>>,
    headers: HeaderMap,
    Json(new): Json<NewTenant>,
) -> Result<Outcome<Tenant>> {
    let key = headers.get("idempotency-key").map(|key| {
        let key = key.to_str().ok().filter(|key| (1..=255).contains(&key.len()));
        key.ok_or_else(|| ApiError::invalid("bad_idempotency_key", "an Idempotency-Key has 1 to 255 ASCII characters"))
    });
    create(&app, &new, key.transpose()?).await
}

async fn create(app: &App, new: &NewTenant, idempotency_key: Option<&str>) -> Result<Outcome<Tenant>> {
    let new = new.validate(app)?;
    let (id, job) = match (begin(app, &new, idempotency_key).await, idempotency_key) {
        (Err(error), Some(key)) if error.status == StatusCode::CONFLICT => {
            first_attempt(app, &new, key).await?.ok_or(error)?
        }
        (result, _) => result?,
    };
    tracing::Span::current().record("tenant_id", tracing::field::display(id));
    answer(app, id, job, StatusCode::CREATED).await
}

pub(super) async fn answer(app: &App, id: Uuid, job: Option<Uuid>, status: StatusCode) -> Result<Outcome<Tenant>> {
    match job {
        Some(job) => Tenant::after(app, id, job, status).await,
        None => Ok(Outcome::Done(status, Tenant::get(app.db(), id).await?)),
    }
}

async fn begin(app: &App, new: &NewTenant, idempotency_key: Option<&str>) -> Result<(Uuid, Option<Uuid>)> {
    let (id, mut tx) = (Uuid::new_v4(), app.db().begin().await?);
    let job = new.begin(app, &mut tx, id, idempotency_key).await?;
    if let Some(email) = &new.owner {
        people::add_first_owner(app, &mut tx, id, email).await?;
    }
    tx.commit().await?;
    Ok((id, job))
}

async fn attach(tx: &mut PgConnection, id: Uuid, placement: Uuid, ready: bool) -> Result<()> {
    let sql = "UPDATE tenants SET placement_id = $2, state = CASE WHEN $3 THEN 'ready' ELSE state END WHERE id = $1";
    sqlx::query(sql).bind(id).bind(placement).bind(ready).execute(tx).await?;
    Ok(())
}

/// What an earlier request with this key has started.
async fn first_attempt(app: &App, new: &NewTenant, key: &str) -> Result<Option<(Uuid, Option<Uuid>)>> {
    let sql = "SELECT t.id, CASE state WHEN 'provisioning' THEN job_id END, created_by
               FROM tenants t LEFT JOIN placements p ON p.id = placement_id WHERE idempotency_key = $1";
    match sqlx::query_as(sql).bind(key).fetch_optional(app.db()).await? {
        Some((id, job, Jsonb::<NewTenant>(first))) if first == new.impersonal() => Ok(Some((id, job))),
        Some(_) => Err(ApiError::invalid("idempotency_key_taken", "this Idempotency-Key was used for another request")
            .help("make a new key for each tenant")),
        None => Ok(None),
    }
}

/// The request has done this already, unless the job is being retried after its undo.
async fn reserve_again(run: &Run) -> Result<(), Stop> {
    if StoredPlacement::of_tenant(run.app.db(), run.subject).await?.is_some() {
        return Ok(());
    }
    let (new, mut tx) = (run.input::<NewTenant>()?, run.tx().await?);
    if new.pending {
        return Err(Stop::Failed(format!("approve it again instead, with `tenantry tenant approve {}`", new.slug)));
    }
    new.insert(&mut tx, run.subject, None).await?;
    let release = run.app.releases.current(&mut tx).await?;
    let placement = new.order(&run.app, &mut tx, &release).await?.reserve(&run.app, &mut tx, run.id).await?;
    attach(&mut tx, run.subject, placement, false).await?;
    Ok(tx.commit().await?)
}

/// A rollout may have brought a new release in the meantime. It migrates only ready tenants, so we must.
async fn activate(run: &Run) -> Result<(), Stop> {
    loop {
        let mut tx = run.tx().await?;
        let current = run.app.releases.current(&mut tx).await?;
        let Some(stored) = StoredPlacement::of_job(&mut *tx, run.id).await?.pop() else {
            let status = Tenant::get(&mut *tx, run.subject).await?.status;
            return if status == TenantStatus::Provisioning {
                Err(Stop::Failed("its storage is gone".into()))
            } else {
                Ok(())
            };
        };
        if stored.position.is_at(current.id) {
            sqlx::query("UPDATE placements SET job_id = NULL WHERE id = $1").bind(stored.id).execute(&mut *tx).await?;
            attach(&mut tx, run.subject, stored.id, true).await?;
            run.point_of_no_return(&mut tx).await?;
            return Ok(tx.commit().await?);
        }
        tx.rollback().await?;
        placements::catch_up(run, &stored, &current).await??;
    }
}
