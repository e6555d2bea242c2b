//! A tenant's files follow it: through backups, restores, clones, moves, exports and erasure.

use std::{
    io::{self, Write},
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, SystemTime},
};

use futures_util::stream;
use nix::sys::signal::Signal;
use tempfile::TempDir;
use tokio::{process::Command, sync::mpsc};

use super::*;
use crate::moves::{LOGICAL, add_other};

const BUCKET: &str = "INSERT INTO storage.buckets (id, name) VALUES ('docs', 'docs')";
const ROW_WITHOUT_CONTENT: &str =
    "INSERT INTO storage.objects (bucket_id, name, version) VALUES ('docs', 'made-by-sql', gen_random_uuid())";
/// More than a job copies at once.
const MANY: usize = 20;

/// The stores `backups`, `main`, `eu` and `us`, in a folder or in a bucket that is kept in one.
struct Stores {
    folder: TempDir,
    s3: Option<S3>,
}

impl Stores {
    fn in_folder() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), s3: None }
    }

    async fn in_bucket() -> Self {
        Self { s3: Some(S3::start().await), ..Self::in_folder() }
    }

    fn path(&self, store: &str) -> PathBuf {
        self.s3.as_ref().map_or(self.folder.path().into(), |s3| s3.folder.path().join("backups")).join(store)
    }

    fn url(&self, store: &str) -> String {
        match self.s3 {
            Some(_) => format!("s3://backups/{store}"),
            None => format!("file://{}", self.path(store).display()),
        }
    }

    fn add_to(&self, setup: Setup) -> Setup {
        let setup = match &self.s3 {
            Some(s3) => setup.with_bucket(&s3.endpoint),
            None => setup,
        };
        let setup = setup.with("TENANTRY_LEASE", "2s").with("TENANTRY_CATALOG_BACKUP_INTERVAL", "1d");
        setup.with("TENANTRY_BACKUP_URL", &self.url("backups")).with("TENANTRY_FILES_URL", &self.url("main"))
    }

    /// The contents in a store for files, unfinished ones too.
    fn contents(&self, store: &str) -> Vec<PathBuf> {
        files_in(&self.path(store).join("files"))
    }

    fn backed_up(&self) -> Vec<PathBuf> {
        files_in(&self.path("backups").join("contents"))
    }

    /// With the tenant `acme`, which has the bucket `docs`.
    async fn start(&self, setup: Setup) -> World {
        with_acme(empty(self.add_to(setup)).await).await
    }

    /// As [`Self::start`], with `acme` bound to `eu`, and the cluster `other` in `us`.
    async fn start_regions(&self) -> (World, Postgres) {
        let urls = format!("eu={},us={}", self.url("eu"), self.url("us"));
        let setup = Setup::on(15, Admin::Superuser).postgres(LOGICAL).cluster("--region eu");
        let world = self.start(setup.with("TENANTRY_REGION_FILES_URLS", &urls)).await;
        let other = add_other(&world, 18, Admin::Plain, &[LOGICAL]).await;
        other.execute("postgres", SERVICE_ROLE).await;
        world.json("cluster set other --region us").await;
        world.json("tenant move acme --to main --region eu").await;
        (world, other)
    }
}

macro_rules! on_both_stores {
    ($test:ident) => {
        mod $test {
            #[tokio::test]
            async fn folder() {
                super::$test(super::Stores::in_folder()).await;
            }

            #[tokio::test]
            async fn bucket() {
                super::$test(super::Stores::in_bucket().await).await;
            }
        }
    };
}

mod copies;
mod masked;
mod moments;
mod regions;
mod removal;
mod reports;

async fn with_acme(world: World) -> World {
    world.write("20240101000000_bucket.sql", BUCKET);
    world.migrate("--supabase").await.ok();
    world.create("acme", "database").await;
    world
}

fn on_file(project: &Project<'_>, method: Method, name: &str) -> RequestBuilder {
    project.request(method, &project.service_key, &format!("/storage/v1/object/docs/{name}"))
}

async fn try_upload(project: &Project<'_>, name: &str, body: impl Into<reqwest::Body>) -> Reply {
    let request = on_file(project, Method::POST, name).header("x-upsert", "true");
    Reply::to(request.header("content-type", "text/plain").body(body)).await
}

async fn upload(project: &Project<'_>, name: &str, body: impl Into<reqwest::Body>) {
    let reply = try_upload(project, name, body).await;
    assert_eq!(reply.status, 200, "{reply:?}");
}

async fn download(project: &Project<'_>, name: &str) -> Option<String> {
    on_file(project, Method::GET, name).send().await.unwrap().error_for_status().ok()?.text().await.ok()
}

async fn remove(project: &Project<'_>, name: &str) {
    assert_eq!(Reply::to(on_file(project, Method::DELETE, name)).await.status, 200);
}

/// Each of the files `0`, `1` and on has its name for its content.
async fn upload_many(project: &Project<'_>, count: usize) {
    for number in 0..count {
        upload(project, &number.to_string(), number.to_string()).await;
    }
}

async fn assert_has_many(world: &World, slug: &str, count: usize) {
    let project = Project::of(world, slug).await;
    for name in (0..count).map(|number| number.to_string()) {
        assert_eq!(download(&project, &name).await, Some(name));
    }
}

/// A body that ends when its sender is dropped.
fn slow_body() -> (mpsc::Sender<io::Result<Vec<u8>>>, reqwest::Body) {
    let (sender, mut chunks) = mpsc::channel(4);
    (sender, reqwest::Body::wrap_stream(stream::poll_fn(move |task| chunks.poll_recv(task))))
}

/// Puts a pipe in the place of a content, so that the job that reads it waits there.
struct Trap {
    path: PathBuf,
    content: Vec<u8>,
}

impl Trap {
    async fn set(path: &Path) -> Self {
        let content = fs::read(path).unwrap();
        fs::remove_file(path).unwrap();
        Ran::of(Command::new("mkfifo").arg(path)).await.ok();
        Self { path: path.into(), content }
    }

    /// Waits for a reader, and puts the content back for the next one. This one goes on once it is fed.
    async fn caught(&self) -> fs::File {
        let path = self.path.clone();
        let pipe = tokio::task::spawn_blocking(|| fs::File::options().write(true).open(path)).await.unwrap().unwrap();
        fs::remove_file(&self.path).unwrap();
        fs::write(&self.path, &self.content).unwrap();
        pipe
    }

    fn feed(&self, mut pipe: fs::File) {
        pipe.write_all(&self.content).unwrap();
    }
}

async fn sweep(world: &World) {
    let made = async || world.jobs("kind=sweep-files&status=succeeded").await.len();
    world.settle().await;
    let before = made().await;
    world.postgres.execute("catalog", "UPDATE file_stores SET sweep_at = now()").await;
    eventually("a sweep", async || made().await > before).await;
}

fn make_old(path: &Path) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.set_modified(SystemTime::now() - Duration::from_secs(25 * 3600)).unwrap();
}

async fn places_of_files(world: &World, slug: &str) -> Vec<String> {
    let copies = world.json(&format!("tenant copies {slug}")).await;
    copies.as_array().unwrap().iter().filter(|copy| copy["kind"] == "files").map(|copy| text(&copy["place"])).collect()
}
