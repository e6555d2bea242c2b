use serde_json::Value;

use super::{
    client::Client,
    output::{CsvWriter, Failure, Output, columns},
};
use crate::audit::AuditFilter;

const FIELDS: [&str; 9] = ["at", "tenantId", "siteId", "actor", "userId", "action", "target", "requestId", "details"];

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    filter: AuditFilter,
    /// At most this many, newest first [default: 100; with --csv, all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Write CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

pub async fn run(Arguments { filter, limit, csv }: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    if !csv {
        let entries = Value::Array(client.list(&["audit"], &filter, limit.or(Some(100))).await?);
        output.show(&entries, |entries| columns(entries, &["at", "actor", "action", "target", "details"]));
        return Ok(());
    }
    let mut writer = CsvWriter::start(&FIELDS)?;
    client.pages(&["audit"], &filter, limit, |entries: Vec<Value>| writer.write(&entries)).await
}
