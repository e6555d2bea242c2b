//! What is known of one client's connection. The other files of this folder give it its behaviour.

use std::{collections::VecDeque, pin::Pin, sync::Arc};

use tenantry_tenant_schema::{Ident, Socket, TenantId};
use tokio::time::Sleep;

use crate::{
    access::{Access, Choice},
    buffers::Buffers,
    error::SqlError,
    registry::Client,
    server::{Link, Prepared},
    settings::{Reported, Settings},
    shared::Shared,
    sql::{Command, Effects},
    statement::{Statement, Statements},
};

pub(crate) struct Session {
    pub(super) shared: Arc<Shared>,
    pub(super) client: Arc<Client>,
    pub(super) access: Arc<Access>,
    pub(super) socket: Box<dyn Socket>,
    pub(super) buffers: Buffers,
    /// How much of the client's current message is still in its socket or its buffer.
    pub(super) unread: usize,
    pub(super) activity: Activity,
    pub(super) timer: Option<(Patience, Pin<Box<Sleep>>)>,

    pub(super) startup_settings: Arc<Settings>,
    pub(super) settings: Arc<Settings>,
    /// What the client was told at its login, and what it believes now.
    pub(super) greeting: Reported,
    pub(super) told: Reported,
    pub(super) statements: Statements,
    /// The storage, by its login, whose own types the client has named by their ids.
    pub(super) types_from: Option<Ident>,
    /// What a reset returns to. `None` on `_fleet`.
    pub(super) home: Option<Arc<Choice>>,
    pub(super) choice: Option<Arc<Choice>>,

    pub(super) status: Status,
    /// An error has been reported, so the client's messages are dropped until its next `Sync`.
    pub(super) is_skipping: bool,
    pub(super) transaction: Transaction,
    pub(super) link: Option<Link>,
    /// The messages that the server has yet to answer, in order.
    pub(super) awaited: VecDeque<Awaited>,
    /// How much of the server's current message is still to come, and whether the client gets it.
    pub(super) passing: (usize, bool),
    pub(super) is_copying_in: bool,
    /// While the gateway asks the server something for itself: the first value of each row, or `None` after an error.
    pub(super) rows: Option<Option<Vec<Vec<u8>>>>,
}

/// As in `ReadyForQuery`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Idle = b'I' as isize,
    InBlock = b'T' as isize,
    Failed = b'E' as isize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    /// Waiting for the client's next message.
    Listening,
    /// Waiting for a server connection.
    Queued,
    Working,
    /// The client has gone, and its server connection is being cleaned.
    Leaving,
}

/// What a client is being given time for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    Read,
    FinishMessage,
    Sync,
}

/// From the first statement to the next `ReadyForQuery` outside of a block.
#[derive(Default)]
pub(super) struct Transaction {
    /// A server connection has seen it. Until then the gateway answers `BEGIN` and the choice of a tenant itself.
    pub is_engaged: bool,
    pub has_begun: bool,
    /// The gateway has opened the block, around a query of several statements.
    pub is_implicit: bool,
    /// What the next server connection must run to be where the client believes it is.
    pub opening: Vec<Replay>,
    /// The opening lacks something, so the transaction cannot start again elsewhere.
    pub cannot_replay: bool,
    /// A statement has been sent, and not only parsed or described.
    pub has_run: bool,
    /// It has read or written in its tenant, which is final then.
    pub has_used_tenant: bool,
    /// The tenant in whose usage it has been counted.
    pub counted_in: Option<TenantId>,
    /// At least as many as are open.
    pub savepoints: usize,
    /// The startup settings that a reset has taken away on the server.
    pub to_restore: Vec<String>,
    /// It will be rolled back, or was.
    pub has_failed: bool,
    /// `COMMIT` or `ROLLBACK` has been sent in the middle of a batch.
    pub has_ended: bool,
    pub handover: Handover,
    /// A choice that overrides the session's, and one that replaces it after a commit.
    pub choice: Option<Option<Arc<Choice>>>,
    pub lasting_choice: Option<Option<Arc<Choice>>>,
    pub effects: Effects,
    pub portals: Vec<Portal>,
    pub retry: Retry,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Handover {
    #[default]
    Committed,
    /// The reset is a part of the client's own transaction, and is undone with it.
    Joined,
    Failed,
}

/// A first statement whose plan turns out to be stale is prepared again and repeated, once.
#[derive(Default)]
pub(super) enum Retry {
    #[default]
    No,
    /// With its messages. The client has had no answer to them yet.
    Possible(Vec<u8>),
    Due(Vec<u8>),
    Done,
}

#[derive(Clone)]
pub(super) struct Replay {
    pub text: Box<[u8]>,
    pub values: Vec<Option<String>>,
}

pub(super) struct Portal {
    pub name: Box<[u8]>,
    pub statement: Arc<Statement>,
    /// The statement's, with its parameters filled in.
    pub command: Option<Command>,
    pub home: PortalHome,
}

#[derive(Clone, Copy)]
pub(super) enum PortalHome {
    /// With the format of its column.
    Gateway(u16),
    /// With the key of its statement there, unless that is the unnamed one.
    Server(Option<u128>),
}

pub(super) struct Awaited {
    pub request: Request,
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Client,
    /// The client sees only an error.
    Gateway,
    /// The same, and after an error the connection is not what the client may use.
    Handover,
}

/// A message to the server, with what must be undone if the server fails or skips it.
pub(super) enum Request {
    /// The statement's key on the server, and the name that the client has given it.
    Parse(Option<u128>, Option<Box<[u8]>>),
    Close,
    CloseEvicted(Box<(u128, Prepared)>),
    CloseClients(Box<[u8]>, Arc<Statement>),
    Bind(Option<Arc<Statement>>),
    Describe(Option<(Arc<Statement>, Option<u128>)>),
    Execute,
    /// A `Sync`, a `Query` or a `FunctionCall`.
    Ready {
        is_sync: bool,
    },
    /// A statement that is sure to fail, and the error to report in its place.
    Refusal(Box<SqlError>),
}

impl Session {
    /// The server connection, where one is sure to be held.
    pub(super) fn server(&mut self) -> &mut Link {
        self.link.as_mut().expect("a transaction is engaged")
    }

    pub(super) fn chosen(&self) -> Option<&Arc<Choice>> {
        self.transaction.choice.as_ref().unwrap_or(&self.choice).as_ref()
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.pin.is_some())
    }

    /// Whether a backslash escapes in every string.
    pub(super) fn has_backslashes(&self) -> bool {
        self.told.has_backslashes
    }

    /// Sends a message of which `more` bytes are still to come.
    pub(super) fn send(&mut self, tag: u8, parts: &[&[u8]], more: usize, request: Request, origin: Origin) {
        let server = self.server();
        server.buffers.output.start(tag, parts, more);
        server.is_synced = matches!(request, Request::Ready { .. });
        self.awaited.push_back(Awaited { request, origin });
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.shared.registry.remove(&self.client);
    }
}
