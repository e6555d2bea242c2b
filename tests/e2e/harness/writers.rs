//! Clients that write to a tenant without a pause, and remember what they were told.

use std::{
    collections::HashSet,
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use futures_util::future::join_all;
use serde_json::json;
use tenantry_tenant_schema::explain;

use super::{Reply, World, connect, eventually};

#[derive(Default)]
pub struct Writes {
    /// The bodies of the notes that were acknowledged.
    acknowledged: Mutex<Vec<String>>,
    /// The answers to the writes that failed, other than direct ones.
    failures: Mutex<Vec<String>>,
}

impl World {
    /// Runs `work` while notes are written through each router, through the gateway, and over a direct login that
    /// follows the tenant.
    pub async fn while_writing(&self, slug: &str, routers: &[&str], work: impl Future<Output = ()>) -> Writes {
        let (writes, done, token) = (Writes::default(), AtomicBool::new(false), self.token(slug).await);
        let [routed, pooled, direct] = [0; 3].map(AtomicUsize::new);
        let gateway_url = self.url(&format!("{slug} --gateway")).await;
        let next = async || {
            tokio::time::sleep(Duration::from_millis(5)).await;
            (!done.load(SeqCst)).then(|| uuid::Uuid::new_v4().to_string())
        };
        let through_router = async |url: &&str| {
            while let Some(body) = next().await {
                let request = self.http.post(format!("{url}/rest/v1/notes")).bearer_auth(&token);
                match Reply::to(request.header("host", "example.com").json(&json!({ "body": body }))).await {
                    Reply { status: 201, .. } => writes.acknowledged.lock().unwrap().push(body),
                    reply => writes.failures.lock().unwrap().push(format!("{} {}", reply.status, reply.body)),
                }
                routed.fetch_add(1, SeqCst);
            }
        };
        // It keeps its connection and its prepared statement for as long as nothing fails.
        let through_gateway = async |in_block: bool| {
            while next().await.is_some() {
                let written = async {
                    let mut session = connect(&gateway_url).await?;
                    let insert =
                        session.prepare("INSERT INTO notes (body) VALUES ($1)").await.map_err(|it| explain(&it))?;
                    while let Some(body) = next().await {
                        let write = async {
                            if !in_block {
                                return session.execute(&insert, &[&body]).await.map(drop);
                            }
                            let block = session.transaction().await?;
                            block.execute(&insert, &[&body]).await?;
                            tokio::time::sleep(Duration::from_millis(20)).await;
                            block.commit().await
                        };
                        write.await.map_err(|error| explain(&error))?;
                        writes.acknowledged.lock().unwrap().push(body);
                        pooled.fetch_add(1, SeqCst);
                    }
                    Ok::<_, String>(())
                };
                if let Err(error) = written.await {
                    writes.failures.lock().unwrap().push(error);
                    pooled.fetch_add(1, SeqCst);
                }
            }
        };
        let directly = async {
            while !done.load(SeqCst) {
                let Ok(session) = connect(&self.url(slug).await).await else { continue };
                // As a client would that is set on writing.
                let _ = session.batch_execute("SET default_transaction_read_only = off").await;
                while let Some(body) = next().await
                    && session.batch_execute(&format!("INSERT INTO notes (body) VALUES ('{body}')")).await.is_ok()
                {
                    writes.acknowledged.lock().unwrap().push(body);
                    direct.fetch_add(1, SeqCst);
                }
            }
        };
        let flowing = async || {
            for counter in [&routed, &pooled, &direct] {
                let before = counter.load(SeqCst);
                eventually("writes flow", async || counter.load(SeqCst) > before + 5).await;
            }
        };
        let work = async {
            flowing().await;
            work.await;
            flowing().await;
            done.store(true, SeqCst);
        };
        tokio::join!(
            join_all(routers.iter().chain(routers).map(through_router)),
            join_all([false, true].map(through_gateway)),
            directly,
            work
        );
        writes
    }
}

impl Writes {
    /// Asserts that the tenant has each acknowledged note, and none twice.
    pub async fn assert_kept_once(&self, world: &World, slug: &str) {
        let stored = world.sql(slug, "SELECT string_agg(body, ' ') FROM notes").await;
        let distinct: HashSet<_> = stored.split(' ').collect();
        assert_eq!(distinct.len(), stored.split(' ').count(), "a note is there twice");
        let acknowledged = self.acknowledged.lock().unwrap();
        let lost = acknowledged.iter().filter(|body| !distinct.contains(body.as_str())).count();
        assert_eq!(lost, 0, "of {} acknowledged notes", acknowledged.len());
    }

    pub fn assert_none_failed(&self) {
        assert_eq!(self.failures.lock().unwrap().first(), None);
    }
}
