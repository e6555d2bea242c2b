//! The audit context: the request that the current task serves, and who made it.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use sqlx::{PgConnection, PgExecutor};
use tenantry_api_types::ids::{AccountId, SiteId};
use tenantry_tenant_schema::TenantId;
use uuid::Uuid;

use crate::error::Result;

tokio::task_local! {
    static REQUEST: Arc<Mutex<Request>>;
}

/// Who is doing what. Its fields are columns of `audit_log`.
#[derive(Clone, Debug, Serialize)]
pub struct Request {
    key: Uuid,
    request_id: String,
    action: String,
    actor: String,
    user_id: Option<AccountId>,
    site_id: Option<SiteId>,
    /// The first tenant that it has looked up.
    #[serde(skip)]
    tenant: Option<(TenantId, String)>,
}

impl Request {
    pub fn new(request_id: Option<&str>, actor: &str, action: &str) -> Self {
        let key = Uuid::new_v4();
        let request_id = request_id.map_or_else(|| key.to_string(), str::to_owned);
        Self { key, request_id, action: action.into(), actor: actor.into(), user_id: None, site_id: None, tenant: None }
    }

    /// Runs `work` with this request as its audit context, so that its catalog changes are attributed to it.
    pub async fn scope<T>(self, work: impl Future<Output = T>) -> T {
        REQUEST.scope(Arc::new(Mutex::new(self)), work).await
    }
}

fn edit(change: impl FnOnce(&mut Request)) {
    let _ = REQUEST.try_with(|request| change(&mut request.lock()));
}

/// Sets the actor, for connections that are acquired from now on.
pub fn set_actor(actor: String, user: Option<AccountId>, site: Option<SiteId>) {
    edit(|request| (request.actor, request.user_id, request.site_id) = (actor, user, site));
}

/// As [`set_actor`], for a user who has just proved who they are, and also for this connection.
pub async fn set_user(tx: &mut PgConnection, user: AccountId) -> Result<()> {
    set_actor(format!("user:{user}"), Some(user), None);
    Ok(set_audit_context(tx).await.map(drop)?)
}

/// Whether the current task serves a request whose actor is not an operator.
pub fn is_by_non_operator() -> bool {
    REQUEST.try_with(|request| !request.lock().actor.starts_with("operator:")).unwrap_or(false)
}

pub fn note_tenant(id: TenantId, slug: &str) {
    edit(|request| _ = request.tenant.get_or_insert_with(|| (id, slug.to_owned())));
}

/// Sets the current task's audit context on a connection. The pool does so on every checkout.
///
/// Returns whether the connection is writable, which saves the pool a separate health check.
pub async fn set_audit_context(db: &mut PgConnection) -> sqlx::Result<bool> {
    let request = REQUEST.try_with(|request| serde_json::json!(*request.lock()).to_string()).unwrap_or_default();
    let sql = "SELECT current_setting('transaction_read_only') = 'off', set_config('tenantry.request', $1, false)";
    sqlx::query_scalar(sql).bind(request).fetch_one(db).await
}

/// Records a request that has changed nothing in the catalog, such as one that has shown a secret.
pub async fn record_if_unseen(db: impl PgExecutor<'_>) -> Result<()> {
    let Ok(Request { key, tenant, .. }) = REQUEST.try_with(|request| request.lock().clone()) else { return Ok(()) };
    let (id, slug) = tenant.unzip();
    let sql = "SELECT audit($2, coalesce('tenant:' || $3, 'platform'), '{}') WHERE NOT EXISTS (SELECT FROM audit_log WHERE key = $1)";
    sqlx::query(sql).bind(key).bind(id).bind(slug).execute(db).await?;
    Ok(())
}
