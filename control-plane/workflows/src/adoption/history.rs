//! Which of a release's migrations existing storage has run. A schema cannot tell that, since some change only rows.

use std::collections::HashMap;

use tenantry_api_types::adoption::Comparison;
use tenantry_jobs::Stop;
use tenantry_migrations::{DEFAULT_LINE, Entry, Marks, Release, lines};
use tenantry_tenant_schema::Ident;
use tokio_postgres::Client;

use super::Input;

/// `None` if that cannot be told. The reasons are then among the problems.
pub(super) async fn read(
    admin: &Client,
    schema: &Ident,
    release: &Release,
    input: &Input,
    found: &mut Comparison,
) -> Result<Option<Vec<Entry>>, Stop> {
    let parts = input.at.iter().flat_map(|at| at.split(','));
    let parts = parts.map(|part| part.split_once('=').unwrap_or((DEFAULT_LINE, part)));
    let mut given: HashMap<_, _> = parts.map(|(line, version)| (line.trim().to_lowercase(), version.trim())).collect();
    let mut run = Vec::new();
    for name in lines::versions(&release.entries()).into_keys() {
        let line = release.line(&name);
        let applied = match given.remove(&name) {
            Some("none") => Ok(0),
            Some(version) => line.applied_at(version).ok_or_else(|| format!("the release has no version {version:?}")),
            None => applied_in(admin, schema, (&name, &line), found).await?,
        };
        match applied {
            Ok(count) => run.extend(line.prefix(count).entries()),
            Err(problem) => found.problems.push(problem),
        }
    }
    found.problems.extend(given.into_keys().map(|line| format!("the release has no line {line:?}")));
    let in_order = release.entries().into_iter().filter(|entry| run.contains(entry));
    Ok(found.problems.is_empty().then(|| in_order.collect()))
}

async fn applied_in(
    admin: &Client,
    schema: &Ident,
    (name, line): (&str, &Release),
    found: &mut Comparison,
) -> Result<Result<usize, String>, Stop> {
    let entries = line.entries();
    let mut files = line.clone();
    if let Some(first) = entries.iter().position(|entry| entry.command.is_some()) {
        let marks = Marks::read(admin, schema).await?;
        let has_marks = |entry: &Entry| entry.command.as_ref().is_some_and(|command| !command.marks.is_empty());
        if let Some(at) = entries.iter().rposition(|entry| has_marks(entry) && marks.lacks(entry).is_none()) {
            return Ok(Ok(at + 1));
        }
        if first == 0 {
            let at = if name == DEFAULT_LINE { "none".to_owned() } else { format!("{name}=none") };
            return Ok(Err(format!(
                "it lacks {}: migrate it with its own tool first, or give --at {at} and --allow-drift to leave that to the next rollout",
                marks.lacks(&entries[0]).map_or("a sign of having run the command", String::as_str)
            )));
        }
        files = line.prefix(first);
    }
    // Another tool's history table does not say which line it is of.
    let history = if name == DEFAULT_LINE { files.history_in(admin, schema).await? } else { None };
    Ok(match history {
        Some(history) => history.applied.map_err(|cause| {
            format!(
                "its table {} {cause}: say with --at which of the release's migrations it has reached",
                history.table
            )
        }),
        None => {
            let what =
                if name == DEFAULT_LINE { "the release's folder".to_owned() } else { format!("the line {name}") };
            found
                .warnings
                .push(format!("it has no history of {what} that tenantry can read, so all of that counts as run"));
            Ok(files.versioned().len())
        }
    })
}
