//! `query`: prints a fleet query's rows as they arrive.

use serde_json::value::RawValue;
use tenantry_api_types::{
    fleet::{FleetQuery, QueryLine},
    words::counted,
};
use tenantry_ops::export::escape_formula;
use tenantry_settings::milliseconds;

use crate::{
    client::Client,
    fleet::SelectionFlags,
    output::{Failure, Output, printable, tell},
};

/// A table's columns are as wide as this many rows need.
const MEASURED_ROWS: usize = 500;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Table,
    Csv,
    Json,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// One read-only statement; it runs as each tenant's owner
    sql: String,
    /// How the rows are printed; each starts with its tenant
    #[arg(long, default_value = "table")]
    format: Format,
    /// The same as --format csv
    #[arg(long, conflicts_with = "format")]
    csv: bool,
    /// The longest that it may run on one tenant
    #[arg(long, default_value = "30s", value_name = "TIME", value_parser = milliseconds)]
    timeout: u32,
    #[command(flatten)]
    selection: SelectionFlags,
}

pub async fn run(arguments: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let Arguments { sql, format, csv, timeout, selection } = arguments;
    let format = match (output.json, csv) {
        (true, _) => Format::Json,
        (_, true) => Format::Csv,
        _ => format,
    };
    let mut lines = client
        .lines(client.post(&["queries"], &FleetQuery { sql, selection: selection.into(), timeout_ms: Some(timeout) }))
        .await?;
    let mut printer =
        Printer { format, columns: Vec::new(), rows: 0, held: Vec::new(), widths: Vec::new(), text: String::new() };
    let mut tenant = None;
    let mut failed = 0;
    let mut total = None;
    while let Some(batch) = lines.next().await {
        for line in batch {
            let mut fail = |slug: &str, message: &str| {
                failed += 1;
                tell("error", format_args!("{slug}: {message}"), None);
            };
            match line {
                QueryLine::Tenant { slug, columns } => {
                    tenant =
                        printer.start(columns).then(|| serde_json::value::to_raw_value(&slug).expect("text is JSON"));
                    if tenant.is_none() {
                        fail(
                            &slug,
                            "its columns differ from those of the tenants before it; name them, or use --format json",
                        );
                    }
                }
                QueryLine::Row(values) => {
                    tenant.iter().for_each(|tenant| printer.row(std::iter::once(tenant).chain(&values)))
                }
                QueryLine::Failure { slug, message } => fail(&slug, &message),
                QueryLine::End { tenants } => total = Some(tenants),
            }
        }
        if !output.write(std::mem::take(&mut printer.text).as_bytes()) {
            return Ok(());
        }
    }
    output.write(printer.finish().as_bytes());
    match (total, failed) {
        (None, _) => Err(Failure::new("no_server", "the answer was cut off, so rows are missing")),
        (_, 0) => Ok(()),
        (Some(total), _) => {
            Err(Failure::new("query_failed", format!("the query failed for {failed} of {}", counted(total, "tenant"))))
        }
    }
}

struct Printer {
    format: Format,
    columns: Vec<String>,
    rows: usize,
    /// A table's first rows, until its widths are known.
    held: Vec<Vec<String>>,
    widths: Vec<usize>,
    /// Ready to be printed.
    text: String,
}

impl Printer {
    /// Returns false if rows with these columns cannot follow the ones before.
    fn start(&mut self, names: Vec<String>) -> bool {
        let mut columns = vec!["tenant".to_owned()];
        for name in names {
            let mut candidates = std::iter::once(name.clone()).chain((2..).map(|number| format!("{name}_{number}")));
            columns.extend(candidates.find(|candidate| !columns.contains(candidate)));
        }
        match self.format {
            Format::Json => {}
            _ if !self.columns.is_empty() => return self.columns == columns,
            Format::Table => self.held.push(columns.clone()),
            Format::Csv => self.csv(columns.iter().map(|name| escape_formula(name).into_owned())),
        }
        self.columns = columns;
        true
    }

    fn row<'a>(&mut self, values: impl Iterator<Item = &'a Box<RawValue>>) {
        let text = |value: &RawValue, of_string: fn(String) -> String| match serde_json::from_str::<Option<String>>(
            value.get(),
        ) {
            Ok(text) => of_string(text.unwrap_or_default()),
            Err(_) => value.get().to_owned(),
        };
        self.rows += 1;
        match self.format {
            Format::Csv => self.csv(values.map(|value| text(value, |text| escape_formula(&text).into_owned()))),
            Format::Json => {
                let pairs: Vec<_> = self
                    .columns
                    .iter()
                    .zip(values)
                    .map(|(name, value)| format!("{}:{value}", serde_json::json!(name)))
                    .collect();
                self.text += &format!("{}\n{{{}}}", if self.rows == 1 { "[" } else { "," }, pairs.join(","));
            }
            Format::Table => {
                self.held.push(values.map(|value| text(value, |text| text.replace('\n', "\\n"))).collect());
                if self.rows >= MEASURED_ROWS {
                    self.release();
                }
            }
        }
    }

    fn csv(&mut self, cells: impl Iterator<Item = String>) {
        let mut writer = csv::WriterBuilder::new().buffer_capacity(256).from_writer(Vec::new());
        let _ = writer.write_record(cells);
        self.text += &String::from_utf8_lossy(&writer.into_inner().unwrap_or_default());
    }

    fn release(&mut self) {
        if self.widths.is_empty() {
            let width =
                |column: usize| self.held.iter().map(|row| row[column].chars().count().min(200)).max().unwrap_or(0);
            self.widths = (0..self.columns.len()).map(width).collect();
        }
        for row in self.held.drain(..) {
            let line: String = row.iter().zip(&self.widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
            self.text += &(printable(line.trim_end()) + "\n");
        }
    }

    fn finish(mut self) -> String {
        self.release();
        match (self.format, self.rows) {
            (Format::Json, 0) => "[]\n".into(),
            (Format::Json, _) => self.text + "\n]\n",
            _ => self.text,
        }
    }
}
