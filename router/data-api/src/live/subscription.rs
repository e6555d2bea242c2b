//! One client's subscription, from its first snapshot to its end.

use std::{sync::Arc, time::Duration};

use axum::http::{StatusCode, request::Parts};
use bytes::Bytes;
use tenantry_router_core::{Caller, Context, Guard, Party};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Live, Seat,
    changes::{Question, RESET, View},
    feed::{Visit, Watched},
    stopping,
};
use crate::{
    error::RestError,
    query::{self, Node, Query},
    schema::Schema,
    state::DataApi,
};

/// How often the token is checked while nothing changes.
const RECHECK: Duration = Duration::from_millis(500);
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// How long a client may leave its events unread.
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// Changes are kept for two minutes, so a subscription that is further behind than this may have lost some.
const MAX_LAG: Duration = Duration::from_secs(90);

pub(super) struct Subscription {
    api: Arc<DataApi>,
    request: Parts,
    caller: Caller,
    table: String,
    node: Node,
    seat: Seat,
    shown: Shown,
    cursor: Cursor,
}

/// What the request comes to under one schema.
struct Shown {
    schema: Arc<Schema>,
    permission: String,
    view: Arc<View>,
}

/// The client has been told of everything up to here.
struct Cursor {
    began: Instant,
    snapshot: Arc<str>,
    oid: u32,
}

impl Cursor {
    fn at(visit: &Visit, table: Watched) -> Self {
        Self { began: visit.began, snapshot: visit.snapshot.clone(), oid: table.oid }
    }
}

impl Shown {
    fn new(schema: Arc<Schema>, table: &str, node: &Node, caller: &Caller) -> Result<Self, RestError> {
        let relation = schema.relation(table)?;
        let view = Arc::new(View::new(&schema, relation, node, caller)?);
        if !relation.live {
            let error =
                RestError::new(StatusCode::BAD_REQUEST, "not_live", format!("'{table}' does not report changes"));
            return Err(error.hint("put @live in its SQL comment; a view or a partition cannot have it"));
        }
        Ok(Self { permission: format!("{}.view", relation.feature), view, schema })
    }
}

impl Subscription {
    pub(super) async fn open(
        api: &Arc<DataApi>,
        live: &Arc<Live>,
        request: Parts,
        caller: Caller,
        table: String,
    ) -> Result<Self, RestError> {
        let Query { root: node, columns, on_conflict } =
            Query::parse(&query::pairs(request.uri.query().unwrap_or_default())?)?;
        if node.is_paged() || node.embeds().next().is_some() || columns.or(on_conflict).is_some() {
            return Err(RestError::unsupported("anything but filters and a list of columns in a subscription"));
        }
        let show = |schema| std::future::ready(Shown::new(schema, &table, &node, &caller));
        let shown = api.schemas.with_schema(caller.tenant(), None, show).await?;
        let seat = live.seat(&api.frontend.pipeline, caller.tenant())?;
        let visit = seat.feed.watch(&api.frontend.pipeline, &table).await?;
        let watched = visit.tables[&table];
        let cursor = Cursor::at(&visit, watched);
        let subscription = Self { api: api.clone(), request, caller, table, node, seat, shown, cursor };
        // A filter whose value does not suit its column fails now, rather than at the first change.
        if !subscription.node.conditions.is_empty() {
            subscription.read(&visit, watched).await?;
        }
        Ok(subscription)
    }

    pub(super) async fn run(mut self, client: mpsc::Sender<Bytes>, stop: CancellationToken) {
        let open = metrics::gauge!("tenantry_subscriptions_open");
        open.increment(1);
        let reason = tokio::select! {
            reason = self.follow(&client) => reason.err(),
            () = stop.cancelled() => Some(stopping()),
            () = client.closed() => None,
        };
        open.decrement(1);
        if let Some(reason) = reason {
            let _ = timeout(SEND_TIMEOUT, client.send(format!("event: end\ndata: {}\n\n", reason.body()).into())).await;
        }
    }

