//! `split`: starts the job, and prints its account of the source's rows.

use std::collections::HashMap;

use tenantry_ops::split::TableReport;

use super::{
    client::Client,
    input::read_if_dash,
    output::{Failure, Output, progress, table, tell},
    tenant,
};
use crate::{
    splits::{NewSplit, SplitReport},
    tenants::Tenant,
    words::{counted, word},
};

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
    output.show(&tenants[..], |tenants| format!("{}\n\n{}", account(&report), tenant::list(tenants)));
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
