//! A tenant's usage by day, and the fleet's over a period.

use chrono::{Datelike, NaiveDate, Utc};
use serde::Deserialize;
use tenantry_api_types::{
    paging::Page,
    usage::{MAX_DAYS, Period, UsageDay, UsageTotal},
};
use tenantry_catalog::{Catalog, Error, PageQuery, Result};
use utoipa::IntoParams;
use uuid::Uuid;

use crate::tenants;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Recent {
    /// How many days, of which today is the last. 30 if absent.
    #[param(minimum = 1, maximum = 400)]
    days: Option<i32>,
}

pub async fn of_tenant(catalog: &Catalog, tenant: &str, recent: Recent) -> Result<Vec<UsageDay>> {
    let days = recent.days.unwrap_or(30);
    if !(1..=i32::from(MAX_DAYS)).contains(&days) {
        return Err(Error::invalid("bad_period", format!("days must be from 1 to {MAX_DAYS}")));
    }
    let id = tenants::find(catalog.db(), tenant).await?.id;
    let sql = "SELECT $2 - ago AS day, coalesce(requests, 0) AS requests, size_bytes, file_bytes,
                      EXISTS (SELECT FROM masked_copies WHERE tenant_id = $1) AS masked_copy
               FROM generate_series(0, $3 - 1) ago LEFT JOIN usage u ON tenant_id = $1 AND u.day = $2::date - ago ORDER BY 1";
    Ok(sqlx::query_as(sql).bind(id).bind(Utc::now().date_naive()).bind(days).fetch_all(catalog.db()).await?)
}

pub async fn totals(catalog: &Catalog, period: Period, page: PageQuery) -> Result<Page<UsageTotal>> {
    let (from, to) = bounds(&period)?;
    let after = if page.cursor.as_deref() == Some("") { Uuid::nil() } else { page.cursor_or(Uuid::nil())? };
    let sql = "SELECT tenant_id, sum(requests)::bigint AS requests, avg(size_bytes)::bigint AS average_size_bytes, max(size_bytes) AS peak_size_bytes,
                      avg(file_bytes)::bigint AS average_file_bytes, max(file_bytes) AS peak_file_bytes,
                      EXISTS (SELECT FROM masked_copies m WHERE m.tenant_id = usage.tenant_id) AS masked_copy,
                      coalesce((SELECT slug FROM tenants WHERE id = tenant_id), (array_agg(slug ORDER BY slug IS NULL, day DESC))[1]) AS slug
               FROM usage WHERE tenant_id > $1 AND day BETWEEN $2 AND $3 GROUP BY tenant_id ORDER BY tenant_id LIMIT $4";
    let totals =
        sqlx::query_as(sql).bind(after).bind(from).bind(to).bind(page.fetch_limit()?).fetch_all(catalog.db()).await?;
    Ok(page.of(totals, |total: &UsageTotal| total.tenant_id.to_string()))
}

fn bounds(period: &Period) -> Result<(NaiveDate, NaiveDate)> {
    let to = period.to.unwrap_or_else(|| Utc::now().date_naive());
    let from = period.from.or(to.with_day(1)).unwrap_or(to);
    if [from, to].iter().any(|day| !(1970..=9999).contains(&day.year())) {
        return Err(Error::invalid("bad_period", "write days as YYYY-MM-DD, in the years 1970 to 9999"));
    }
    if from > to {
        return Err(Error::invalid("bad_period", format!("the period ends on {to}, before it starts on {from}")));
    }
    Ok((from, to))
}
