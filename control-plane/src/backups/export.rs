//! A tenant's data as files, streamed to the caller.

use std::{convert::Infallible, sync::Arc};

use axum::{body::Body, extract::State, http::header, response::IntoResponse};
use futures_util::{StreamExt, stream};
use tenantry_api_types::{
    backups::{ExportFormat, ExportLine, ExportOptions},
    tenants::TenantStatus,
};
use tenantry_ops::{
    copy::Source,
    export::{self, Piece},
};
use tokio::sync::mpsc;

use crate::{
    api::{Json, Path},
    app::App,
    clusters,
    error::{ApiError, Result},
    placements::StoredPlacement,
    tenants,
};

/// Export a tenant as SQL or CSV
///
/// The answer has one JSON object a line: `{"file": name}`, then `{"text": …}` for each piece of that file, and last
/// `{"end": {"error": null}}`. Without that line the export is not whole.
#[utoipa::path(post, path = "/v1/tenants/{tenant}/export", tag = "tenants", responses((status = OK, content_type = "application/x-ndjson", body = String)))]
pub(super) async fn export_tenant(
    State(app): State<Arc<App>>,
    Path(tenant): Path<String>,
    Json(options): Json<ExportOptions>,
) -> Result<impl IntoResponse> {
    let tenant = tenants::find(app.db(), &tenant).await?;
    if tenant.status != TenantStatus::Deleted {
        tenants::require_ready(&tenant)?;
    }
    let stored = StoredPlacement::of_tenant(app.db(), tenant.id)
        .await?
        .ok_or_else(|| ApiError::not_found("tenant", &tenant.slug))?;
    let cluster = clusters::open(&app, stored.cluster_id, "tenantry export").await?;
    let (pieces, mut written) = mpsc::channel(4);
    let work = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
        let placement = stored.placement();
        let source = Source::open(&cluster, &placement).await?;
        match options.format {
            ExportFormat::Sql => export::sql(&source, &pieces).await,
            ExportFormat::Csv => export::csv(&source, options.exact, &pieces).await,
        }
    }));
    let pieces = stream::poll_fn(move |cx| written.poll_recv(cx)).map(|piece| match piece {
        Piece::File(name) => ExportLine::File(name),
        Piece::Text(text) => ExportLine::Text(text),
    });
    let end = async {
        ExportLine::End {
            error: work.await.unwrap_or_else(|error| Err(error.into())).err().map(|error| error.to_string()),
        }
    };
    let lines =
        pieces.chain(stream::once(end)).map(|line| Ok::<_, Infallible>(serde_json::json!(line).to_string() + "\n"));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)))
}
