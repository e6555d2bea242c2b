//! Two S3 servers on loopback, each with the bucket `backups`.

use std::{
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use axum::{
    Router,
    error_handling::HandleError,
    extract::Request,
    http::{Method, StatusCode},
    middleware::{Next, from_fn},
    response::IntoResponse,
};
use s3s::{auth::SimpleAuth, service::S3ServiceBuilder};
use tokio::sync::watch;

use super::{eventually, free_port, tools, world::http};

/// s3s, in this process, which checks signatures.
pub struct S3 {
    pub endpoint: String,
    pub folder: tempfile::TempDir,
    /// While set, every part of an upload but the first gets 503.
    pub failing: Arc<AtomicBool>,
    /// While set, every request gets 503.
    pub down: Arc<AtomicBool>,
    /// Requests with this method and this text in their path wait until it changes, and then get 503.
    pub stalled: watch::Sender<Option<(Method, &'static str)>>,
}

impl S3 {
    pub async fn start() -> Self {
        let (folder, failing) = (tempfile::tempdir().unwrap(), Arc::new(AtomicBool::new(false)));
        std::fs::create_dir(folder.path().join("backups")).unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(folder.path()).unwrap());
        builder.set_auth(SimpleAuth::from_single("key", "secret"));
        let service = HandleError::new(builder.build(), async |_| StatusCode::INTERNAL_SERVER_ERROR);
        let (down, stalled) = (Arc::new(AtomicBool::new(false)), watch::Sender::new(None::<(Method, &str)>));
        let (is_failing, is_down, stalls) = (failing.clone(), down.clone(), stalled.subscribe());
        let outage = from_fn(move |request: Request, next: Next| {
            let fails = is_failing.load(Ordering::SeqCst)
                && request.uri().query().is_some_and(|query| query.contains("partNumber=2"));
            let (fails, mut stall) = (fails || is_down.load(Ordering::SeqCst), stalls.clone());
            let is_meant =
                |(method, text): &(Method, &str)| request.method() == method && request.uri().path().contains(text);
            let waits = stall.borrow_and_update().as_ref().is_some_and(is_meant);
            async move {
                if waits {
                    let _ = stall.changed().await;
                }
                if fails || waits { StatusCode::SERVICE_UNAVAILABLE.into_response() } else { next.run(request).await }
            }
        });
        let endpoint = super::serve(Router::new().fallback_service(service).layer(outage)).await;
        Self { endpoint, folder, failing, down, stalled }
    }
}

/// moto, which enforces S3's part sizes and lists uploads.
pub struct Moto {
    pub endpoint: String,
    _server: tokio::process::Child,
}

impl Moto {
    pub async fn start() -> Self {
        Self::with_least_part(5 << 20).await
    }

    /// For servers that have `TENANTRY_PART_BYTES`.
    pub async fn with_least_part(bytes: usize) -> Self {
        let (mut command, port) = (tokio::process::Command::new(tools::moto()), free_port().to_string());
        command.args(["-H", "127.0.0.1", "-p", &port]).stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true);
        command.env("S3_UPLOAD_PART_MIN_SIZE", bytes.to_string());
        let moto = Self { endpoint: format!("http://127.0.0.1:{port}"), _server: command.spawn().unwrap() };
        let create = async || {
            http().put(format!("{}/backups", moto.endpoint)).send().await.is_ok_and(|response| response.status() == 200)
        };
        eventually("moto is ready", create).await;
        moto
    }

    pub async fn unfinished_uploads(&self) -> usize {
        self.upload_keys().await.len()
    }

    pub async fn upload_keys(&self) -> Vec<String> {
        self.list("uploads").await
    }

    pub async fn keys(&self, prefix: &str) -> Vec<String> {
        self.list(&format!("list-type=2&max-keys=100000&prefix={prefix}")).await
    }

    async fn list(&self, query: &str) -> Vec<String> {
        let listing = http().get(format!("{}/backups?{query}", self.endpoint)).send().await.unwrap();
        let listing = listing.error_for_status().unwrap().text().await.unwrap();
        listing.split("<Key>").skip(1).map(|rest| rest.split_once('<').unwrap().0.to_owned()).collect()
    }
}
