//! A tenant's data as files, streamed to the caller.

use futures_util::{Stream, StreamExt, stream};
use tenantry_api_types::{
    backups::{ExportFormat, ExportLine, ExportOptions},
    tenants::TenantStatus,
};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{Fleet, clusters, placements::StoredPlacement, tenants};
use tenantry_ops::{
    copy::Source,
    export::{self, Piece},
};
use tokio::sync::mpsc;

pub async fn export(fleet: &Fleet, tenant: &str, options: ExportOptions) -> Result<impl Stream<Item = String> + use<>> {
    let tenant = tenants::find(fleet.db(), tenant).await?;
    if tenant.status != TenantStatus::Deleted {
        tenants::require_ready(&tenant)?;
    }
    let stored = StoredPlacement::of_tenant(fleet.db(), tenant.id)
        .await?
        .ok_or_else(|| Error::not_found("tenant", &tenant.slug))?;
    let cluster = clusters::open(fleet, stored.cluster_id, "tenantry export").await?;
    let (pieces, mut written) = mpsc::channel(4);
    let work = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
        let placement = stored.placement();
        let source = Source::open(&cluster, &placement).await?;
        match options.format {
            ExportFormat::Sql => export::sql(&source, &pieces).await,
            ExportFormat::Csv => export::csv(&source, options.exact, &pieces).await,
        }
    }));
    let pieces = stream::poll_fn(move |task| written.poll_recv(task)).map(|piece| match piece {
        Piece::File(name) => ExportLine::File(name),
        Piece::Text(text) => ExportLine::Text(text),
    });
    let end = async {
        ExportLine::End {
            error: work.await.unwrap_or_else(|error| Err(error.into())).err().map(|error| error.to_string()),
        }
    };
    Ok(pieces.chain(stream::once(end)).map(|line| serde_json::json!(line).to_string() + "\n"))
}
