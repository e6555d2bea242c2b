//! A tenant's data as files, streamed to the caller.

use std::{cmp::Reverse, collections::HashSet, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use futures_util::{Stream, StreamExt, stream};
use tenantry_api_types::{
    backups::{ExportFormat, ExportLine, ExportOptions},
    tenants::TenantStatus,
};
use tenantry_catalog::{Error, Result};
use tenantry_fleet::{clusters, placements::StoredPlacement, tenants};
use tenantry_jobs::Stop;
use tenantry_ops::{
    copy::Source,
    export::{self, Piece},
    objects::{self, Object},
};
use tenantry_tenant_schema::TenantId;
use tokio::sync::mpsc::{self, Sender};
use tokio_util::io::ReaderStream;

use crate::{context::Context, file_stores::Hold, files};

const CHUNK_BYTES: usize = 192 << 10;

pub async fn export(
    cx: &Arc<Context>,
    tenant: &str,
    options: ExportOptions,
) -> Result<impl Stream<Item = String> + use<>> {
    let tenant = tenants::find(cx.db(), tenant).await?;
    if tenant.status != TenantStatus::Deleted {
        tenants::require_ready(&tenant)?;
    }
    let stored = StoredPlacement::of_tenant(cx.db(), tenant.id)
        .await?
        .ok_or_else(|| Error::not_found("tenant", &tenant.slug))?;
    // The snapshot that holds the rules stays open beside `pg_dump`.
    let connections = if options.mask && matches!(options.format, ExportFormat::Sql) { 2 } else { 1 };
    let cluster = clusters::open_several(&cx.fleet, stored.cluster_id, "tenantry export", connections).await?;
    let (pieces, mut written) = mpsc::channel(4);
    let (file_lines, mut files_written) = mpsc::channel(4);
    let cx = cx.clone();
    let work = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
        let placement = stored.placement();
        let source = Source::open(&cluster, &placement).await?;
        let mut held = None;
        if source.origin.is_supabase() && !options.mask {
            let hold = Hold::take(cx.db(), tenant.id).await?;
            let admin = cluster.admin_in(placement.database()).await?;
            held = Some((hold, objects::list(&admin).await?.unwrap_or_default()));
        }
        match options.format {
            ExportFormat::Sql => export::sql(&source, options.mask, &pieces).await?,
            ExportFormat::Csv => export::csv(&source, options.exact, options.mask, &pieces).await?,
        }
        drop((pieces, source));
        drop(cluster);
        let Some((_hold, objects)) = held else { return Ok(()) };
        export_files(&cx, tenant.id, objects, &file_lines).await
    }));
    let pieces = stream::poll_fn(move |task| written.poll_recv(task)).map(|piece| match piece {
        Piece::File(name) => ExportLine::File(name),
        Piece::Text(text) => ExportLine::Text(text),
        Piece::Warning(warning) => ExportLine::Warning(warning),
    });
    let file_lines = stream::poll_fn(move |task| files_written.poll_recv(task));
    let end = async {
        let result = work.await.unwrap_or_else(|error| Err(Stop::Failed(error.to_string())));
        ExportLine::End { error: result.err().map(|stop| stop.into_refusal().to_string()) }
    };
    Ok(pieces.chain(file_lines).chain(stream::once(end)).map(|line| serde_json::json!(line).to_string() + "\n"))
}

async fn export_files(
    cx: &Context,
    tenant: TenantId,
    mut objects: Vec<Object>,
    lines: &Sender<ExportLine>,
) -> Result<(), Stop> {
    let send =
        async |line| lines.send(line).await.map_err(|_| Stop::Failed("the export is no longer being read".into()));
    // A folder comes before a file of the same name, so that only that one file has to give way.
    objects.sort_by_cached_key(|object| Reverse(object.path()));
    let places = cx.files.places(tenant).await?;
    let mut found = HashSet::new();
    for object in &objects {
        let Some(version) = object.version else { continue };
        let Some(content) = cx.files.find(tenant, &places, version, None).await? else { continue };
        found.insert(version);
        send(ExportLine::Object { bucket: object.bucket.clone(), name: object.name.clone(), version }).await?;
        let mut chunks = ReaderStream::with_capacity(content, CHUNK_BYTES);
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.map_err(|error| Stop::Failed(format!("cannot read {}: {error}", object.path())))?;
            send(ExportLine::Bytes(BASE64_STANDARD.encode(chunk))).await?;
        }
    }
    match files::missing(cx, tenant, &objects, &found).await? {
        (_, Some(warning)) => send(ExportLine::Warning(warning)).await,
        (_, None) => Ok(()),
    }
}
