//! Checks what tenantry depends on, from where this process runs, and says how to fix what is wrong.

mod archives;
mod cluster;
mod erasures;
mod files;
mod migrations;
mod platform;
mod process;
mod servers;

use futures_util::future::try_join_all;
use tenantry_api_types::doctor::{Check, Verdict};
use tenantry_catalog::Result;
use tenantry_fleet::clusters;

use crate::{backups, context::Context};

/// The checks of one part.
struct Part {
    name: String,
    checks: Vec<Check>,
}

impl Part {
    fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), checks: Vec::new() }
    }

    fn note(&mut self, verdict: Verdict, message: impl Into<String>, fix: Option<String>) {
        self.checks.push(Check { part: self.name.clone(), verdict, message: message.into(), fix });
    }

    fn ok(&mut self, message: impl Into<String>) {
        self.note(Verdict::Ok, message, None);
    }

    fn warn(&mut self, message: impl Into<String>, fix: impl Into<String>) {
        self.note(Verdict::Warning, message, Some(fix.into()));
    }

    fn fault(&mut self, message: impl Into<String>, fix: impl Into<String>) {
        self.note(Verdict::Fault, message, Some(fix.into()));
    }

    fn or_ok(mut self, message: &str) -> Self {
        if self.checks.is_empty() {
            self.ok(message);
        }
        self
    }
}

/// Runs all of `tenantry doctor`'s checks.
pub async fn examine(cx: &Context) -> Result<Vec<Check>> {
    let clusters = clusters::list(cx.db(), None).await?;
    let mut archived = backups::archives::list(cx.db()).await?;
    archived.retain(|archive| archive.archiving);
    let of_clusters = try_join_all(clusters.iter().map(|cluster| cluster::check(cx, cluster, &archived)));
    let of_archives = try_join_all(archived.iter().filter_map(|archive| {
        Some(archives::check(cx, clusters.iter().find(|cluster| cluster.id == archive.id)?, archive))
    }));
    let (of_clusters, of_archives, store, files, fleet, migrations) = tokio::try_join!(
        of_clusters,
        of_archives,
        platform::store(cx),
        files::check(cx),
        platform::fleet(&cx.catalog, &clusters),
        migrations::check(&cx.fleet)
    )?;
    let parts = [platform::settings(cx, &clusters), fleet, migrations]
        .into_iter()
        .chain(of_clusters)
        .chain([store, files])
        .chain(of_archives);
    let parts = [process::catalog(&cx.catalog).await, process::tasks()].into_iter().chain(parts);
    let parts = parts.chain([servers::check(&cx.fleet).await?, erasures::check(&cx.catalog).await?]);
    Ok(parts.flat_map(|part| part.checks).collect::<Vec<_>>())
}
