//! Finds the contents that a Supabase tenant's earlier rows name. No WAL and no copy of a cluster has them.

use std::collections::HashSet;

use tenantry_api_types::{
    ids::ClusterId,
    words::{counted, some_of},
};
use tenantry_jobs::Stop;
use tenantry_ops::objects::Object;
use tenantry_tenant_schema::TenantId;

use crate::{backups, files, run::Run};

/// Gives the job's tenant each content from the live files of `source`, or else from its backups.
pub(super) async fn collect(run: &Run, source: TenantId, objects: &[Object], cluster: ClusterId) -> Result<(), Stop> {
    let found = files::copy_contents(run, source, objects, cluster).await?;
    let mut wanted: HashSet<_> =
        files::versions(objects).into_iter().filter(|version| !found.contains(version)).collect();
    backups::files::find_in_backups(run, source, &mut wanted, Some(cluster)).await?;
    let is_gone = |object: &&Object| object.version.is_none_or(|version| wanted.contains(&version));
    let gone: Vec<_> = objects.iter().filter(is_gone).map(Object::path).collect();
    if gone.is_empty() {
        return Ok(());
    }
    let names = some_of(gone.iter().map(String::as_str), gone.len());
    let rows = counted(gone.len(), "row");
    run.warn(vec![format!("neither the store nor a backup has the content for {rows} in storage.objects: {names}")])
        .await
}
