use std::sync::Arc;

use axum::extract::State;
use chrono::{Datelike, NaiveDate, Utc};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;
use uuid::Uuid;

use crate::{
    api::{Data, Page, PageQuery, Path, Query, Routes},
    app::App,
    error::{ApiError, Result},
    tenants::Tenant,
};

/// How long usage is kept: enough to compare a month with the same one a year before.
pub const MAX_DAYS: u16 = 400;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(tenant_usage)).routes(routes!(fleet_usage))
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct UsageDay {
    /// In UTC.
    pub day: NaiveDate,
    pub requests: i64,
    /// Of its tables and indexes. Null if it was not measured on that day.
    pub size_bytes: Option<i64>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Recent {
    /// How many days, of which today is the last. 30 if absent.
    #[param(minimum = 1, maximum = 400)]
    days: Option<i32>,
}

/// Show a tenant's requests and size on each of the last days, oldest first
#[utoipa::path(get, path = "/v1/tenants/{tenant}/usage", tag = "tenants", params(Recent), responses((status = OK, body = Data<Vec<UsageDay>>)))]
async fn tenant_usage(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Query(recent): Query<Recent>,
) -> Result<Data<Vec<UsageDay>>> {
    let days = recent.days.unwrap_or(30);
    if !(1..=i32::from(MAX_DAYS)).contains(&days) {
        return Err(ApiError::invalid("bad_period", format!("days must be from 1 to {MAX_DAYS}")));
    }
    let id = Tenant::find(app.db(), &tenant).await?.id;
    let sql = "SELECT $2 - ago AS day, coalesce(requests, 0) AS requests, size_bytes
               FROM generate_series(0, $3 - 1) ago LEFT JOIN usage u ON tenant_id = $1 AND u.day = $2::date - ago ORDER BY 1";
    Ok(Data { data: sqlx::query_as(sql).bind(id).bind(Utc::now().date_naive()).bind(days).fetch_all(app.db()).await? })
}

#[derive(Serialize, Deserialize, ToSchema, sqlx::FromRow)]
#[serde(rename_all = "camelCase")]
pub struct UsageTotal {
    pub tenant_id: Uuid,
    /// For a purged tenant, the last that it had in the period.
    pub slug: Option<String>,
    pub requests: i64,
    /// Over the days on which it was measured. Null if there are none.
    pub average_size_bytes: Option<i64>,
    pub peak_size_bytes: Option<i64>,
}

#[derive(Serialize, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
pub struct Period {
    /// The first day, such as 2026-03-01; if absent, the first of the last day's month
    #[arg(long, value_name = "DAY", value_parser = day)]
    from: Option<NaiveDate>,
    /// The last day, which counts too; today if absent
    #[arg(long, value_name = "DAY", value_parser = day)]
    to: Option<NaiveDate>,
}

fn day(text: &str) -> Result<NaiveDate, &'static str> {
    text.parse().map_err(|_| "write a day as YYYY-MM-DD")
}

impl Period {
    fn bounds(&self) -> Result<(NaiveDate, NaiveDate)> {
        let to = self.to.unwrap_or_else(|| Utc::now().date_naive());
        let from = self.from.or(to.with_day(1)).unwrap_or(to);
        if [from, to].iter().any(|day| !(1970..=9999).contains(&day.year())) {
            return Err(ApiError::invalid("bad_period", "write days as YYYY-MM-DD, in the years 1970 to 9999"));
        }
        if from > to {
            return Err(ApiError::invalid(
                "bad_period",
                format!("the period ends on {to}, before it starts on {from}"),
            ));
        }
        Ok((from, to))
    }
}

/// Total each tenant's requests and size over a period, by id. Purged tenants are listed too
#[utoipa::path(get, path = "/v1/usage", tag = "tenants", params(Period, PageQuery), responses((status = OK, body = Page<UsageTotal>)))]
async fn fleet_usage(
    State(app): State<Arc<App>>,
    Query(period): Query<Period>,
    Query(page): Query<PageQuery>,
) -> Result<Page<UsageTotal>> {
    let (from, to) = period.bounds()?;
    let after = if page.cursor.as_deref() == Some("") { Uuid::nil() } else { page.cursor_or(Uuid::nil())? };
    let sql = "SELECT tenant_id, sum(requests)::bigint AS requests, avg(size_bytes)::bigint AS average_size_bytes, max(size_bytes) AS peak_size_bytes,
                      coalesce((SELECT slug FROM tenants WHERE id = tenant_id), (array_agg(slug ORDER BY slug IS NULL, day DESC))[1]) AS slug
               FROM usage WHERE tenant_id > $1 AND day BETWEEN $2 AND $3 GROUP BY tenant_id ORDER BY tenant_id LIMIT $4";
    let totals = sqlx::query_as(sql).bind(after).bind(from).bind(to).bind(page.fetch()?).fetch_all(app.db()).await?;
    Ok(page.of(totals, |total: &UsageTotal| total.tenant_id.to_string()))
}
