//! `audit`: prints or exports the audit log.

use chrono::{DateTime, Utc};
use serde_json::Value;
use tenantry_api_types::audit::AuditFilter;

use crate::{
    client::Client,
    flags::flags,
    output::{CsvWriter, Failure, Output, columns},
};

const FIELDS: [&str; 9] = ["at", "tenantId", "siteId", "actor", "userId", "action", "target", "requestId", "details"];

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    filter: AuditFilterFlags,
    /// At most this many, newest first [default: 100; with --csv, all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Write CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

flags! {
    pub struct AuditFilterFlags for AuditFilter {
        /// Only entries of this tenant, by slug or id; a purged one by id
        #[arg(long, value_name = "SLUG")]
        tenant: Option<String>,
        /// The tenant's writes through the data API, instead of administration and sign-ins
        #[arg(long, requires = "tenant")]
        data: bool,
        /// Only entries by or about this user, by email or id
        #[arg(long, value_name = "EMAIL")]
        user: Option<String>,
        /// Only this real actor, such as operator:admin
        #[arg(long)]
        actor: Option<String>,
        /// Only this action, such as sign_in
        #[arg(long)]
        action: Option<String>,
        /// Only from this time on, such as 2026-01-31T00:00:00Z
        #[arg(long, value_name = "TIME")]
        since: Option<DateTime<Utc>>,
        /// Only before this time
        #[arg(long, value_name = "TIME")]
        until: Option<DateTime<Utc>>,
    }
}

pub async fn run(Arguments { filter, limit, csv }: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let filter = AuditFilter::from(filter);
    if !csv {
        let entries = Value::Array(client.list(&["audit"], &filter, limit.or(Some(100))).await?);
        output.show(&entries, |entries| columns(entries, &["at", "actor", "action", "target", "details"]));
        return Ok(());
    }
    let mut writer = CsvWriter::start(&FIELDS)?;
    client.pages(&["audit"], &filter, limit, |entries: Vec<Value>| writer.write(&entries)).await
}
