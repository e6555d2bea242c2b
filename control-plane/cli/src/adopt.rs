//! `tenant adopt`, of one database or schema, or of many schemas in turn.

use serde_json::{Value, json};
use tenantry_api_types::{
    adoption::{Comparison, NewAdoption, SchemaSearch},
    tenants::Tenant,
    words::counted,
};

use crate::{
    client::Client,
    flags::flags,
    output::{Failure, Output, progress, tell},
    tenant_output,
};

#[derive(clap::Args)]
pub struct Arguments {
    /// The new tenant's slug
    #[arg(required_unless_present = "schemas")]
    slug: Option<String>,
    /// Adopt each schema that is LIKE this, such as %; its name, with hyphens for underscores, is its slug
    #[arg(long, value_name = "PATTERN", conflicts_with_all = ["slug", "schema", "name"])]
    schemas: Option<String>,
    #[command(flatten)]
    adoption: NewAdoptionFlags,
}

flags! {
    pub struct NewAdoptionFlags for NewAdoption {
        /// The database, which must be on one of the clusters
        #[arg(long, value_name = "NAME")]
        database: String,
        /// Adopt only this schema of it, as a schema tenant
        #[arg(long, value_name = "NAME")]
        schema: Option<String>,
        /// The cluster that has it [default: the only one]
        #[arg(long, value_name = "NAME")]
        cluster: Option<String>,
        /// The last migration that it has run; for other lines, add `,LINE=VERSION` or `,LINE=none` [default: as its own history says, or else the release's last]
        #[arg(long, value_name = "VERSION")]
        at: Option<String>,
        /// Adopt it even if it differs from what those migrations give
        #[arg(long)]
        allow_drift: bool,
        /// Only compare it with the release
        #[arg(long)]
        dry_run: bool,
        /// Its name for people [default: the slug]
        #[arg(long, value_name = "TEXT")]
        name: Option<String>,
        /// Keep it on clusters of this region
        #[arg(long)]
        region: Option<String>,
        /// Labels, by which a rollout picks canaries
        #[arg(long = "label", value_name = "LABEL")]
        labels: Vec<String>,
        ..NewAdoption::default()
    }
}

pub async fn run(
    Arguments { slug, schemas, adoption }: Arguments,
    client: &Client,
    output: &Output,
) -> Result<(), Failure> {
    let wanted = match (slug, &schemas) {
        (_, Some(like)) => {
            let search = SchemaSearch {
                cluster: adoption.cluster.clone(),
                database: adoption.database.clone(),
                like: like.clone(),
            };
            let names: Vec<String> = client.data(client.get(&["adoptions"]).query(&search)).await?;
            names.into_iter().map(|name| (name.replace('_', "-"), Some(name))).collect()
        }
        (slug, None) => vec![(slug.unwrap_or_default(), adoption.schema.clone())],
    };
    let mut comparisons = Vec::new();
    let mut tenants = Vec::<Tenant>::new();
    let mut refused = 0;
    let bar = progress("Adopting", Some(wanted.len() as u64));
    for (slug, schema) in wanted {
        let mut new = NewAdoption::from(adoption.clone());
        (new.slug, new.schema) = (slug, schema);
        let result = client.job_output::<Comparison>(client.post(&["adoptions"], &new)).await;
        bar.inc(1);
        let comparison = match result {
            Err(failure) if schemas.is_none() || failure.is("no_server") => return Err(failure),
            Err(failure) => Comparison { slug: new.slug, problems: vec![failure.0.message], ..Comparison::default() },
            Ok(comparison) => comparison,
        };
        for (level, findings) in [("warning", &comparison.warnings), ("error", &comparison.problems)] {
            bar.suspend(|| {
                findings.iter().for_each(|finding| tell(level, format_args!("{}: {finding}", comparison.slug), None))
            });
        }
        if !comparison.problems.is_empty() {
            refused += 1;
        } else if !new.dry_run {
            tenants.push(client.data(client.get(&["tenants", &comparison.slug])).await?);
        }
        comparisons.push(comparison);
    }
    drop(bar);

    let results = if adoption.dry_run { json!(comparisons) } else { json!(tenants) };
    output.show(if schemas.is_some() { &results } else { &results[0] }, |_: &Value| {
        let verdicts = comparisons.iter().map(verdict).collect::<String>();
        match &tenants[..] {
            _ if comparisons.is_empty() => "No schema that is not adopted yet fits the pattern.".into(),
            [] => verdicts,
            tenants => format!("{verdicts}\n{}", tenant_output::list(tenants)),
        }
    });
    if refused == 0 {
        Ok(())
    } else {
        Err(Failure::new("not_adopted", format!("{} cannot be adopted", counted(refused, "tenant"))))
    }
}

fn verdict(Comparison { slug, version, pending, differences, .. }: &Comparison) -> String {
    let Some(version) = version else { return String::new() };
    let behind = format!("; `tenantry migrate` runs {}", counted(*pending, "more migration"));
    let differences: String = differences.iter().map(|difference| format!("  {difference}\n")).collect();
    format!("{slug} is at version {version}{}\n{differences}", if *pending > 0 { &behind } else { "" })
}
