//! Sends requests, jobs and steps to an OpenTelemetry collector. Lines of the log, which can quote data, stay out.

use std::{
    collections::HashMap,
    env,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::Context;
use axum::http::{HeaderMap, Method, StatusCode};
use opentelemetry::{
    KeyValue,
    propagation::TextMapPropagator,
    trace::{Status, TraceContextExt, TracerProvider},
};
use opentelemetry_otlp::WithExportConfig;
use opentelemetry_sdk::{
    Resource,
    error::OTelSdkResult,
    propagation::TraceContextPropagator,
    trace::{SdkTracerProvider, SpanData, SpanExporter},
};
use tenantry_settings::Settings;
use tracing::{Level, Metadata, Span, Subscriber};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::{Layer, filter::DynFilterFn, registry::LookupSpan};

/// The target of spans that are in the log and not in traces.
pub(crate) const CHORES: &str = "tenantry::chores";

static IS_ON: AtomicBool = AtomicBool::new(false);

pub struct Traces(SdkTracerProvider);

impl Traces {
    pub(super) fn start(settings: &Settings) -> anyhow::Result<Option<Self>> {
        let variable = |name: &str| env::var(name).ok().filter(|value| !value.is_empty());
        let standard = variable("OTEL_EXPORTER_OTLP_ENDPOINT").or(variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"));
        let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
        if is_disabled || (settings.otlp_endpoint.is_none() && standard.is_none()) {
            return Ok(None);
        }
        let mut exporter = opentelemetry_otlp::SpanExporter::builder().with_http();
        if let Some(mut url) = settings.otlp_endpoint.clone() {
            url.set_path(&format!("{}/v1/traces", url.path().trim_end_matches('/').trim_end_matches("/v1/traces")));
            exporter = exporter.with_endpoint(url.as_str());
        }
        // The library's error is dropped, since it would quote the endpoint, which can hold a password.
        let exporter = exporter.build().ok().context(
            "cannot set up traces: check that the OTEL_EXPORTER_OTLP_ variables name an HTTP collector and no \
             compression, and that this system has CA certificates",
        )?;
        let mut resource =
            Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
        let is_named = variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|list| list.contains("service.name"));
        if !is_named && variable("OTEL_SERVICE_NAME").is_none() {
            resource = resource.with_service_name("tenantry");
        }
        let exporter = LoggingExporter { exporter, is_failing: false.into() };
        let provider = SdkTracerProvider::builder().with_resource(resource.build()).with_batch_exporter(exporter);
        IS_ON.store(true, Relaxed);
        Ok(Some(Self(provider.build())))
    }

    pub(super) fn layer<S: Subscriber + for<'a> LookupSpan<'a>>(&self) -> impl Layer<S> + use<S> {
        let is_wanted =
            |what: &Metadata<'_>| what.is_span() && what.target().starts_with("tenantry::") && what.target() != CHORES;
        let layer = tracing_opentelemetry::layer().with_tracer(self.0.tracer("tenantry"));
        let layer = layer.with_location(false).with_threads(false).with_target(false).with_tracked_inactivity(false);
        layer.with_filter(DynFilterFn::new(move |what, _| is_wanted(what)).with_max_level_hint(Level::INFO))
    }
}

impl Drop for Traces {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

/// Says in the log when the collector stops taking traces, and when it starts again.
#[derive(Debug)]
struct LoggingExporter {
    exporter: opentelemetry_otlp::SpanExporter,
    is_failing: AtomicBool,
}

impl SpanExporter for LoggingExporter {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        let result = self.exporter.export(batch).await;
        match (self.is_failing.swap(result.is_err(), Relaxed), result.is_err()) {
            (false, true) => tracing::warn!("the collector takes no traces; check that it speaks OTLP over HTTP there"),
            (true, false) => tracing::info!("the collector takes traces again"),
            _ => {}
        }
        result
    }

    fn set_resource(&mut self, resource: &Resource) {
        self.exporter.set_resource(resource);
    }
}

/// Names a request's span after its route, never its path, and puts it in the caller's trace.
pub(crate) fn begin_request(
    span: &Span,
    listener: &'static str,
    method: &Method,
    route: Option<&str>,
    headers: &HeaderMap,
) {
    if !IS_ON.load(Relaxed) {
        return;
    }
    span.record("otel.kind", "server");
    if let Some(parent) = headers.get("traceparent").and_then(|parent| parent.to_str().ok()) {
        let carrier = HashMap::from([("traceparent".to_owned(), parent.to_owned())]);
        let _ = span.set_parent(TraceContextPropagator::new().extract(&carrier));
    }
    let known = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
    let method = known.into_iter().find(|name| *name == method.as_str()).unwrap_or("_OTHER");
    name(span, || route.map_or_else(|| method.to_owned(), |route| format!("{method} {route}")));
    span.set_attribute("listener", listener);
    span.set_attribute("http.request.method", method);
    if let Some(route) = route {
        span.set_attribute("http.route", route.to_owned());
    }
    let context = span.context().span().span_context().clone();
    if context.is_sampled() {
        span.record("trace_id", tracing::field::display(context.trace_id()));
    }
}

pub(crate) fn end_request(span: &Span, status: StatusCode) {
    if IS_ON.load(Relaxed) {
        span.set_attribute("http.response.status_code", i64::from(status.as_u16()));
        if status.is_server_error() {
            fail(span);
        }
    }
}

fn name(span: &Span, name: impl FnOnce() -> String) {
    if IS_ON.load(Relaxed) {
        span.context().span().update_name(name());
    }
}

/// Marks the span as failed. The cause goes only to the log, since it can quote data.
fn fail(span: &Span) {
    span.set_status(Status::error(""));
}
