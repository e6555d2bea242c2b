//! A company's own end of its shipments. The other end hears of each step through the [`outbox`].

use askama::Template;
use axum::{
    Json,
    extract::{Path, State},
    response::Html,
};
use serde::Deserialize;
use tenantry_router::{Caller, TenantDb, tokio_postgres::Transaction};
use uuid::Uuid;

use crate::{
    App,
    error::{Error, Result, ensure},
    goods::{COLUMNS, Goods, List, NewLine, Paper, read},
    outbox,
    page::{Page, working_site},
};

const MOVED_ON: &str = "the shipment is not at that step; reload the page";

#[derive(Deserialize)]
struct Shipment {
    id: Uuid,
    code: String,
    direction: String,
    partner_name: String,
    site_id: Option<Uuid>,
    status: String,
    reason: Option<String>,
    lines: Vec<Goods>,
    /// The other company has yet to hear of its last step.
    untold: bool,
}

impl Shipment {
    fn is(&self, direction: &str, status: &str) -> bool {
        self.direction == direction && self.status == status
    }
}

#[derive(Template)]
#[template(path = "shipments.html")]
struct Shipments {
    page: Page,
    shipments: Vec<Shipment>,
    free: Vec<Goods>,
    lists: Vec<List>,
}

pub(crate) async fn show(page: Page, db: TenantDb) -> Result<Html<String>> {
    let sql = "SELECT to_jsonb(s) || jsonb_build_object(
                   'lines', ARRAY(SELECT l FROM lines l WHERE shipment_id = s.id ORDER BY id),
                   'untold', EXISTS (SELECT FROM outbox WHERE shipment_id = s.id))
               FROM shipments s ORDER BY status IN ('completed', 'rejected'), created_at DESC LIMIT 50";
    let free = if page.may("inventory.view") { Goods::free(&db).await? } else { Vec::new() };
    let (shipments, lists) = (read(&db, sql).await?, List::all(&db).await?);
    Ok(Html(Shipments { page, shipments, free, lists }.render()?))
}

#[derive(Deserialize)]
pub(crate) struct NewShipment {
    partner: Uuid,
    direction: String,
    #[serde(default)]
    packages: Vec<i64>,
}

pub(crate) async fn draft(page: Page, mut db: TenantDb, Json(new): Json<NewShipment>) -> Result<Json<Uuid>> {
    let (caller, is_outgoing) = (&page.caller, new.direction == "outgoing");
    caller.require("shipments.create")?;
    caller.require(if is_outgoing { "inventory.view" } else { "inventory.create" })?;
    // This is the only place that chooses whose database the outbox will write to.
    let mut partners = page.partners.relationships.iter();
    let partner = partners.find(|one| one.tenant_id == new.partner && one.direction() == Some(&new.direction));
    let partner = partner.ok_or(Error::Invalid("you do not trade with that company in this way"))?;
    let ours = page.me.memberships.iter().find(|one| page.is_home(&one.slug)).and_then(|one| one.code.as_ref());
    let (ours, theirs) = ours.zip(partner.code.as_ref()).ok_or(Error::Invalid("both companies need a code"))?;
    let pair = if is_outgoing { format!("{ours}-{theirs}") } else { format!("{theirs}-{ours}") };

    let (site, tx) = (working_site(caller)?.id, db.transaction().await?);
    let sql = "INSERT INTO shipment_counters AS c VALUES ($1, 1) ON CONFLICT (pair) DO UPDATE SET last = c.last + 1 RETURNING last";
    let code = format!("{pair}-{:03}", tx.query_one(sql, &[&pair]).await?.get::<_, i32>(0));
    let sql = "INSERT INTO shipments (code, direction, partner_id, partner_name, site_id) VALUES ($1, $2, $3, $4, $5) RETURNING id";
    let id = tx.query_one(sql, &[&code, &new.direction, &new.partner, &partner.name, &site]).await?.get(0);
    if is_outgoing {
        Paper::Shipment(id).reserve(&tx, site, &new.packages).await?;
        let copy = format!(
            "INSERT INTO lines (shipment_id, {COLUMNS}) SELECT shipment_id, {COLUMNS} FROM packages WHERE shipment_id = $1 ORDER BY id"
        );
        tx.execute(&copy, &[&id]).await?;
    }
    tx.commit().await?;
    Ok(Json(id))
}

