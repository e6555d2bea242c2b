//! Finds the contents of a Supabase tenant's lost files: in its store, where they may still lie, or in its backups.

use std::collections::HashSet;

use futures_util::future::try_join_all;
use tenantry_api_types::ids::ClusterId;
use tenantry_jobs::Stop;
use uuid::Uuid;

use crate::{backups, file_stores::AT_ONCE, run::Run};

/// Returns those of the contents that the store now has, or after a dry run could get. The caller has a hold on them.
pub(super) async fn provide(
    run: &Run,
    mut contents: Vec<Uuid>,
    cluster: ClusterId,
    dry_run: bool,
) -> Result<Vec<Uuid>, Stop> {
    let (stores, tenant) = (&run.cx.files, run.tenant());
    let places = stores.places(tenant).await?;
    let lacking = async |version: Uuid| {
        Ok::<_, Stop>(stores.find(tenant, &places, version, None).await?.is_none().then_some(version))
    };
    let mut wanted = HashSet::new();
    for batch in contents.chunks(AT_ONCE) {
        let lacking = try_join_all(batch.iter().map(|version| lacking(*version)));
        wanted.extend(lacking.await?.into_iter().flatten());
    }
    backups::files::find_in_backups(run, tenant, &mut wanted, (!dry_run).then_some(cluster)).await?;
    contents.retain(|version| !wanted.contains(version));
    Ok(contents)
}
