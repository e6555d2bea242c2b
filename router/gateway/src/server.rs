//! A pooled server connection, and what is known to be on it.

use std::{
    collections::HashMap,
    future::poll_fn,
    ops::{Deref, DerefMut},
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Buf;
use tenantry_router_core::{Checkout, Poolable, Slot, Tenant};
use tenantry_tenant_schema::{Error, Login, Wire};
use tokio::time::Instant;

use crate::{
    access::Choice,
    buffers::Buffers,
    message::messages,
    registry::Pin,
    settings::{APPLICATION_NAME, Reported, Settings},
    sql::Effects,
    statement::Shape,
};

/// The most prepared statements that one server connection keeps.
const MAX_PREPARED: usize = 250;

tokio::task_local! {
    /// The settings of the client that a connection is opened for. It gets that client's application name, so that
    /// the next clients of the same application need none set.
    pub(crate) static OPENED_FOR: Arc<Settings>;
}

/// Who has used a server connection last.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum User {
    Nobody,
    Client(u64),
    Unknown,
}

pub(crate) struct Server {
    pub wire: Wire,
    pub buffers: Buffers,
    pub reported: Reported,
    /// What `RESET ALL` returns to.
    pub application_name: String,
    pub user: User,
    /// Those that are in force. `None` if they may have been changed.
    pub settings: Option<Arc<Settings>>,
    /// The choice whose caller is in force.
    pub choice: Option<Arc<Choice>>,
    /// As far as is known, no setting differs from those that it was opened with.
    pub is_plain: bool,
    /// Code has run on it since it was last reset in full.
    pub has_run_code: bool,
    /// No message of the extended protocol has been sent since the last `Sync`.
    pub is_synced: bool,
    /// A `Query` commits what was executed ahead of it with no `Sync`. From PostgreSQL 18 on, both stay uncommitted.
    pub query_ends_batch: bool,
    /// The [`crate::statement::Statement::parsed_at`] of its unnamed statement, or 0.
    pub unnamed: u64,
    pub unnamed_shape: Shape,
    pub prepared: HashMap<u128, Prepared>,
    names_given: u64,
    pub schema_key: String,
    /// What the tenant's functions may do to a session, and when that was read.
    pub survey: Option<(Effects, Instant)>,
    /// It must not be used again.
    pub is_spoilt: bool,
}

pub(crate) struct Prepared {
    pub name: Arc<[u8]>,
    /// A [`crate::statement::tick`], or 0 if it must be prepared again.
    pub prepared_at: u64,
    pub used_at: u64,
    pub shape: Shape,
}

impl Server {
    /// Makes room for a statement that is new here. Returns the one that must be closed for it.
    pub(crate) fn add_prepared(&mut self, key: u128) -> Option<(u128, Prepared)> {
        let is_full = self.prepared.len() >= MAX_PREPARED;
        let oldest = self.prepared.iter().filter(|_| is_full).min_by_key(|(_, prepared)| prepared.used_at);
        let evicted = oldest.map(|(key, _)| *key).and_then(|key| self.prepared.remove_entry(&key));
        self.names_given += 1;
        let name = format!("tenantry_{}", self.names_given).into_bytes().into();
        self.prepared.insert(key, Prepared { name, prepared_at: 0, used_at: 0, shape: Shape::default() });
        evicted
    }

    /// Every statement is prepared again before it is next used.
    pub(crate) fn distrust_prepared(&mut self) {
        self.prepared.values_mut().for_each(|prepared| prepared.prepared_at = 0);
    }
}

impl Poolable for Server {
    async fn open(login: &Login, settings: &[(&str, &str)], slot: Slot) -> Result<Self, Error> {
        let application_name = OPENED_FOR.with(|settings| settings.application_name().to_owned());
        // Of two values for one setting, the later counts.
        let settings = [settings, &[(APPLICATION_NAME, &application_name)]].concat();
        let mut wire = login.connect_wire(&settings, slot).await?;
        let mut reported = Reported::default();
        for (name, value) in std::mem::take(&mut wire.parameters) {
            reported.set(&name, value.as_bytes());
        }
        let version = reported.get("server_version").unwrap_or_default();
        Ok(Self {
            query_ends_batch: [b"15.", b"16.", b"17."].iter().any(|major| version.starts_with(*major)),
            reported,
            wire,
            buffers: Buffers::default(),
            application_name,
            user: User::Nobody,
            settings: None,
            choice: None,
            is_plain: true,
            has_run_code: false,
            is_synced: true,
            unnamed: 0,
            unnamed_shape: Shape::default(),
            prepared: HashMap::new(),
            names_given: 0,
            schema_key: String::new(),
            survey: None,
            is_spoilt: false,
        })
    }

    fn is_closed(&self) -> bool {
        self.is_spoilt
    }

    /// A server says nothing to an idle connection, other than that it is ending it.
    fn look(&mut self) {
        self.buffers.read(self.wire.stream(), &mut Context::from_waker(Waker::noop()));
        self.is_spoilt |= self.buffers.has_ended || !self.buffers.input.is_empty();
    }

    async fn can_write(&mut self) -> bool {
        // The last client may have made its own transactions read-only. No client is pinned to it, so what else is
        // dropped here was left by code that no statement showed, such as a view's.
        let sql = b"UNLISTEN *; DISCARD TEMP; SET LOCAL default_transaction_read_only TO DEFAULT; \
                    SELECT FROM pg_catalog.pg_advisory_unlock_all() WHERE NOT pg_catalog.pg_is_in_recovery() \
                    AND NOT pg_catalog.current_setting('default_transaction_read_only')::boolean\0";
        self.buffers.output.message(b'Q', &[sql]);
        self.unnamed = 0;
        let Self { wire, buffers, .. } = self;
        let is_answered = poll_fn(|task| {
            let is_sent = buffers.write(wire.stream(), task).is_ok();
            while is_sent && !buffers.has_ended && !messages(&buffers.input).any(|(tag, _)| tag == b'Z') {
                if !buffers.read(wire.stream(), task) {
                    return Poll::Pending;
                }
            }
            Poll::Ready(is_sent && !buffers.has_ended)
        });
        let can_write = is_answered.await && messages(&buffers.input).any(|(tag, _)| tag == b'D');
        buffers.input.advance(buffers.input.len());
        can_write
    }
}

/// A server connection in a client's hands. It is closed when this is dropped, unless it is released first.
pub(crate) struct Link {
    checkout: Option<Checkout<Server>>,
    pub tenant: Tenant,
    /// Why it stays with its client between transactions.
    pub pin: Option<Pin>,
}

impl Link {
    pub(crate) fn new(mut checkout: Checkout<Server>, tenant: Tenant) -> Self {
        checkout.connection.wire.is_busy = true;
        Self { checkout: Some(checkout), tenant, pin: None }
    }

    /// Gives it back to the pool. It must be outside of any transaction, with nothing under way.
    pub(crate) fn release(mut self) {
        self.wire.is_busy = false;
        if !self.is_spoilt {
            self.buffers.shrink();
            self.checkout = None;
        }
    }
}

impl Deref for Link {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.checkout.as_ref().expect("held until dropped").connection
    }
}

impl DerefMut for Link {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.checkout.as_mut().expect("held until dropped").connection
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Some(checkout) = self.checkout.take() {
            checkout.close();
        }
    }
}
