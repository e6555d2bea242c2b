//! Production turns packages into others by one process. All of it happens in one company's database.

use askama::Template;
use axum::{Json, extract::Path, response::Html};
use serde::Deserialize;
use tenantry_router::{Caller, TenantDb, tokio_postgres::Transaction};
use uuid::Uuid;

use crate::{
    error::{Error, Result, ensure},
    goods::{Goods, List, NewLine, Paper, read},
    page::{Page, working_site},
};

const PROCESSES: [&str; 6] = ["Multi-saw", "Planing", "Opti-cut", "Gluing", "Sanding", "Finger jointing"];

#[derive(Deserialize)]
struct Production {
    id: Uuid,
    process: String,
    site_id: Option<Uuid>,
    outcome_percent: Option<f64>,
    waste_percent: Option<f64>,
    inputs: Vec<Goods>,
    outputs: Vec<Goods>,
}

#[derive(Template)]
#[template(path = "production.html")]
struct Productions {
    page: Page,
    productions: Vec<Production>,
    processes: [&'static str; 6],
    free: Vec<Goods>,
    lists: Vec<List>,
}

pub(crate) async fn show(page: Page, db: TenantDb) -> Result<Html<String>> {
    let sql = "SELECT to_jsonb(p) || jsonb_build_object(
                   'inputs', ARRAY(SELECT i FROM packages i WHERE production_id = p.id ORDER BY id),
                   'outputs', ARRAY(SELECT o FROM lines o WHERE production_id = p.id ORDER BY id))
               FROM productions p ORDER BY outcome_percent IS NOT NULL, created_at DESC LIMIT 50";
    let free = if page.may("inventory.view") { Goods::free(&db).await? } else { Vec::new() };
    let (productions, lists) = (read(&db, sql).await?, List::all(&db).await?);
    Ok(Html(Productions { page, productions, processes: PROCESSES, free, lists }.render()?))
}

#[derive(Deserialize)]
pub(crate) struct NewProduction {
    process: String,
    #[serde(default)]
    packages: Vec<i64>,
}

pub(crate) async fn draft(caller: Caller, mut db: TenantDb, Json(new): Json<NewProduction>) -> Result<Json<Uuid>> {
    caller.require("production.create")?;
    caller.require("inventory.view")?;
    ensure(PROCESSES.contains(&new.process.as_str()), "there is no such process")?;
    let (site, tx) = (working_site(&caller)?.id, db.transaction().await?);
    let sql = "INSERT INTO productions (site_id, process) VALUES ($1, $2) RETURNING id";
    let id = tx.query_one(sql, &[&site, &new.process]).await?.get(0);
    Paper::Production(id).reserve(&tx, site, &new.packages).await?;
    tx.commit().await?;
    Ok(Json(id))
}

/// Returns its site.
async fn lock_draft(tx: &Transaction<'_>, id: Uuid) -> Result<Uuid> {
    let sql = "SELECT site_id FROM productions WHERE id = $1 AND outcome_percent IS NULL FOR UPDATE";
    Ok(tx
        .query_opt(sql, &[&id])
        .await?
        .ok_or(Error::Invalid("this is not a draft of this site; reload the page"))?
        .get(0))
}

pub(crate) async fn add_output(
    caller: Caller,
    mut db: TenantDb,
    Path(id): Path<Uuid>,
    Json(line): Json<NewLine>,
) -> Result<()> {
    caller.require("production.edit")?;
    let tx = db.transaction().await?;
    lock_draft(&tx, id).await?;
    Paper::Production(id).add_line(&tx, line).await?;
    Ok(tx.commit().await?)
}

pub(crate) async fn validate(caller: Caller, mut db: TenantDb, Path(id): Path<Uuid>) -> Result<()> {
    caller.require("production.edit")?;
    let (paper, tx) = (Paper::Production(id), db.transaction().await?);
    let site = lock_draft(&tx, id).await?;
    ensure(paper.consume(&tx).await? > 0, "its inputs are no longer in stock")?;
    paper.stock(&tx, site, None).await?;
    let sql =
        "UPDATE productions SET input_volume = input, output_volume = output, outcome_percent = output / input * 100
               FROM (SELECT sum(volume) AS input FROM packages WHERE production_id = $1) i,
                    (SELECT sum(volume) AS output FROM lines WHERE production_id = $1) o
               WHERE id = $1";
    tx.execute(sql, &[&id]).await?;
    Ok(tx.commit().await?)
}

pub(crate) async fn discard(caller: Caller, mut db: TenantDb, Path(id): Path<Uuid>) -> Result<()> {
    caller.require("production.delete")?;
    let tx = db.transaction().await?;
    lock_draft(&tx, id).await?;
    Paper::Production(id).release(&tx).await?;
    tx.execute("DELETE FROM productions WHERE id = $1", &[&id]).await?;
    Ok(tx.commit().await?)
}
