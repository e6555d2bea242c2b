//! Counts the request and response bodies of the admin API, the console and sign-in against the memory limit.

use std::sync::Arc;

use axum::{
    RequestExt,
    body::{Body, HttpBody, to_bytes},
    extract::{Request, State},
    http::Extensions,
    middleware::Next,
    response::Response,
};
use futures_util::stream;
use parking_lot::Mutex;
use tenantry_api_types::limits::MAX_VALUES;
use tenantry_catalog::Error;
use tenantry_router_core::{Hold, Need, Party};
use tenantry_router_http::{Memory, SMALL_ANSWER_BYTES, no_memory};

use crate::{app::App, error::Result};

/// What a value takes once it is parsed, at worst.
const VALUE_BYTES: usize = 150;

/// Whose memory quota a request counts against, and its body's reservation, which is held until it is answered.
#[derive(Clone)]
pub struct Charge {
    memory: Memory,
    party: Party,
    held: Arc<Mutex<Option<Hold>>>,
}

impl Charge {
    /// The request's charge. The console's in-process calls have none, since the form was charged, and get a separate
    /// limit.
    pub fn of(request: &Extensions) -> Self {
        request.get().cloned().unwrap_or_else(|| Self::new(Memory::default(), Party::Admin))
    }

    fn new(memory: Memory, party: Party) -> Self {
        Self { memory, party, held: Arc::default() }
    }

    /// Reads a body of at most `limit` bytes. `cost` is the memory that a request with a body of some size takes.
    pub async fn read(&self, body: Body, limit: usize, cost: fn(usize) -> usize) -> Result<Vec<u8>> {
        let (data, hold) = self.memory.read_body(self.party, body, limit, cost).await?;
        *self.held.lock() = Some(hold);
        Ok(data)
    }

    /// Runs the parser of `size` bytes, which stays charged even if the client hangs up.
    pub async fn parse<T: Send + 'static>(&self, size: usize, parser: impl FnOnce() -> T + Send + 'static) -> T {
        let held = self.held.clone();
        self.memory.parse(self.party, size, move || (parser(), held).0).await
    }
}

pub(crate) async fn bounded(
    State((app, party)): State<(Arc<App>, Party)>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let charge = Charge::new(app.router.memory().clone(), party);
    let is_read = request.method().is_safe();
    request.extensions_mut().insert(charge.clone());
    let response = next.run(request).await;
    drop(charge);
    let size = response.body().size_hint().exact().unwrap_or(0) as usize;
    if size <= SMALL_ANSWER_BYTES {
        return Ok(response);
    }
    let mut hold = app.router.memory().hold(party);
    // The response to a write is never refused, since it may be the client's only record of the result.
    if !is_read {
        hold.force(size);
    } else if !hold.try_resize(size, Need::Finish) {
        return Err(no_memory().into());
    }
    let (head, body) = response.into_parts();
    let body = to_bytes(body, size).await.map_err(Error::internal)?;
    Ok(Response::from_parts(head, hold.attach(body).into()))
}

/// A route's `DefaultBodyLimit`, which axum shows only as the bound of a body of unknown length.
pub(super) fn limit(request: &Extensions) -> usize {
    let mut probe = Request::new(Body::from_stream(stream::empty::<std::io::Result<Vec<u8>>>()));
    *probe.extensions_mut() = request.clone();
    probe.into_limited_body().size_hint().upper().map_or(usize::MAX, |limit| limit as usize)
}

/// Worst-case memory for a JSON body: the bytes, their strings and copies, and the parsed values (one a byte at most).
pub(super) fn json_cost(size: usize) -> usize {
    4 * size + VALUE_BYTES * size.min(MAX_VALUES)
}
