//! `status`, and the flags that choose tenants.

use tenantry_api_types::{
    fleet::{FleetStatus, Selection, VersionCount},
    words::{counted, word},
};

use crate::{
    client::Client,
    flags::flags,
    output::{Failure, Output, table},
    rollout_progress,
};

flags! {
    pub struct SelectionFlags for Selection {
        /// Only these tenants
        #[arg(long = "tenant", value_name = "SLUG")]
        tenants: Vec<String>,
        /// Only tenants with this label
        #[arg(long)]
        label: Option<String>,
    }
}

pub async fn status(client: &Client, output: &Output) -> Result<(), Failure> {
    let status: FleetStatus = client.data(client.get(&["status"])).await?;
    output.show(&status, |status| {
        let describe = |line: &str, version: &Option<String>, counts: &[VersionCount]| {
            let rows = counts.iter().map(|row| {
                let version = row.version.clone().unwrap_or_else(|| "none".into());
                [version, word(&row.tenants), word(&row.pinned), word(&row.failed), word(&row.drifted)]
            });
            let tenants = format!("\n\n{}", table(["VERSION", "TENANTS", "PINNED", "FAILED", "DRIFTED"], rows));
            let release = match version {
                Some(version) => format!("New tenants get version {version}{line}."),
                None => "There is no release yet. Make one with `tenantry migrate DIR`.".to_owned(),
            };
            release + if counts.is_empty() { "" } else { &tenants }
        };
        let named =
            status.lines.iter().map(|line| describe(&format!(" of {}", line.name), &line.version, &line.versions));
        let default = (status.version.is_some() || status.lines.is_empty())
            .then(|| describe("", &status.version, &status.versions));
        let mut text = default.into_iter().chain(named).collect::<Vec<_>>().join("\n\n");
        if status.behind > 0 {
            text += &format!("\n\nBehind: {}. `tenantry tenant list` marks them.", counted(status.behind, "tenant"));
        }
        if !status.failures.is_empty() {
            text += &format!("\n\nFailures:{}", rollout_progress::causes(&status.failures, None));
        }
        status
            .rollouts
            .iter()
            .fold(text, |text, under_way| format!("{text}\n\n{}", rollout_progress::summary(under_way)))
    });
    Ok(())
}
