//! `tenant erase` and `tenant copies`.

use serde::{Deserialize, Serialize};
use serde_json::json;
use tenantry_api_types::{
    tenants::{CopyKind, Erasure, TenantCopy},
    words::word,
};
use tenantry_tenant_schema::TenantId;

use crate::{
    client::Client,
    flags::flags,
    input::Confirmation,
    output::{Failure, Output, table, tell},
};

flags! {
    pub struct ErasureFlags for Erasure {
        /// Also erase the tenants that were cloned or restored from it
        #[arg(long)]
        with_copies: bool,
        /// Accept whatever cannot be removed: it is named once more, and then forgotten
        #[arg(long)]
        accept_leftovers: bool,
    }
}

#[derive(Serialize, Deserialize)]
struct Erased {
    id: TenantId,
    /// What the operator has accepted.
    #[serde(default)]
    left: Vec<TenantCopy>,
    /// The archives that have its rows until they expire.
    #[serde(default)]
    archived: Vec<TenantCopy>,
}

pub async fn run(
    slug: &str,
    erasure: &Erasure,
    confirmation: &Confirmation,
    client: &Client,
    output: &Output,
) -> Result<(), Failure> {
    let mut what = format!("drop all data and all backups of the tenant {slug}");
    if erasure.with_copies {
        let copies: Vec<TenantCopy> = client.data(client.get(&["tenants", slug, "copies"])).await?;
        what.extend(
            copies.iter().filter(|copy| copy.kind == CopyKind::Tenant).map(|copy| format!(", and of {}", copy.place)),
        );
    }
    confirmation.ask(&what, slug)?;
    let erased: Erased = client.job_output(client.post(&["tenants", slug, "erase"], &json!({})).query(erasure)).await?;
    for copy in erased.left.iter().chain(&erased.archived) {
        tell("warning", format_args!("its rows are still in {}", copy.place), Some(&copy.remedy));
    }
    let but = if erased.left.is_empty() { "" } else { ", except for the leftovers that you have accepted" };
    output.show(&erased, |_| format!("Erased {slug} and its backups{but}."));
    Ok(())
}

pub async fn copies(slug: &str, client: &Client, output: &Output) -> Result<(), Failure> {
    let copies: Vec<TenantCopy> = client.data(client.get(&["tenants", slug, "copies"])).await?;
    output.show(&copies, |copies| match &copies[..] {
        [] => format!("Nothing that tenantry knows of holds rows of {slug}."),
        _ => table(["KIND", "PLACE"], copies.iter().map(|copy| [word(&copy.kind), copy.place.clone()])),
    });
    Ok(())
}
