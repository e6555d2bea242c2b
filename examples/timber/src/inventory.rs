//! The page that lists the stock.

use askama::Template;
use axum::response::Html;
use tenantry_router::TenantDb;

use crate::{
    error::Result,
    goods::{Goods, read},
    page::Page,
};

#[derive(Template)]
#[template(path = "inventory.html")]
struct Inventory {
    page: Page,
    packages: Vec<Goods>,
    count: i64,
    volume: f64,
}

pub(crate) async fn show(page: Page, db: TenantDb) -> Result<Html<String>> {
    let newest = "SELECT to_jsonb(p) FROM packages p WHERE status <> 'consumed' ORDER BY id DESC LIMIT 500";
    let total = "SELECT count(*), coalesce(sum(volume), 0)::float8 FROM packages WHERE status <> 'consumed'";
    let (packages, total) = (read(&db, newest).await?, db.query_one(total, &[]).await?);
    Ok(Html(Inventory { page, packages, count: total.get(0), volume: total.get(1) }.render()?))
}
