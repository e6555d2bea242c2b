//! Finds where a tenant differs from what its migrations would produce with this version of tenantry.

use tenantry_tenant_schema::{HISTORY_TABLE, Placement};
use tokio_postgres::Client;

use super::{ApplyOptions, Failure, Tenant};
use crate::{Finding, Narrowing};

/// tenantry 0.1.0 ends a history row's time with `Z`. The same time with an offset says that today's rules ran the file.
/// That mark goes with every copy of the tenant, and refinery reads both.
pub(super) fn mark_sql(table: &str, number: i64) -> String {
    format!("UPDATE {table} SET applied_on = pg_catalog.replace(applied_on, 'Z', '+00:00') WHERE version = {number};")
}

/// The revokes that are not in effect, and those of `changed_meaning` that tenantry 0.1.0 applied. It changes nothing.
pub async fn review(
    client: &Client,
    placement: &Placement,
    narrowing: &Narrowing,
    changed_meaning: &[(i64, Finding)],
) -> Result<Vec<Finding>, Failure> {
    let tenant = Tenant { client, placement, options: ApplyOptions::default(), home: None };
    client.batch_execute(&tenant.reset_sql()).await?;
    let mut findings = narrowing.not_in_effect(client, placement).await?;
    if !changed_meaning.is_empty() {
        let sql = format!("SELECT version FROM {} WHERE applied_on LIKE '%Z'", tenant.table(HISTORY_TABLE));
        let unmarked: Vec<i64> = tenant.rows(&sql).await?.iter().filter_map(|row| row.get(0)?.parse().ok()).collect();
        findings.extend(changed_meaning.iter().filter(|(number, _)| unmarked.contains(number)).map(|(_, finding)| {
            let message = format!("{} when tenantry 0.1.0 applied it, and no longer does", finding.message);
            Finding { message, ..finding.clone() }.help(format!(
                "correct what the file left, if need be, in a new file with the line `-- tenantry: checked {}`",
                finding.file
            ))
        }));
    }
    Ok(findings)
}
