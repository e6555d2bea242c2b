//! `backup restore --missing-rows`.

use tenantry_api_types::{
    missing_rows::{RowReport, RowRestore, TableRows},
    words::counted,
};

use crate::{
    client::Client,
    input::Confirmation,
    output::{Failure, Output, printable, progress, table, tell},
};

/// Each flag needs this list: clap waives a `requires` whose flag conflicts with one that is given.
const OF_WHOLE_RESTORES: [&str; 4] = ["new_slug", "cluster", "isolation", "no_migrate"];

#[derive(clap::Args)]
pub struct RowFlags {
    /// Put back only the rows whose keys are gone, and change no other row
    #[arg(long, conflicts_with_all = OF_WHOLE_RESTORES)]
    pub missing_rows: bool,
    /// With --missing-rows: only this table; may be repeated [default: all]
    #[arg(long = "table", value_name = "NAME", requires = "missing_rows", conflicts_with_all = OF_WHOLE_RESTORES)]
    pub tables: Vec<String>,
    /// With --missing-rows: only show the counts and the conflicts
    #[arg(long, requires = "missing_rows", conflicts_with_all = OF_WHOLE_RESTORES)]
    pub dry_run: bool,
}

pub async fn run(
    slug: &str,
    mut wish: RowRestore,
    confirmation: &Confirmation,
    client: &Client,
    output: &Output,
) -> Result<(), Failure> {
    if !wish.dry_run && !confirmation.is_given() {
        wish.dry_run = true;
        let report = send(slug, &wish, client).await?;
        if report.restorable() == 0 {
            return conclude(&report, false, output);
        }
        // The result is what comes after the answer, so this goes where the question does.
        eprintln!("{}", printable(&describe(&report)));
        confirmation.ask(&format!("put {} back into {slug}", counted(report.restorable(), "row")), slug)?;
        // Neither a newer backup nor the time that the answer took may change the source.
        wish = RowRestore { backup: report.backup, at: report.at.map(|at| at.to_rfc3339()), dry_run: false, ..wish };
    }
    conclude(&send(slug, &wish, client).await?, wish.dry_run, output)
}

async fn send(slug: &str, wish: &RowRestore, client: &Client) -> Result<RowReport, Failure> {
    let _spinner = progress(if wish.dry_run { "Looking for missing rows" } else { "Putting rows back" }, None);
    client.job_output(client.post(&["tenants", slug, "restore-rows"], wish)).await
}

fn conclude(report: &RowReport, only_looks: bool, output: &Output) -> Result<(), Failure> {
    report.warnings.iter().for_each(|warning| tell("warning", warning, None));
    output.show(report, describe);
    match report.left_out() {
        rows if rows == 0 || only_looks => Ok(()),
        rows => Err(Failure::new("conflicts", format!("{} could not be put back", counted(rows, "row")))
            .help("resolve the conflicts, or add the parents' tables with --table, and run this again")),
    }
}

fn describe(report: &RowReport) -> String {
    let mut lines = Vec::new();
    let lacking: Vec<_> = report.tables.iter().filter(|table| table.missing > 0).collect();
    if !lacking.is_empty() {
        let row = |TableRows { table, missing, left_out, .. }: &TableRows| {
            [table.clone(), missing.to_string(), (missing - left_out).to_string(), left_out.to_string()]
        };
        let header = ["TABLE", "MISSING", if report.dry_run { "TO PUT BACK" } else { "PUT BACK" }, "LEFT OUT"];
        lines.push(table(header, lacking.iter().copied().map(row)) + "\n");
    }
    for table in lacking {
        lines.extend(table.conflicts.iter().map(|each| format!("Left out of {}: {}", table.table, each.describe())));
    }
    for alike in report.not_covered.chunk_by(|left, right| left.reason == right.reason) {
        let names: Vec<_> = alike.iter().map(|each| each.table.as_str()).collect();
        lines.push(format!("Not covered: {} ({})", names.join(", "), alike[0].reason));
    }
    lines.push(report.summary());
    lines.join("\n")
}
