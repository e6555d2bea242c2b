//! `tenant import`: checks the whole file, and then creates what is missing.

use std::{path::Path, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use tenantry_api_types::{
    list_file::ListFile,
    tenant_import::{COLUMNS, Checked, new_tenant},
    tenants::{NewTenant, Tenant, TenantStatus},
    words::counted,
};

use crate::{
    client::Client,
    output::{Failure, Output, progress, tell},
    tenant_output,
};

const PARALLEL: usize = 4;

pub async fn run(path: &Path, dry_run: bool, client: &Client, output: &Output) -> Result<(), Failure> {
    let mut file = ListFile::read(path, &COLUMNS);
    file.warnings().iter().for_each(|warning| tell("warning", warning, None));
    let (places, tenants) = file.convert(new_tenant);
    let verdicts: Vec<Checked> = client.data(client.post(&["import-checks"], &tenants)).await?;
    file.require_valid(
        places.into_iter().zip(&verdicts).filter_map(|(place, verdict)| Some((place, verdict.problem.clone()?))),
    )?;
    let missing = verdicts.iter().filter(|verdict| verdict.existing.is_none()).count();
    let existing = tenants.len() - missing;
    if dry_run {
        output.show(&tenants, |_| format!("Would create {}; {existing} exist already.", counted(missing, "tenant")));
        return Ok(());
    }

    let bar = progress("Importing", Some(tenants.len() as u64));
    let imports = stream::iter(tenants.iter().zip(verdicts))
        .map(|(new, verdict)| ensure(new, verdict.existing.map(|tenant| *tenant), client));
    let imported: Result<Vec<_>, _> = imports.buffered(PARALLEL).inspect(|_| bar.inc(1)).try_collect().await;
    drop(bar);
    let imported = imported
        .map_err(|failure| failure.help("remove the cause and run the import again; it goes on where it stopped"))?;
    output.show(&imported[..], |tenants| {
        format!("{}\nCreated {}; {existing} existed already.", tenant_output::list(tenants), counted(missing, "tenant"))
    });
    Ok(())
}

/// An earlier import, or another one, may be creating the same tenant right now.
async fn ensure(new: &NewTenant, mut existing: Option<Tenant>, client: &Client) -> Result<Tenant, Failure> {
    loop {
        match existing {
            Some(tenant) if tenant.status != TenantStatus::Provisioning => return Ok(tenant),
            Some(_) => tokio::time::sleep(Duration::from_millis(200)).await,
            None => match client.tenant(client.post(&["tenants"], new)).await {
                Err(failure) if failure.is("slug_taken") => {}
                created => return created,
            },
        }
        existing = match client.data(client.get(&["tenants", &new.slug])).await {
            Err(failure) if failure.is("not_found") => None,
            found => Some(found?),
        };
    }
}
