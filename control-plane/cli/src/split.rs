//! `split`: starts the job, and prints its account of the source's rows.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use tenantry_api_types::{
    splits::{NewSplit, SplitReport},
    tenants::Tenant,
    words::{counted, word},
};
use tenantry_ops::split::TableReport;
use tenantry_tenant_schema::{Isolation, Secret};

use crate::{
    client::Client,
    flags::flags,
    input::read_if_dash,
    output::{Failure, Output, progress, table, tell},
    tenant_output,
};

flags! {
    pub struct NewSplitFlags for NewSplit {
        /// The shared database's postgres:// URL; on the command line, `-` reads it from standard input
        url: Secret,
        /// A query that yields each tenant's key and slug; columns called name, by, isolation, region and cluster count too
        #[arg(long, value_name = "QUERY")]
        tenants: String,
        /// The tenant column; of several, the first that is not null counts
        #[arg(long, value_name = "COLUMN", value_delimiter = ',', required = true)]
        by: Vec<String>,
        /// Only report what would become of every row
        #[arg(long)]
        dry_run: bool,
        /// Give each tenant its key as its id, or the query's column tenant_id if it has one; it must be a UUID
        #[arg(long)]
        keep_ids: bool,
        #[arg(skip)]
        reference_migration: bool,
        /// The source's schema that becomes each tenant's own [default: the login's first]
        #[arg(long, value_name = "NAME")]
        schema: Option<String>,
        /// Leave a table, or a TABLE.COLUMN, behind
        #[arg(long, value_name = "TABLE", value_delimiter = ',')]
        exclude: Vec<String>,
        /// Give every tenant all of a table, though it has a way to a tenant
        #[arg(long, value_name = "TABLE", value_delimiter = ',')]
        share: Vec<String>,
        /// Give each tenant the rows of a table that its own rows refer to, such as its users
        #[arg(long, value_name = "TABLE", value_delimiter = ',')]
        where_referenced: Vec<String>,
        /// Give every tenant a table's rows that have no owner
        #[arg(long, value_name = "TABLE", value_delimiter = ',')]
        share_unowned: Vec<String>,
        /// Leave a table's rows that have no owner behind
        #[arg(long, value_name = "TABLE", value_delimiter = ',')]
        skip_unowned: Vec<String>,
        /// Follow a reference that has no foreign key
        #[arg(long, value_name = "TABLE.COLUMN=TABLE.COLUMN", value_delimiter = ',')]
        link: Vec<String>,
        /// Do not take a row's owner from this column
        #[arg(long, value_name = "TABLE.COLUMN", value_delimiter = ',')]
        unlink: Vec<String>,
        /// `database` or `schema` [default: the server's setting]
        #[arg(long, value_name = "MODE")]
        isolation: Option<Isolation>,
        /// Where to put the tenants [default: as for any new tenant]
        #[arg(long, value_name = "NAME")]
        cluster: Option<String>,
        /// Keep them on clusters of this region
        #[arg(long)]
        region: Option<String>,
        /// Labels for each of them
        #[arg(long = "label", value_name = "LABEL")]
        labels: Vec<String>,
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    flags: NewSplitFlags,
    /// Write the rows that every tenant gets to this new file, as a migration that gives them to later tenants too
    #[arg(long = "reference-migration", value_name = "FILE")]
    file: Option<PathBuf>,
}

fn unwritable(file: &Path, error: &io::Error) -> Failure {
    let failure = match error.kind() {
        io::ErrorKind::AlreadyExists => {
            Failure::new("exists", format!("{} exists, and is not overwritten", file.display()))
        }
        _ => Failure::new("failed", format!("cannot write {}: {error}", file.display())),
    };
    failure.help("give --reference-migration a new file, in a folder that exists")
}

/// Returns a line that says what it has done.
fn write_migration(file: &Path, report: &mut SplitReport) -> Result<String, Failure> {
    let Some(sql) = report.reference_migration.take() else {
        let reason = if report.account.problems.is_empty() { "no row goes to every tenant" } else { "of the problems" };
        tell("warning", format_args!("{} is not written, because {reason}", file.display()), None);
        return Ok(String::new());
    };
    let write = |mut new: File| new.write_all(sql.as_bytes()).inspect_err(|_| drop(fs::remove_file(file)));
    File::create_new(file).and_then(write).map_err(|error| unwritable(file, &error))?;
    Ok(format!("Wrote {}. Make it the next migration, and run `tenantry migrate`.", file.display()))
}

pub async fn run(Arguments { flags, file }: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let mut new = NewSplit { reference_migration: file.is_some(), ..flags.into() };
    if let Some(file) = &file {
        // Found out now, and not after hours of copying.
        File::create_new(file).and_then(|_| fs::remove_file(file)).map_err(|error| unwritable(file, &error))?;
    }
    read_if_dash(&mut new.url)?;
    let spinner = progress(if new.dry_run { "Counting the source's rows" } else { "Splitting" }, None);
    let mut report: SplitReport = client.job_output(client.post(&["splits"], &new)).await?;
    drop(spinner);
    for warning in &report.account.warnings {
        tell("warning", warning, None);
    }
    let written = file.map(|file| write_migration(&file, &mut report)).transpose()?.unwrap_or_default();
    if new.dry_run {
        output.show(&report, |report| {
            let missing = report.tenants.iter().filter(|tenant| tenant.id.is_none()).count();
            let verdict = format!(
                "Would create {}; {} exist already.",
                counted(missing, "tenant"),
                report.tenants.len() - missing
            );
            format!(
                "{}\n\n{}\n{written}",
                account(report),
                if report.account.problems.is_empty() { &verdict } else { "" }
            )
        });
        for problem in &report.account.problems {
            tell("error", problem, None);
        }
        return match report.account.problems.len() {
            0 => Ok(()),
            problems => {
                Err(Failure::new("split_refused", format!("{} would stop the split", counted(problems, "problem"))))
            }
        };
    }
    let all: Vec<Tenant> = client.list(&["tenants"], &(), None).await?;
    let mut all: HashMap<_, _> = all.into_iter().map(|tenant| (tenant.id, tenant)).collect();
    let tenants: Vec<_> = report.tenants.iter().filter_map(|tenant| all.remove(&tenant.id?)).collect();
    output.show(&tenants[..], |tenants| {
        format!("{}\n\n{}\n\n{written}", account(&report), tenant_output::list(tenants).trim_end())
    });
    Ok(())
}

fn account(report: &SplitReport) -> String {
    let row = |table: &TableReport| {
        let [owned, shared, unlisted, unowned, left_out] =
            [table.owned, table.shared, table.unlisted, table.unowned, table.left_out]
                .map(|rows| word(&(rows > 0).then_some(rows)));
        [
            word(&table.name),
            word(&table.fate),
            word(&table.rows),
            owned,
            shared,
            unlisted,
            unowned,
            left_out,
            table.through.join("; "),
        ]
    };
    let header = ["TABLE", "FATE", "ROWS", "OWNED", "SHARED", "UNLISTED", "UNOWNED", "LEFT OUT", "THROUGH"];
    if report.account.tables.is_empty() { String::new() } else { table(header, report.account.tables.iter().map(row)) }
}
