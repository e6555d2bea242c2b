//! Splits one shared database into separate tenants.

mod fill;
mod job;
mod kept_ids;

use aws_lc_rs::digest::{SHA256, digest};
pub(crate) use job::SPLIT;
use serde::{Deserialize, Serialize};
use tenantry_api_types::{splits::NewSplit, tenants::NewTenant};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::tenants;
use tenantry_jobs::Outcome;
use tenantry_ops::split::Rules;
use tenantry_tenant_schema::{Ident, Login};
use uuid::Uuid;

use crate::context::Context;

const MAX_QUERY_BYTES: usize = 1 << 20;
const MAX_COLUMNS: usize = 4;
const MAX_RULES: usize = 5000;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Input {
    /// What the source is called. Its login is sealed, in a table of its own.
    source: String,
    rules: Rules,
    /// What the tenants have in common.
    defaults: NewTenant,
    dry_run: bool,
    #[serde(default)]
    keep_ids: bool,
    #[serde(default)]
    reference_migration: bool,
}

pub async fn start(cx: &Context, new: NewSplit) -> Result<Outcome<serde_json::Value>> {
    let login = Login::parse(new.url.expose()).map_err(|error| Error::invalid("bad_url", error))?;
    let input = job_input(new, &login)?;
    tenants::validate(&NewTenant { slug: Uuid::nil().to_string(), ..input.defaults.clone() }, &cx.fleet)?;
    // Splits of one source run one after another, so that the second finds what the first has made.
    let subject = Uuid::from_bytes(*digest(&SHA256, input.source.as_bytes()).as_ref().first_chunk().expect("32 bytes"));
    let mut tx = cx.db().begin().await?;
    let job = SPLIT.job(login.database.as_str()).on(subject).with(input).enqueue(&mut tx).await?;
    let insert = sqlx::query("INSERT INTO split_sources VALUES ($1, $2)").bind(job);
    insert.bind(cx.catalog.keyring.seal(job, &login)).execute(&mut *tx).await?;
    tx.commit().await?;
    Ok(tenantry_jobs::outcome_of(&cx.jobs, job).await?.into_output())
}

fn job_input(new: NewSplit, login: &Login) -> Result<Input> {
    let refuse = |message: String| Err(Error::invalid("bad_split", message));
    let NewSplit { exclude, share, where_referenced, share_unowned, skip_unowned, link, unlink, .. } = new;
    let lists = [&exclude, &share, &where_referenced, &share_unowned, &skip_unowned, &link, &unlink];
    if new.tenants.len() > MAX_QUERY_BYTES {
        return refuse(format!("the query for the tenants has at most {} MB", MAX_QUERY_BYTES >> 20));
    }
    if lists.iter().map(|list| list.len()).sum::<usize>() > MAX_RULES {
        return refuse(format!("a split takes at most {MAX_RULES} tables, columns and links in its options"));
    }
    let name = |text: &String| Ident::new(text.trim()).map_err(|error| Error::invalid("bad_name", error));
    let by = new.by.iter().map(name).collect::<Result<Vec<_>>>()?;
    if !(1..=MAX_COLUMNS).contains(&by.len()) || (1..by.len()).any(|at| by[..at].contains(&by[at])) {
        return refuse(format!("name 1 to {MAX_COLUMNS} different tenant columns"));
    }
    let schema = new.schema.as_ref().map(name).transpose()?;
    let isolation = new.isolation;
    let cluster = new.cluster;
    let region = new.region;
    let labels = new.labels;
    Ok(Input {
        source: format!(
            "{}/{}/{}",
            login.server.address(),
            login.database.as_str(),
            schema.as_ref().map_or("", Ident::as_str)
        ),
        rules: Rules {
            tenants: new.tenants,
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
        dry_run: new.dry_run,
        keep_ids: new.keep_ids,
        reference_migration: new.reference_migration,
    })
}
