//! `tenant move`, `cluster drain` and `cluster rebalance`.

use reqwest::Method;
use serde_json::{Value, json};
use tenantry_api_types::{
    jobs::Job,
    moves::{Destination, Plan},
    words::{counted, some_of, word},
};
use tenantry_tenant_schema::Isolation;

use crate::{
    client::Client,
    flags::flags,
    input::{ask, has_terminal},
    output::{Failure, Output, progress, table, tell},
    tenant_output::show_when_done,
};

#[derive(clap::Args)]
pub struct Arguments {
    slug: String,
    #[command(flatten)]
    destination: MoveFlags,
    /// If it cannot be moved online, copy it while it is read-only
    #[arg(long, short)]
    yes: bool,
}

#[derive(clap::Args)]
pub struct PlanOptions {
    /// Only show the plan
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
    /// Carry the plan out without asking, its offline moves too
    #[arg(long, short)]
    yes: bool,
}

flags! {
    pub struct MoveFlags for Destination {
        /// The cluster; it may be the tenant's own, if the isolation changes
        #[arg(long, value_name = "CLUSTER")]
        to: String,
        /// `database` or `schema` [default: as the tenant is]
        #[arg(long, value_name = "MODE")]
        isolation: Option<Isolation>,
        /// Bind the tenant to this region, in place of the one that it is bound to
        #[arg(long)]
        region: Option<String>,
        /// Copy it while it is read-only, even if it could be moved online
        #[arg(long)]
        offline: bool,
        ..Destination::default()
    }
}

pub async fn move_tenant(arguments: Arguments, client: &Client, output: &Output) -> Result<(), Failure> {
    let Arguments { slug, destination, yes } = arguments;
    let send = async |allow_offline| {
        let request =
            client.post(&["tenants", &slug, "move"], &Destination { allow_offline, ..destination.clone().into() });
        show_when_done(request, client, output).await
    };
    // The first answer says why it cannot be online, which is worth knowing even to one who has agreed already.
    match send(false).await {
        Err(refusal) if (yes || has_terminal()) && needs_consent(&refusal, client).await => {
            tell("warning", &refusal.0.message, None);
            if !yes {
                ask("Copy it while it is read-only and its owner is locked out?")?;
            }
            send(true).await
        }
        result => result,
    }
}

pub async fn drain(name: &str, options: &PlanOptions, client: &Client, output: &Output) -> Result<(), Failure> {
    let plan = fetch(&["clusters", name, "drain-plan"], client).await?;
    if !agree(&plan, options, output)? {
        return Ok(());
    }
    let cordon = client.request(Method::PATCH, &["clusters", name]).json(&json!({ "cordoned": true }));
    client.data::<Value>(cordon).await?;
    carry_out(&plan, client, output).await?;
    // Some may have arrived between the plan and the cordon.
    let left = fetch(&["clusters", name, "drain-plan"], client).await?;
    let slugs = left
        .moves
        .iter()
        .map(|planned| &planned.slug)
        .chain(left.stranded.iter().map(|tenant| &tenant.slug))
        .map(String::as_str);
    match left.moves.len() + left.stranded.len() {
        0 => Ok(()),
        total => {
            Err(Failure::new("not_drained", format!("{name} is cordoned, and still has {}", some_of(slugs, total)))
                .help(format!("`tenantry cluster drain {name} --dry-run` says why")))
        }
    }
}

pub async fn rebalance(options: &PlanOptions, client: &Client, output: &Output) -> Result<(), Failure> {
    let plan = fetch(&["rebalance-plan"], client).await?;
    if agree(&plan, options, output)? { carry_out(&plan, client, output).await } else { Ok(()) }
}

async fn fetch(path: &[&str], client: &Client) -> Result<Plan, Failure> {
    let _spinner = progress("Planning", None);
    client.data(client.get(path)).await
}

/// Shows the plan, and tells whether to carry it out.
fn agree(plan: &Plan, options: &PlanOptions, output: &Output) -> Result<bool, Failure> {
    if options.dry_run {
        output.show(plan, describe);
        return Ok(false);
    }
    if options.yes || plan.moves.is_empty() {
        return Ok(true);
    }
    if !has_terminal() {
        output.show(plan, describe);
        return Err(Failure::new("unconfirmed", "this is only the plan").help("add --yes to carry it out"));
    }
    tell("plan", format_args!("\n{}", describe(plan)), None);
    ask(&format!("Move {}?", counted(plan.moves.len(), "tenant"))).map(|()| true)
}

async fn carry_out(plan: &Plan, client: &Client, output: &Output) -> Result<(), Failure> {
    let tenants = counted(plan.moves.len(), "tenant");
    if !plan.moves.is_empty() {
        let spinner = progress(format!("Moving {tenants}"), None);
        let moved: Value = client.job_output(client.post(&["moves"], &plan.batch())).await?;
        drop(spinner);
        moved["warnings"].as_array().into_iter().flatten().for_each(|warning| tell("warning", word(warning), None));
    }
    output.show(plan, |plan| {
        if plan.moves.is_empty() { describe(plan) } else { format!("{}\nMoved {tenants}.", describe(plan)) }
    });
    Ok(())
}

fn describe(plan: &Plan) -> String {
    let moves = plan.moves.iter().map(|planned| {
        let how = if planned.online { "online".into() } else { format!("read-only: {}", planned.reasons.join("; ")) };
        [word(&planned.slug), word(&planned.from), word(&planned.to), how]
    });
    let stranded =
        plan.stranded.iter().map(|tenant| [word(&tenant.slug), String::new(), "nowhere".into(), word(&tenant.reason)]);
    match plan.moves.len() + plan.stranded.len() {
        0 => "No tenant needs to move.".into(),
        _ => table(["TENANT", "FROM", "TO", "HOW"], moves.chain(stranded)),
    }
}

/// Only the job can find out that one server cannot reach the other, so a job that has failed is asked why.
async fn needs_consent(refusal: &Failure, client: &Client) -> bool {
    let Some(id) = refusal.0.details.get("jobId").and_then(Value::as_str) else { return refusal.is("offline_only") };
    let job = client.data::<Job>(client.get(&["jobs", id])).await;
    job.is_ok_and(|job| job.into_output()["needsConsent"] == true)
}