struct Locked {
    code: String,
    direction: String,
    status: String,
    site: Uuid,
}

/// A shipment that has a site is handled there. One that has none yet takes the caller's.
async fn lock(tx: &Transaction<'_>, caller: &Caller, id: Uuid) -> Result<Locked> {
    let sql = "SELECT code, direction, status, site_id FROM shipments WHERE id = $1 FOR NO KEY UPDATE";
    let (row, site) = (tx.query_opt(sql, &[&id]).await?.ok_or(Error::Invalid(MOVED_ON))?, working_site(caller)?.id);
    ensure(row.get::<_, Option<Uuid>>(3).is_none_or(|own| own == site), "choose the shipment's site first")?;
    Ok(Locked { code: row.get(0), direction: row.get(1), status: row.get(2), site })
}

pub(crate) async fn add_line(
    caller: Caller,
    mut db: TenantDb,
    Path(id): Path<Uuid>,
    Json(line): Json<NewLine>,
) -> Result<()> {
    caller.require("shipments.edit")?;
    let tx = db.transaction().await?;
    let shipment = lock(&tx, &caller, id).await?;
    ensure(shipment.direction == "entered" && shipment.status == "draft", MOVED_ON)?;
    Paper::Shipment(id).add_line(&tx, line).await?;
    Ok(tx.commit().await?)
}

pub(crate) async fn discard(caller: Caller, mut db: TenantDb, Path(id): Path<Uuid>) -> Result<()> {
    caller.require("shipments.delete")?;
    let tx = db.transaction().await?;
    ensure(lock(&tx, &caller, id).await?.status == "draft", MOVED_ON)?;
    Paper::Shipment(id).release(&tx).await?;
    tx.execute("DELETE FROM shipments WHERE id = $1", &[&id]).await?;
    Ok(tx.commit().await?)
}

#[derive(Deserialize)]
pub(crate) struct Step {
    status: String,
    #[serde(default)]
    reason: String,
}

pub(crate) async fn advance(
    State(app): State<App>,
    caller: Caller,
    mut db: TenantDb,
    Path(id): Path<Uuid>,
    Json(step): Json<Step>,
) -> Result<()> {
    caller.require("shipments.edit")?;
    let (paper, tx) = (Paper::Shipment(id), db.transaction().await?);
    let Locked { code, direction, status, site } = lock(&tx, &caller, id).await?;
    match (direction.as_str(), status.as_str(), step.status.as_str()) {
        ("outgoing", "draft", "pending") | ("incoming", "pending", "accepted" | "rejected") => {}
        ("outgoing", "accepted", "completed") => {
            let is_whole = paper.consume(&tx).await? == paper.count_lines(&tx).await? as u64;
            ensure(is_whole, "some of its packages are no longer in stock")?;
        }
        ("entered", "draft", "completed") => {
            caller.require("inventory.create")?;
            paper.stock(&tx, site, Some(&code)).await?;
        }
        _ => return Err(Error::Invalid(MOVED_ON)),
    }
    let reason = (step.status == "rejected").then(|| step.reason.trim());
    let sql = "UPDATE shipments SET status = $2, reason = $3, site_id = $4 WHERE id = $1";
    tx.execute(sql, &[&id, &step.status, &reason, &site]).await?;
    if direction != "entered" {
        outbox::queue(&tx, id, caller.tenant().name()).await?;
    }
    tx.commit().await?;
    tokio::spawn(outbox::deliver(app.tenancy, caller.tenant().id()));
    Ok(())
}
