//! `doctor`: prints the server's health checks.

use tenantry_api_types::{
    doctor::{Check, Verdict},
    words::{counted, word},
};

use crate::{
    client::Client,
    output::{Failure, Output, table, tell},
};

pub async fn run(client: &Client, output: &Output) -> Result<(), Failure> {
    let checks: Vec<Check> = client.data(client.get(&["doctor"])).await?;
    let row = |check: &Check| {
        let fix = check.fix.as_ref().map(|fix| format!("\nfix: {fix}")).unwrap_or_default();
        [word(&check.verdict), word(&check.part), format!("{}{fix}", check.message)]
    };
    output.show(&checks, |checks| table(["", "", ""], checks.iter().map(row)));
    let faults: Vec<_> = checks.iter().filter(|check| check.verdict == Verdict::Fault).collect();
    for fault in faults.iter().filter(|_| output.json) {
        tell("error", format_args!("{}: {}", fault.part, fault.message), fault.fix.as_deref());
    }
    if faults.is_empty() {
        Ok(())
    } else {
        Err(Failure::new("faults", format!("found {}", counted(faults.len(), "fault"))))
    }
}
