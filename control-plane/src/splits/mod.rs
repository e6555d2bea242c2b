//! Turning one shared database into a tenant each.

mod fill;
mod job;

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use axum::{extract::State, http::StatusCode};
pub use job::SPLIT;
use serde::{Deserialize, Serialize};
use tenantry_ops::split::{Report, Rules};
use tenantry_tenant_schema::{Ident, Isolation, Login, Secret};
use utoipa::ToSchema;
use utoipa_axum::routes;
use uuid::Uuid;

use crate::{
    api::{Data, Json, Outcome, Routes},
    app::App,
    error::{ApiError, Result},
    jobs::{self, Job},
    tenants::NewTenant,
};

const MAX_QUERY_BYTES: usize = 1 << 20;
const MAX_COLUMNS: usize = 4;
const MAX_RULES: usize = 5000;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(start_split))
}

#[derive(Debug, Serialize, Deserialize, ToSchema, clap::Args)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewSplit {
    /// The shared database's postgres:// URL; on the command line, `-` reads it from standard input
    #[schema(value_type = String)]
    pub url: Secret,
    /// A query that yields each tenant's key and slug; columns called name, by, isolation, region and cluster count too
    #[arg(long, value_name = "QUERY")]
    tenants: String,
    /// The tenant column; of several, the first that is not null counts
    #[arg(long, value_name = "COLUMN", value_delimiter = ',', required = true)]
    by: Vec<String>,
    /// Only report what would become of every row
    #[arg(long)]
    #[serde(default)]
    pub dry_run: bool,
    /// The source's schema that becomes each tenant's own [default: the login's first]
    #[arg(long, value_name = "NAME")]
    schema: Option<String>,
    /// Leave a table, or a TABLE.COLUMN, behind
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    #[serde(default)]
    exclude: Vec<String>,
    /// Give every tenant all of a table, though it has a way to a tenant
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    #[serde(default)]
    share: Vec<String>,
    /// Give each tenant the rows of a table that its own rows refer to, such as its users
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    #[serde(default)]
    where_referenced: Vec<String>,
    /// Give every tenant a table's rows that have no owner
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    #[serde(default)]
    share_unowned: Vec<String>,
    /// Leave a table's rows that have no owner behind
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    #[serde(default)]
    skip_unowned: Vec<String>,
    /// Follow a reference that has no foreign key
    #[arg(long, value_name = "TABLE.COLUMN=TABLE.COLUMN", value_delimiter = ',')]
    #[serde(default)]
    link: Vec<String>,
    /// Do not take a row's owner from this column
    #[arg(long, value_name = "TABLE.COLUMN", value_delimiter = ',')]
    #[serde(default)]
    unlink: Vec<String>,
    /// `database` or `schema` [default: the server's setting]
    #[arg(long, value_name = "MODE")]
    #[schema(value_type = Option<String>)]
    isolation: Option<Isolation>,
    /// Where to put the tenants [default: as for any new tenant]
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    /// Keep them on clusters of this region
    #[arg(long)]
    region: Option<String>,
    /// Labels for each of them
    #[arg(long = "label", value_name = "LABEL")]
    #[serde(default)]
    labels: Vec<String>,
}

/// The output of a `split` job.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SplitReport {
    pub tenants: Vec<SplitTenant>,
    #[serde(flatten)]
    #[schema(value_type = Object)]
    pub account: Report,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SplitTenant {
    pub key: String,
    pub slug: String,
    /// Null until it has been made.
    pub id: Option<Uuid>,
    /// How many of the source's rows are its own.
    pub rows: i64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Input {
    /// What the source is called. Its login is sealed, in a table of its own.
    source: String,
    rules: Rules,
    /// What the tenants have in common.
    defaults: NewTenant,
    dry_run: bool,
}

/// Split a shared database into a tenant each, or go on doing so
#[utoipa::path(post, path = "/v1/splits", tag = "intake",
    responses((status = OK, body = Data<SplitReport>), (status = ACCEPTED, body = Data<Job>)))]
async fn start_split(State(app): State<Arc<App>>, Json(new): Json<NewSplit>) -> Result<Outcome<serde_json::Value>> {
    let login = Login::parse(new.url.expose()).map_err(|error| ApiError::invalid("bad_url", error))?;
    let input = new.into_input(&login)?;
    NewTenant { slug: Uuid::nil().to_string(), ..input.defaults.clone() }.validate(&app)?;
    // Splits of one source run one after another, so that the second finds what the first has made.
    let subject = Uuid::from_bytes(*digest(&SHA256, input.source.as_bytes()).as_ref().first_chunk().expect("32 bytes"));
    let mut tx = app.db().begin().await?;
    let job = SPLIT.job(login.database.as_str()).on(subject).with(input).enqueue(&mut tx).await?;
    let insert = sqlx::query("INSERT INTO split_sources VALUES ($1, $2)").bind(job);
    insert.bind(app.catalog.keyring.seal(job, &login)).execute(&mut *tx).await?;
    tx.commit().await?;
    Ok(jobs::settle(&app, job).await?.into_output(StatusCode::OK))
}

impl NewSplit {
    fn into_input(self, login: &Login) -> Result<Input> {
        let refuse = |message: String| Err(ApiError::invalid("bad_split", message));
        let Self { exclude, share, where_referenced, share_unowned, skip_unowned, link, unlink, .. } = self;
        let lists = [&exclude, &share, &where_referenced, &share_unowned, &skip_unowned, &link, &unlink];
        if self.tenants.len() > MAX_QUERY_BYTES {
            return refuse(format!("the query for the tenants has at most {} MB", MAX_QUERY_BYTES >> 20));
        }
        if lists.iter().map(|list| list.len()).sum::<usize>() > MAX_RULES {
            return refuse(format!("a split takes at most {MAX_RULES} tables, columns and links in its options"));
        }
        let name = |text: &String| Ident::new(text.trim()).map_err(|error| ApiError::invalid("bad_name", error));
        let by = self.by.iter().map(name).collect::<Result<Vec<_>>>()?;
        if !(1..=MAX_COLUMNS).contains(&by.len()) || (1..by.len()).any(|at| by[..at].contains(&by[at])) {
            return refuse(format!("name 1 to {MAX_COLUMNS} different tenant columns"));
        }
        let schema = self.schema.as_ref().map(name).transpose()?;
        let (isolation, cluster, region, labels) = (self.isolation, self.cluster, self.region, self.labels);
        Ok(Input {
            source: format!(
                "{}/{}/{}",
                login.server.address(),
                login.database.as_str(),
                schema.as_ref().map_or("", Ident::as_str)
            ),
            rules: Rules {
                tenants: self.tenants,
                by,
                schema,
                exclude,
                share,
                where_referenced,
                share_unowned,
                skip_unowned,
                link,
                unlink,
            },
            defaults: NewTenant { isolation, cluster, region, labels, ..Default::default() },
            dry_run: self.dry_run,
        })
    }
}
