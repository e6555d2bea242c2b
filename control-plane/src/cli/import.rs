//! `tenant import`: checks the whole file, and then creates what is missing.

use std::{io::Read, path::Path, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    client::Client,
    output::{Failure, Output, count, progress, tell},
    tenant,
    tenant_list::{Place, TenantList},
};
use crate::{
    error::ApiError,
    tenants::{Checked, NewTenant, Tenant, TenantStatus},
};

const MAX_FILE_BYTES: u64 = 5 << 20;
const PARALLEL: usize = 4;

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(path).map_err(|error| format!("cannot be read: {error}"))?),
    };
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(|error| format!("cannot be read: {error}"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        Err(format!("is over {} MB: split it", MAX_FILE_BYTES >> 20))
    } else {
        Ok(bytes)
    }
}

pub async fn run(path: &Path, dry_run: bool, client: &Client, output: &Output) -> Result<(), Failure> {
    let file = path.to_string_lossy();
    let refuse = |mut problems: Vec<(Place, String)>| {
        problems.sort_by_key(|(place, _)| *place);
        Failure::from(ApiError::problems(
            "bad_file",
            problems.iter().map(|(place, message)| place.problem(&file, message)).collect(),
        ))
    };
    let TenantList { tenants, mut problems, unknown_columns } =
        TenantList::parse(&read(path).map_err(|problem| refuse(vec![(Place::Nowhere, problem)]))?);
    for column in unknown_columns {
        tell("warning", format_args!("{file}: the column {column:?} is left out"), None);
    }
    let (places, tenants): (Vec<_>, Vec<_>) = tenants.into_iter().unzip();
    let verdicts: Vec<Checked> = client.data(client.post(&["import-checks"], &tenants)).await?;
    problems.extend(
        places.into_iter().zip(&verdicts).filter_map(|(place, verdict)| Some((place, verdict.problem.clone()?))),
    );
    if !problems.is_empty() {
        return Err(refuse(problems));
    }
    let missing = verdicts.iter().filter(|verdict| verdict.existing.is_none()).count();
    let existing = tenants.len() - missing;
    if dry_run {
        output.show(&tenants, |_| format!("Would create {}; {existing} exist already.", count(missing, "tenant")));
        return Ok(());
    }

    let bar = progress("Importing", Some(tenants.len() as u64));
    let imports =
        stream::iter(tenants.iter().zip(verdicts)).map(|(new, verdict)| ensure(new, verdict.existing, client));
    let imported: Result<Vec<_>, _> = imports.buffered(PARALLEL).inspect(|_| bar.inc(1)).try_collect().await;
    drop(bar);
    let imported = imported
        .map_err(|failure| failure.help("remove the cause and run the import again; it goes on where it stopped"))?;
    output.show(&imported[..], |tenants| {
        format!("{}\nCreated {}; {existing} existed already.", tenant::list(tenants), count(missing, "tenant"))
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