    /// Returns when the client has gone or does not read, and fails with the reason to tell it.
    async fn follow(&mut self, client: &mpsc::Sender<Bytes>) -> Result<(), RestError> {
        let mut visits = self.seat.feed.latest.subscribe();
        visits.mark_changed();
        let (mut events, mut last_sent) = (Bytes::from("retry: 1000\nevent: ready\ndata: {}\n\n"), Instant::now());
        loop {
            if events.is_empty() && last_sent.elapsed() > KEEP_ALIVE {
                events = ":\n\n".into();
            }
            if !events.is_empty() {
                if client.send_timeout(events, SEND_TIMEOUT).await.is_err() {
                    return Ok(());
                }
                last_sent = Instant::now();
            }
            let _ = timeout(RECHECK, visits.changed()).await;
            let visit = visits.borrow_and_update().clone().filter(|visit| visit.began > self.cursor.began);
            // Boxed, as an idle subscription should hold little memory.
            events = Box::pin(self.step(visit)).await?;
        }
    }

    async fn step(&mut self, visit: Option<Arc<Visit>>) -> Result<Bytes, RestError> {
        let caller = self.api.frontend.recheck(&self.request).await?;
        let (now, before) = (&caller.tenant().0, &self.caller.tenant().0);
        if now.login.user != before.login.user {
            let message = "the tenant has been moved or restored; subscribe again";
            return Err(RestError::new(StatusCode::SERVICE_UNAVAILABLE, "moved", message));
        }
        if !Arc::ptr_eq(now, before) {
            *self.seat.feed.tenant.lock() = caller.tenant().clone();
        }
        if now.schema_key != before.schema_key {
            self.seat.feed.due.notify_one();
        }
        // Another rank or other sites may show other rows.
        let sees_otherwise = Context::of(&caller) != Context::of(&self.caller);
        self.caller = caller;
        if !self.caller.allows(&self.shown.permission) {
            self.caller.require(&self.shown.permission)?;
        }
        let events = match visit {
            Some(visit) => self.advance(&visit).await?,
            None => Bytes::new(),
        };
        Ok(if sees_otherwise { RESET.into() } else { events })
    }

    async fn advance(&mut self, visit: &Visit) -> Result<Bytes, RestError> {
        let schema = self.api.schemas.schema(self.caller.tenant(), None).await?;
        if !Arc::ptr_eq(&schema, &self.shown.schema) {
            self.shown = Shown::new(schema, &self.table, &self.node, &self.caller)?;
        }
        let Some(&table) = visit.tables.get(&self.table).filter(|table| table.oid == self.cursor.oid) else {
            // A migration has made the table anew, without its trigger.
            let visit = self.seat.feed.watch(&self.api.frontend.pipeline, &self.table).await?;
            self.cursor = Cursor::at(&visit, visit.tables[&self.table]);
            return Ok(RESET.into());
        };
        let events = if self.cursor.began.elapsed() > MAX_LAG {
            RESET.into()
        } else if table.changed > Some(self.cursor.began) {
            let question = Question::new(self.shown.view.clone(), self.cursor.snapshot.clone(), table, &self.caller);
            let answer = visit.answers.lock().entry(question).or_default().clone();
            match answer.get_or_try_init(|| self.read(visit, table)).await {
                Ok(events) => events.clone(),
                // No connection. The cursor stays, so the same changes are tried again.
                Err(RestError::Refused(_)) => {
                    sleep(RECHECK).await;
                    return Ok(Bytes::new());
                }
                // Such as a recorded row that no longer fits the table's types.
                Err(RestError::Failed(..)) => RESET.into(),
            }
        } else {
            Bytes::new()
        };
        self.cursor = Cursor::at(visit, table);
        Ok(events)
    }

    async fn read(&self, visit: &Visit, table: Watched) -> Result<Bytes, RestError> {
        let mut guard = Guard::open(&self.api.frontend.pipeline, &self.caller).await?;
        let hold = self.api.frontend.memory.hold(Party::Tenant(self.caller.tenant().id()));
        let snapshots = [&*self.cursor.snapshot, &*visit.snapshot];
        let mut is_bulky = false;
        let events = guard.read(|client| self.shown.view.read(client, table, snapshots, hold, &mut is_bulky)).await?;
        // A reset may have left rows unread.
        guard.clean = events != RESET;
        if is_bulky {
            guard.close();
        }
        Ok(events)
    }
}
