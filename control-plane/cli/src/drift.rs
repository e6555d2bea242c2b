//! `drift`: checks for it, fixes it, and manages the patterns of what does not count.

use futures_util::{StreamExt, stream};
use serde_json::json;
use tenantry_api_types::{
    fleet::{DriftFix, DriftReport, Drifted, FixOptions, Selection, Unchecked},
    words::counted,
};

use crate::{
    client::Client,
    fleet::SelectionFlags,
    output::{Failure, Output, progress, tell},
};

const PARALLEL: usize = 4;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    selection: SelectionFlags,
    /// Print the SQL that would bring each drifted tenant back to its release
    #[arg(long)]
    fix: bool,
    /// Back each of those tenants up, and run its SQL
    #[arg(long, requires = "fix")]
    yes: bool,
    /// Also drop unexpected tables, columns, sequences and schemas, and change columns' types
    #[arg(long, requires = "fix")]
    allow_data_loss: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Mark objects that the application makes as not drift, in all tenants
    #[command(subcommand)]
    Ignore(Ignore),
}

#[derive(clap::Subcommand)]
enum Ignore {
    /// Stop counting unexpected objects whose name matches
    Add {
        /// A name with * and ?, such as 'events_20*' or 'orders.custom_*'
        pattern: String,
    },
    /// Count them again
    Remove {
        /// As `list` prints it
        pattern: String,
    },
    /// List the patterns
    List,
}

pub async fn run(arguments: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let Arguments { selection, fix, yes, allow_data_loss, command } = arguments;
    let selection = Selection::from(selection);
    if let Some(Command::Ignore(command)) = command {
        if fix || selection.label.is_some() || !selection.tenants.is_empty() {
            return Err(Failure::new("bad_flags", "patterns hold for all tenants, and fix nothing")
                .help("leave out --tenant, --label and --fix"));
        }
        return ignore(command, client, output).await;
    }
    let spinner = progress("Checking for drift", None);
    let report: DriftReport = client.job_output(client.post(&["drift"], &selection)).await?;
    drop(spinner);
    if fix {
        return fix_all(report, FixOptions { apply: yes, allow_data_loss }, client, output).await;
    }
    let DriftReport { checked, drifted, unchecked } = report;
    output.show(&drifted, |drifted| match &drifted[..] {
        [] => format!("No drift in {}.", counted(checked, "tenant")),
        _ => drifted.iter().map(|tenant| format!("{}\n  {}\n", tenant.slug, tenant.differences.join("\n  "))).collect(),
    });
    for tenant in &unchecked {
        tell("warning", format_args!("{} was not checked: {}", tenant.slug, tenant.reason), None);
    }
    match (drifted.len(), unchecked.len()) {
        (0, 0) => Ok(()),
        (0, unchecked) => {
            Err(Failure::new("unchecked", format!("{} could not be checked", counted(unchecked, "tenant"))))
        }
        (drifted, _) => Err(Failure::new("drift", format!("drift in {drifted} of {}", counted(checked, "tenant"))).help(
            "`tenantry drift --fix` prints the SQL that undoes it; `tenantry drift ignore add` marks what the application makes",
        )),
    }
}

async fn ignore(command: Ignore, client: &Client, output: &Output) -> Result<(), Failure> {
    let request = match &command {
        Ignore::Add { pattern } => client.post(&["drift", "patterns"], &json!({ "pattern": pattern })),
        Ignore::Remove { pattern } => client.delete(&["drift", "patterns"]).query(&[("pattern", pattern)]),
        Ignore::List => client.get(&["drift", "patterns"]),
    };
    let patterns: Vec<String> = client.data(request).await?;
    output.show(&patterns, |patterns| match &patterns[..] {
        [] => "There are no patterns: every unexpected object is drift.".into(),
        _ => patterns.join("\n"),
    });
    Ok(())
}

async fn fix_all(report: DriftReport, options: FixOptions, client: &Client, output: &Output) -> Result<(), Failure> {
    let DriftReport { checked, drifted, unchecked: mut failed } = report;
    for tenant in &failed {
        tell("error", format_args!("{} was not checked: {}", tenant.slug, tenant.reason), None);
    }
    let bar = progress(if options.apply { "Fixing" } else { "Planning" }, Some(drifted.len() as u64));
    let fix = async |Drifted { slug, .. }| {
        let request = client.post(&["tenants", &slug, "fix-drift"], &options);
        client.job_output::<DriftFix>(request).await.map_err(|failure| (slug, failure))
    };
    let mut results = stream::iter(drifted).map(fix).buffered(PARALLEL);
    let mut fixes = Vec::new();
    while let Some(result) = results.next().await {
        bar.inc(1);
        match result {
            Ok(fix) => fixes.push(fix),
            Err((slug, Failure(error))) => {
                bar.suspend(|| tell("error", format_args!("{slug}: {}", error.message), error.help()));
                failed.push(Unchecked { slug, reason: error.message });
            }
        }
    }
    drop(bar);

    output.show(&json!({ "checked": checked, "tenants": fixes, "failed": failed }), |_| match &fixes[..] {
        [] if failed.is_empty() => format!("-- No drift in {}.", counted(checked, "tenant")),
        _ => fixes.iter().map(script).collect::<Vec<_>>().join("\n"),
    });
    if !options.apply && fixes.iter().any(|fix| !fix.statements.is_empty()) {
        tell("note", "nothing was changed", Some("add --yes to back each tenant up and run its SQL"));
    }
    let stays = |fix: &&DriftFix| if options.apply { !fix.differences.is_empty() } else { !fix.left.is_empty() };
    let count = fixes.iter().filter(stays).count() + failed.len();
    if count == 0 {
        return Ok(());
    }
    let verb = if options.apply { "was not" } else { "would not be" };
    let failure = Failure::new("drift", format!("drift {verb} fixed in full in {}", counted(count, "tenant")));
    Err(if fixes.iter().flat_map(|fix| &fix.left).any(|left| left.loses_data) {
        failure
            .help("--allow-data-loss also fixes what loses data; `tenantry drift ignore add` keeps an object for good")
    } else if count > failed.len() {
        failure.help("repair what is left through `tenantry tenant url SLUG --owner`")
    } else {
        failure
    })
}

/// SQL, with all else in comments.
fn script(fix: &DriftFix) -> String {
    let comment = |text: String| format!("-- {}\n", text.replace('\n', " "));
    let mut text = comment(fix.slug.clone());
    text.extend(fix.losses.iter().map(|loss| comment(format!("Loses data: {loss}"))));
    text.extend(fix.statements.iter().map(|sql| format!("{sql};\n")));
    text.extend(fix.left.iter().map(|left| comment(format!("Left: {} ({})", left.difference, left.reason))));
    if let Some(backup) = fix.backup_id.filter(|_| fix.applied) {
        text += &comment(format!("Run after the backup {backup}."));
        let is_new = |difference: &&String| fix.left.iter().all(|left| left.difference != **difference);
        text.extend(fix.differences.iter().filter(is_new).map(|found| comment(format!("Still there: {found}"))));
    }
    if fix.differences.is_empty() {
        text += "-- No drift is left.\n";
    }
    text
}
