//! `usage`: prints tenants' requests and sizes.

use chrono::NaiveDate;
use serde_json::{Value, json};
use tenantry_api_types::usage::{MAX_DAYS, Period, UsageDay, UsageTotal};

use crate::{
    client::Client,
    flags::flags,
    output::{CsvWriter, Failure, Output, columns},
};

/// Shown only where there are Supabase tenants, or masked copies.
const RARE_FIELDS: [&str; 4] = ["fileBytes", "averageFileBytes", "peakFileBytes", "maskedCopy"];

#[derive(clap::Args)]
pub struct Arguments {
    /// Show this tenant day by day, instead of every tenant's total
    #[arg(conflicts_with_all = ["from", "to"])]
    tenant: Option<String>,
    /// How many of the tenant's last days, up to 400 [default: 30]
    #[arg(long, value_name = "N", requires = "tenant", conflicts_with_all = ["from", "to"], value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_DAYS)))]
    days: Option<u16>,
    #[command(flatten)]
    period: PeriodFlags,
    /// Write CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

flags! {
    pub struct PeriodFlags for Period {
        /// The first day, such as 2026-03-01; if absent, the first of the last day's month
        #[arg(long, value_name = "DAY", value_parser = day)]
        from: Option<NaiveDate>,
        /// The last day, which counts too; today if absent
        #[arg(long, value_name = "DAY", value_parser = day)]
        to: Option<NaiveDate>,
    }
}

pub async fn run(arguments: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let (rows, fields): (Vec<Value>, &[&str]) = match &arguments.tenant {
        Some(tenant) => {
            let request = client.get(&["tenants", tenant, "usage"]).query(&[("days", arguments.days)]);
            let days: Vec<UsageDay> = client.data(request).await?;
            (days.iter().map(|day| json!(day)).collect(), &["day", "requests", "sizeBytes"])
        }
        None => {
            let mut totals: Vec<UsageTotal> =
                client.list(&["usage"], &Period::from(arguments.period.clone()), None).await?;
            totals.sort_by(|one, other| one.slug.cmp(&other.slug));
            let fields = &["slug", "requests", "averageSizeBytes", "peakSizeBytes", "tenantId"];
            (totals.iter().map(|total| json!(total)).collect(), fields)
        }
    };
    let has = |field: &&&str| rows.iter().any(|row| row.get(**field).is_some());
    let fields: Vec<&str> = fields.iter().chain(RARE_FIELDS.iter().filter(has)).copied().collect();
    let fields = &fields[..];
    if arguments.csv {
        return CsvWriter::start(fields)?.write(&rows);
    }
    output.show(&Value::Array(rows), |rows| columns(rows, fields));
    Ok(())
}

fn day(text: &str) -> Result<NaiveDate, &'static str> {
    text.parse().map_err(|_| "write a day as YYYY-MM-DD")
}
