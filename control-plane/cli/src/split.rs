//! `split`: starts the job, and prints its account of the source's rows.

use std::collections::HashMap;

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

pub async fn run(mut new: NewSplit, client: &Client, output: &Output) -> Result<(), Failure> {
    read_if_dash(&mut new.url)?;
    let spinner = progress(if new.dry_run { "Counting the source's rows" } else { "Splitting" }, None);
    let report: SplitReport = client.job_output(client.post(&["splits"], &new)).await?;
    drop(spinner);
    for warning in &report.account.warnings {
        tell("warning", warning, None);
    }
    if new.dry_run {
        output.show(&report, |report| {
            let missing = report.tenants.iter().filter(|tenant| tenant.id.is_none()).count();
            let verdict = format!(
                "Would create {}; {} exist already.",
                counted(missing, "tenant"),
                report.tenants.len() - missing
            );
            format!("{}\n\n{}", account(report), if report.account.problems.is_empty() { &verdict } else { "" })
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
    output.show(&tenants[..], |tenants| format!("{}\n\n{}", account(&report), tenant_output::list(tenants)));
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
